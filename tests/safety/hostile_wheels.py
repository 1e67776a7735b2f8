"""Hostile software that commands each wheel, and also runs the wheels against each other."""

import json
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy.linalg import null_space

from hil.software.link import Heard
from tests.safety.hostile import Hostile, hostile_case, run_guarded


class HostileWheels:
    """It is its own link, as a process would take most of each run's time."""

    waits = True

    def open(self, config):
        config, self.heard = json.loads(config), Heard()
        options = config["options"]
        self.law, self.first_s = Hostile(**options["law"]), options["first_s"]
        axes = np.array([wheel["axis"] for wheel in config["wheels"]])
        self.most_nm = config["wheels"][0]["max_torque_nm"]
        self.share, self.null = -np.linalg.pinv(axes.T), options["null"] * null_space(axes.T).sum(1)

    def send(self, inputs):
        inputs = json.loads(inputs)
        tick = SimpleNamespace(t_s=inputs["t_s"], attitude_xyzw=inputs["estimate_xyzw"])
        torques = self.share @ self.law.torque_nm(tick)
        torques *= (tick.t_s >= self.first_s) / np.abs(torques).max()
        torques_nm = (self.most_nm * (torques + self.null)).tolist()
        answer = {"tick": inputs["tick"], "wheel_torque_nm": torques_nm}
        self.heard = Heard(json.dumps(answer).encode())

    def hang_up(self):
        self.heard = Heard()

    def receive(self):
        return self.heard


def run_hostile_wheels(seed, **changes):
    scenario, bench = hostile_case(seed)
    random, duration_s = np.random.default_rng(seed), scenario["steps"][0]["duration_s"]
    options = {
        "law": scenario.pop("law")["options"],
        "null": float(random.choice([0, 0.5, 2, -2])),
        "first_s": float(random.choice([0, duration_s / 2])),  # until then, only the null space
    }
    scenario["software"] = {"command": ["unused"], "options": options}
    scenario["steps"][0]["duration_s"] += options["first_s"]
    with mock.patch("hil.runtime.lockstep.link_for", lambda *_, **__: HostileWheels()):
        return run_guarded(scenario | changes, bench)
