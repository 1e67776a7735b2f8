"""The filter, compiled, with the means to feed it."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from hil.gnc.estimation import estimator
from hil.jit import bind, kernel, new
from hil.state import Inputs, State


@kernel
def _estimate(estimators, inputs, states, time_s, gyro_count, fix_count):
    inputs[0].gyro_count, inputs[0].fix_count = int(gyro_count), int(fix_count)
    states[0].time_s, states[0].dt_s = time_s, time_s - states[0].time_s
    estimator.estimate(estimators[0], inputs[0], states[0])


def samples_of(bed):
    """The gyro's rows and the trackers', as `Inputs` holds them."""
    gyro = [[sample.time_s, sample.valid, *sample.rate_rad_s] for sample in bed.rig.imu.read()]
    fixes = [
        [fix.time_s, fix.valid, index, *fix.attitude_xyzw]
        for index, tracker in enumerate(bed.rig.trackers)
        for fix in tracker.read()
    ]
    return gyro, fixes


class Filter:
    def __init__(self, bench):
        self.estimator, self.state, inputs = new(estimator.Estimator), new(State), new(Inputs)
        estimator.configure(self.estimator, bench)
        self.gate, self._gyro, self._fixes = self.estimator.gate, inputs.gyro, inputs.fixes
        self._tick = bind(_estimate, self.estimator, inputs, self.state)

    def feed(self, time_s, gyro=(), fixes=()):
        for into, rows in ((self._gyro, gyro), (self._fixes, fixes)):
            if rows:
                into[: len(rows)] = rows
        self._tick(time_s, len(gyro), len(fixes))

    def read(self, bed, edit=None):
        gyro, fixes = samples_of(bed)
        if edit:
            edit(gyro, fixes)
        self.feed(bed.clock(), gyro, fixes)

    def follow(self, bed, seconds, edit=None, period_s=0.1):
        for _ in range(round(seconds / period_s)):
            self.read(bed.run(period_s), edit)
        return self

    def error_deg(self, bed):
        estimate = Rotation.from_quat(self.state.attitude.copy())
        return math.degrees((estimate.inv() * bed.attitude).magnitude())

    @property
    def settled(self):
        return estimator.settled(self.estimator)()

    @property
    def belief(self):
        return estimator.newest_belief(self.estimator)

    @property
    def covariance(self):
        _, _, attitude, cross, bias = map(np.array, self.belief)
        return np.block([[attitude, cross], [cross.T, bias]])
