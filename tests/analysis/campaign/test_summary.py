import numpy as np
import pytest

from hil.analysis.campaign import summary
from hil.analysis.campaign.draws import Draws
from hil.analysis.campaign.plot import plot
from hil.analysis.campaign.row import Row
from hil.analysis.campaign.summary import influences, least_pass_rate, summarise
from hil.verdict.result import Check
from tests.support import make_setup, scenario_data


def test_the_bound_is_the_exact_one():
    assert least_pass_rate(59, 59) == pytest.approx(0.05 ** (1 / 59))  # the 95/95 rule of Wilks
    assert least_pass_rate(1, 10) == pytest.approx(1 - 0.95**0.1)
    assert least_pass_rate(0, 10) == 0


def test_influences_rank_causes_that_act_one_way_or_both_and_name_no_others():
    random = np.random.default_rng(1)
    drawn = {name: random.standard_normal((500, 3)) for name in ("idle", "slope", "bowl")}
    drawn["fixed"] = np.ones((500, 1))
    outcome = drawn["slope"][:, 1] + 3 * np.abs(drawn["bowl"][:, 2])
    outcome[::7] = np.nan
    found = influences(outcome, drawn)
    assert [one.dispersion for one in found] == ["bowl", "slope"]
    assert sum(one.share for one in found) == pytest.approx(1, abs=0.15)
    assert influences(np.ones(500), drawn) == []
    assert influences(outcome[:4], {"slope": drawn["slope"][:4]}) == []


def test_counts_and_extremes_cover_every_run_though_the_sample_is_bounded(monkeypatch, tmp_path):
    monkeypatch.setattr(summary, "SAMPLE_RUNS", 11)
    setup = make_setup()
    rows = [
        Row(run, "pass" if run < 18 else "fail", "", [
            Check("$x", float(run), 17, run < 18, "max"),
            Check("$x", None, 0, False, "min"),
            Check("same", 1.0, 1, True, "min"),
        ])
        for run in range(20)
    ]  # fmt: skip
    made, sample = summarise(rows, Draws(scenario_data(), setup.scenario, setup.bench), "", 1, "")
    first, second, _ = made.checks
    assert (made.runs, made.sampled_runs, made.pass_rate) == (20, 11, 0.9)
    assert (first.min, first.mean, first.max, first.worst_run, first.failed) == (0, 9.5, 19, 19, 2)
    assert (first.percentiles["50"], len(sample.checks["$x"])) == (5, 11)
    assert (second.name, second.measured, second.failed, second.mean) == ("$x (2)", 0, 20, None)
    plot("$ \\odd $", made, sample, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
