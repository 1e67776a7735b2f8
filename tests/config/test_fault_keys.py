"""A fault that could not be injected is refused, with its key."""

from pathlib import Path
from typing import get_args

import pytest

from hil.config.faults import Kind
from hil.config.fit import require_fit
from hil.errors import BadKeyError
from hil.limits import MAX_DURATION_S, MAX_FAULTS
from tests.support import bench_data, make_setup, scenario_data

GOOD = {"at_s": 1, "device": "rw2", "kind": "silent"}
SIZES = {"rw2": "size_rpm", "imu": "size_deg_s", "tracker": "size_deg"}
BENCH = bench_data({"links": {"spare": {"kind": "serial", "port": "spare", "baud": 9600}}})


def load(**changes):
    setup = make_setup(scenario_data(changes), BENCH)
    require_fit(setup.scenario, setup.bench)
    return setup.scenario


def refusal(**changes):
    with pytest.raises(BadKeyError) as error:
        load(**changes)
    return error.value


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"device": "rw22"}, "device", "no device or link 'rw22'"),
        ({"kind": "melted"}, "kind", "melted"),
        ({"kind": "bus-off"}, "kind", "'rw2' can only have these faults: silent"),
        ({"device": "imu", "kind": "deaf"}, "kind", "'imu' can only have"),
        ({"device": "tracker", "kind": "seized"}, "kind", "'tracker' can only have"),
        ({"device": "can0"}, "kind", "can only have these faults: unplugged, bus-off"),
        ({"device": "spare", "kind": "bus-off"}, "kind", "can only have these faults: unplugged"),
        ({"kind": "bias", "size_deg": 1}, "size_deg", "it takes size_rpm"),
        ({"kind": "outlier", "delay_s": 1}, "delay_s", "it takes share and size_rpm"),
        ({"at_s": -1}, "at_s", "0"),
        ({"at_s": MAX_DURATION_S + 1}, "at_s", "604800"),
        ({"duration_s": 0}, "duration_s", "0"),
        ({"kind": "loss", "share": 0}, "share", "0"),
        ({"kind": "loss", "share": 1.1}, "share", "1"),
        ({"kind": "delay", "delay_s": 0}, "delay_s", "0"),
        ({"kind": "delay", "delay_s": 11}, "delay_s", "10"),
        ({"kind": "bias", "size_rpm": float("nan")}, "size_rpm", "finite"),
    ],
)
def test_a_wrong_fault_is_refused(changes, key, words):
    error = refusal(faults=[GOOD, GOOD | changes])
    assert error.key == f"faults[1].{key}"
    assert words in error.cause


@pytest.mark.parametrize("device", SIZES)
@pytest.mark.parametrize("kind", ["outlier", "bias", "corrupt", "loss", "delay", "stuck"])
def test_each_kind_takes_its_own_keys_and_no_others(device, kind):
    size = SIZES[device]
    taken = {
        "outlier": {"share", size},
        "bias": {size},
        "corrupt": {"share"},
        "loss": {"share"},
        "delay": {"delay_s"},
        "stuck": set(),
    }[kind]
    fault = GOOD | {"device": device, "kind": kind}
    assert load(faults=[fault | dict.fromkeys(taken, 0.5)]).faults[0].kind == kind
    for key in {"share", "delay_s", *SIZES.values()} - taken:
        assert refusal(faults=[fault | {key: 0.5}]).key == f"faults[0].{key}"


def test_too_many_faults_are_refused():
    assert refusal(faults=[GOOD] * (MAX_FAULTS + 1)).key == "faults"


@pytest.mark.parametrize("name", ["rw1", "imu", "can0", "body", "estimate", "law", "loop"])
def test_a_fault_can_be_expected_of_a_device_a_link_or_the_harness(name):
    assert load(checks={"expect_fault": name}).checks.expect_fault == name


def test_a_fault_cannot_be_expected_of_an_unknown_name():
    error = refusal(checks={"expect_fault": "trakcer"})
    assert error.key == "checks.expect_fault"
    assert "'tracker'" in error.cause


def test_the_page_names_every_kind():
    page = (Path(__file__).parents[2] / "docs/guides/inject-faults.md").read_text()
    names = (*get_args(Kind), "expect_fault")
    assert [name for name in names if f"`{name}`" not in page] == []
