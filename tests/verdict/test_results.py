import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest

from hil.executive.input_log import Stop
from hil.jit import bind, new
from hil.verdict import timing
from hil.verdict.result import as_json, as_junit
from tests.runs import SHORT, Run, run_to_end


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.mark.parametrize("ticks_of_nan", [1, 10_000])
def test_nan_in_the_truth_never_passes_and_never_reaches_json(ticks_of_nan):
    """fprime-gds pull 134: Python's NaN in JSON broke the display."""
    run = Run({**SHORT, "checks": {"max_tracking_error_deg": 180}}).until(3)
    note, attitude = run.judge, run.rig.truth.attitude

    def spoiled(left=[ticks_of_nan]):  # noqa: B006
        kept, left[0] = attitude.copy(), left[0] - 1
        attitude[0] = math.nan if left[0] >= 0 else attitude[0]
        note()
        attitude[:] = kept

    run.judge = spoiled
    checks = json.loads(as_json(run.finish().result), parse_constant=refuse)["checks"]
    assert run.result.verdict == "fail"
    for check in checks:
        if ticks_of_nan > 1 or check["name"] != "max_final_error_deg":
            assert (check["value"], check["passed"]) == (None, False)


def test_a_cone_that_is_crossed_between_two_ticks_fails():
    run = Run({**SHORT, "keep_out": [{**SHORT["keep_out"][0], "half_angle_deg": 1}]})
    run.executive.vehicle.started_s = 0.0
    for angle_deg in (85, 95):
        half = math.radians(angle_deg) / 2
        run.rig.truth.attitude[:] = [0, math.sin(half), 0, math.cos(half)]
        run.judge()
    assert run.status.score.clearance_deg == pytest.approx(4)
    assert run.status.score.least_clearance_deg[0] == pytest.approx(-1, abs=1e-5)


def test_missed_deadlines_can_fail_a_run():
    run = Run({**SHORT, "checks": {"max_missed_deadlines": 2}})
    run.loop.count_timing(0.0, 0.0, 3.0)
    assert run.finish().result.reason == "failed: max_missed_deadlines"


def test_percentiles_agree_with_numpy():
    times_s, kept = np.random.default_rng(1).lognormal(-9, 1, 5000), new(timing.Timing)
    count = bind(timing.count, kept)
    for time_s in times_s:
        count(time_s, 0.0, 0.0)
    expected = [times_s.mean(), *np.percentile(times_s, [50, 99]), times_s.max()]
    figures = timing.statistics_us(kept.compute)
    assert list(figures.values()) == pytest.approx(np.array(expected) * 1e6, rel=0.015)


def test_junit_tells_failures_from_errors():
    def counts(run):
        suite = ElementTree.fromstring(as_junit(run.result))[0]
        return [int(suite.get(key)) for key in ("tests", "failures", "errors")]

    aborted = Run(SHORT).until(3)
    aborted.loop.input_log.tell(Stop("stop"))
    assert counts(run_to_end(SHORT)) == [3, 0, 0]
    assert counts(run_to_end({**SHORT, "checks": {"max_final_error_deg": 0}})) == [3, 2, 0]
    assert counts(aborted.finish()) == [3, 1, 1]


def test_names_stay_text_in_xml():
    name = "<script>&\x01"
    result = run_to_end({**SHORT, "keep_out": [{**SHORT["keep_out"][0], "name": name}]}).result
    case = ElementTree.fromstring(as_junit(result))[0][1]
    assert case.get("name") == "<script>&\ufffd_clearance_deg"
