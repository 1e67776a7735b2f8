"""Whole runs in lockstep, with what they published."""

import functools

import numpy as np
from scipy.spatial.transform import Rotation

from hil.executive.operator import Operator
from hil.executive.tick import tick
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep
from hil.telemetry.commands import parse_slew
from tests.support import make_setup, scenario_data

SHORT = {
    "initial": None,
    "keep_out": [
        {"name": "sun", "boresight": [0, 0, 1], "direction": [1, 0, 0], "half_angle_deg": 20}
    ],
    "steps": [
        {"do": "slew", "to": {"attitude_xyzw": [0, 0, 0.0262, 1]}},
        {"do": "hold", "duration_s": 2},
    ],
    "checks": {"max_final_error_deg": 0.2},
}
"""Three degrees of yaw, for runs in real time."""


class Run(Lockstep):
    """The sample scenario with these changes, on a whole bench table."""

    def __init__(self, scenario=None, bench=None, *, keep=True, attended=False):
        setup = make_setup(scenario_data(scenario), bench)
        self.job = Job(setup, describe_run(setup, "sim", realtime=False))
        self.messages = []
        sinks = [lambda *message: self.messages.append(message)] if keep else []
        super().__init__(self.job, sinks)
        self.executive.attended = attended

    def until(self, t_s):
        while not self.executive.done and self.status.score.t_s < t_s:
            self.advance(1)
        return self

    def until_it_says(self, words):
        for _ in range(5000):
            if words in self.said:
                return self
            self.advance(10)
        raise AssertionError(self.said)

    def command(self, verb, slew=None, expires_s=None):
        """Returns the reply."""
        self.loop.input_log.tell(Operator(0, verb, slew and parse_slew(slew), expires_s))
        self.advance(2)
        return self.replies.pop()

    @property
    def judge(self):
        """The tick's judging stage."""
        return self.loop.tick.args[2]

    @judge.setter
    def judge(self, judge):
        devices, executive, _, publish = self.loop.tick.args
        self.loop.tick = functools.partial(tick, devices, executive, judge, publish)

    @property
    def troubles(self):
        return [event for event in self.history.events if event.kind in ("fault", "degraded")]

    @property
    def rate_deg_s(self):
        return np.degrees(np.linalg.norm(self.rig.truth.rate_rad_s))

    def finish(self):
        for _ in range(1000):
            self.advance(1000)
            if self.executive.done:
                self.result = self.verdict()
                return self
        raise AssertionError("the run does not end")

    def column(self, name):
        return np.array([message[name] for topic, message in self.messages if topic == "state"])

    def check(self, name):
        return next(check for check in self.result.checks if check.name == name)

    @property
    def said(self):
        return "\n".join(event.text for event in self.history.events)

    @property
    def wheels_idle(self):
        return not any(wheel.read().armed for wheel in self.rig.wheels)

    def least_clearance_deg(self):
        """From the true attitude, by SciPy."""
        scenario, truth = self.job.setup.scenario, Rotation.from_quat(self.column("truth_xyzw"))
        least = np.inf
        for sign, cones in ((1, scenario.keep_out), (-1, scenario.keep_in)):
            for cone in cones:
                angles = angles_deg(truth.apply(cone.boresight), cone.direction)
                least = min(least, (sign * (angles - cone.half_angle_deg)).min())
        return least


def angles_deg(vectors, direction):
    sines = np.linalg.norm(np.cross(vectors, direction), axis=-1)
    return np.degrees(np.arctan2(sines, np.dot(vectors, direction)))


def run_to_end(scenario=None, bench=None, **options):
    return Run(scenario, bench, **options).finish()
