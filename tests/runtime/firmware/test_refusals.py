"""What is refused before anything starts."""

import pytest

from tests.runtime.firmware.flights import BENCH, COMPUTER, mocap_bench, write
from tests.support import merged

EMULATED, HARDWARE = ("--backend", "emulated"), ("--backend", "hardware")
PARTNER = {"inertia_kg_m2": BENCH["body"]["inertia_kg_m2"], "max_torque_nm": 1, "max_rate_deg_s": 1}


def launching(word):
    return {"software": {"launch": [*COMPUTER, word]}}


def fault(device, kind):
    return {"faults": [{"at_s": 1, "device": device, "kind": kind}]}


def on(*links):
    return (*EMULATED, *(word for link in links for word in ("--link", link)))


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        (None, (), "run it with --backend emulated"),
        (None, ("--realtime",), "run it with --backend emulated"),
        (launching("path={links.can}"), EMULATED, "{links.can}: the bench has no link 'can'"),
        (launching("{links.imu}"), on("imu=port"), "puts that link on a real port"),
        (launching("{bench}"), HARDWARE, "add --arm"),
        (launching("{links.can0}"), HARDWARE, "add --arm"),
        ({"partner": PARTNER}, EMULATED, "can move a partner"),
        (None, on("imu"), "write NAME=PORT"),
        (None, on("gyro=port"), "the bench has no link 'gyro'"),
        (None, on("can0=port"), "such as socketcan:can0"),
        (None, on("mocap=port"), "only on loopback"),
        (None, on("imu=one", "imu=other"), "imu is given twice"),
        (None, on("can0=virtual:a", "imu=virtual:a"), "given to can0 too"),
        (None, (*HARDWARE, "--link", "imu=port"), "--link is for"),
        (fault("imu", "corrupt") | launching("{links.no}"), on("imu=port"), "no link 'no'"),
        (fault("can0", "unplugged"), on("can0=virtual:a"), "cannot pull out a real cable"),
        (fault("can0", "bus-off"), on("can0=virtual:a"), '"bus-off" cannot be injected on can0'),
        (fault("x", "corrupt"), on("can0=virtual:a"), "cannot send a damaged frame"),
    ],
)
def test_a_run_is_refused(hil, tmp_path, changes, options, words):
    status, _, errors = hil("run", write(tmp_path, changes, bench=mocap_bench()), *options)
    assert (status, words in errors) == (2, True), errors
    assert not (tmp_path / "runs").exists()


def board(**options):
    return {"driver": "openlink", "link": "can0", "node": 9, **options}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"trackers": [{**BENCH["trackers"][0], "device": board()}]},
            "shares the link 'can0' with x",
        ),
        ({"trackers": [{**BENCH["trackers"][0], "rate_hz": 1}]}, "one must give 2 Hz or more"),
        ({"trackers": [merged(BENCH["trackers"][0], {"device": None})]}, "device: is missing"),
        (
            {"trackers": None, "imu": {"attitude": {"noise_arcsec": [99, 99, 99]}}},
            "shares the link 'imu' with imu",
        ),
    ],
)
def test_a_real_table_needs_a_quick_tracker_on_a_link_of_its_own(hil, tmp_path, changes, words):
    status, _, errors = hil("run", write(tmp_path, bench=merged(BENCH, changes)), *HARDWARE)
    assert (status, words in errors) == (2, True), errors


def test_emulate_refuses_what_it_cannot_judge_or_publish(hil, tmp_path):
    step = {"do": "torque", "body_nm": [0, 0, 0.001], "duration_s": 1}
    command = "emulate", write(tmp_path, {"software": None, "steps": [step]}), "--write-bench"
    assert "a torque step has no goal" in hil(*command, "served.toml", "--out", "out")[2]
    assert "is not overwritten" in hil(*command, "bench.toml", "--out", "out")[2]
    assert "needs --out" in hil(*command, "served.toml", "--telemetry", "tcp://127.0.0.1:*")[2]
    assert not (tmp_path / "out").exists()
