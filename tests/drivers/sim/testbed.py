"""A simulated rig with its clock."""

import numpy as np
from hil.bundled.drivers.sim.rig import simulated_rig
from scipy.spatial.transform import Rotation

from hil.config.bench import parse_bench
from hil.executive.scenario_file import parse_scenario
from tests.support import FakeClock, bench_data, merged

IDEAL_GYRO = {"angle_random_walk_deg_rt_h": 0, "bias_instability_deg_h": 0, "turn_on_bias_deg_s": 0}
ASKEW = Rotation.from_rotvec([0.4, -1.1, 0.7])
_HOLD = {"format": 1, "steps": [{"do": "hold", "duration_s": 1}]}


def make_bench(changes=None, **each):
    return parse_bench(bench_data(changes, **each))


def tracker(name, **keys):
    return {"name": name, "rate_hz": 5, "noise_arcsec": [10, 2, 2], **keys}


def xyzw(rotation):
    return rotation.as_quat().tolist()


class Bed:
    def __init__(self, bench=None, epoch_s=0.0, **scenario):
        self.bench, self.clock = bench or make_bench(), FakeClock(epoch_s)
        self.rig = simulated_rig(self.bench, parse_scenario(merged(_HOLD, scenario)), self.clock)
        self.truth, self.wheels, self.link = self.rig.truth, self.rig.wheels, self.rig.links[0]
        self.link.pump()

    def arm(self):
        for wheel in self.wheels:
            wheel.arm()
        return self

    def command(self, torques_nm):
        for wheel, torque_nm in zip(self.wheels, torques_nm, strict=True):
            wheel.set_torque(torque_nm)
        return self

    def run(self, seconds):
        self.clock.sleep(seconds)
        self.link.pump()
        return self

    @property
    def attitude(self):
        return Rotation.from_quat(self.truth.attitude.copy())

    @property
    def speeds(self):
        return np.array([wheel.read().speed_rad_s for wheel in self.wheels])

    @property
    def momentum(self):
        """In body axes, by the bench's figures."""
        in_wheels = (self.bench.wheel_inertias_kg_m2 * self.speeds) @ self.bench.wheel_axes
        return np.array(self.bench.body.inertia_kg_m2) @ self.truth.rate_rad_s + in_wheels
