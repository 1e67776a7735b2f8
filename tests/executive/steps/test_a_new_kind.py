"""The seam for steps: a kind that the rest of the code has never heard of."""

import json
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config import checks as keys
from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError
from hil.executive import scenario_file
from hil.executive.steps.step import Goal, Step
from hil.gnc.guidance.turning import plan_turn
from tests.runs import SHORT, run_to_end
from tests.support import scenario_data, write_files


class Yaw(Step, frozen=True, tag="yaw"):
    own_checks = (keys.FINAL,)

    to_deg: float

    @property
    def pose(self):
        half_rad = math.radians(self.to_deg) / 2
        return Pose((0, 0, math.sin(half_rad), math.cos(half_rad)))

    def require(self, *, has_partner):
        if abs(self.to_deg) > 180:
            raise BadKeyError("to_deg", "is past half a turn")

    def plan(self, situation):
        return plan_turn(SlewSpec(self.pose), situation)

    def goal(self, before):
        return Goal(self.pose)

    def figures(self, plan):
        return {"to_deg": self.to_deg}, f"yaws to {self.to_deg:g} deg"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    class WithYaw(scenario_file.ScenarioFile, frozen=True):
        step_kinds = (*scenario_file.ScenarioFile.step_kinds, Yaw)
        steps: tuple[scenario_file.AnyStep | Yaw, ...]

    monkeypatch.setattr(scenario_file, "ScenarioFile", WithYaw)


def yawing(**table):
    return {**SHORT, "steps": [{"do": "yaw", "to_deg": 4, **table}, SHORT["steps"][1]]}


def test_it_is_planned_run_and_judged_against_its_goal():
    run = run_to_end(yawing(checks={"max_final_error_deg": 0.2}))
    assert run.result.verdict == "pass"
    assert "step 0: yaw for" in run.said
    truth = Rotation.from_quat(run.column("truth_xyzw")[run.column("step") == 1][-1])
    miss_deg = np.degrees((Rotation.from_euler("z", -4, degrees=True) * truth).magnitude())
    assert run.check("max_final_error_deg").value == pytest.approx(miss_deg)
    assert run.check("steps[0].max_final_error_deg").value < 0.2


def test_the_plan_command_shows_it(hil, tmp_path):
    path = write_files(tmp_path, scenario_data(yawing()))
    assert "yaws to 4 deg" in hil("plan", path)[1]
    assert json.loads(hil("plan", path, "--json")[1])["yaws"][0]["to_deg"] == 4


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"to_deg": 200}, "steps[0].to_deg: is past half a turn"),
        ({"to_degs": 2}, "did you mean 'to_deg'?"),
        ({"checks": {"max_overshoot_deg": 1}}, "belongs on a slew step"),
    ],
)
def test_its_mistakes_are_named(hil, tmp_path, table, words):
    status, _, errors = hil("plan", write_files(tmp_path, scenario_data(yawing(**table))))
    assert (status, words in errors) == (2, True)
