"""Mistakes in `[software]`, and in the keys that go with it."""

import pytest

from tests.software.hosting import SLEW, written

CLASS = {"python": "adcs.py:Adcs"}
FIRMWARE = {"firmware": True}
OPTIONS = {**CLASS, "options": {"kp": 1, "mode": "fine", "gains": [1, 2]}}


def varying(key):
    return {"dispersions": [{"key": key, "sigma": 1}]}


@pytest.mark.parametrize(
    ("table", "more", "words"),
    [
        ({}, {}, "software: give one of python, library, fmu, command and firmware"),
        ({"firmware": False}, {}, "software: give one of"),
        ({**CLASS, "fmu": "a.fmu"}, {}, "firmware, not python and fmu"),
        ({**FIRMWARE, "command": ["qemu"]}, {}, "name it with launch"),
        ({"command": "./adcs --quiet"}, {}, "software.command: expected a list"),
        ({"command": []}, {}, "software.command: expected at least 1"),
        ({"command": ["a\0"]}, {}, "software.command: must not hold a null"),
        ({"python": "adcs.py"}, {}, 'software.python: must be "file.py:Class"'),
        ({**CLASS, "names": {"a": "b"}}, {}, "software.names: is only for an FMU"),
        ({**CLASS, "launch": ["a"]}, {}, "software.launch: is only for firmware"),
        ({**FIRMWARE, "rate_hz": 10}, {}, "software.rate_hz: has no effect on firmware"),
        ({**CLASS, "rate_hz": 20}, {}, "rate_hz, 50, must be a whole multiple of it"),
        ({**CLASS, "rate_hz": 100}, {}, "must be a whole multiple of it"),
        ({**CLASS, "rate_hz": 0.05}, {}, "software.rate_hz: expected a number >= 0.1"),
        (CLASS, {"law": {"source": "a.py:A"}}, "law: give either [law] or [software]"),
        (None, {}, 'steps[0].guidance: "own" needs a [software] table'),
        (
            CLASS,
            {"steps": [{**SLEW, "guidance": "sas"}]},
            'duration_s: is only for guidance = "own"',
        ),
        (CLASS, {"steps": [{**SLEW, "max_rate_deg_s": 1}]}, "max_rate_deg_s: has no effect"),
        (
            CLASS,
            {"steps": [{"do": "slew", "guidance": "own", "to": SLEW["to"]}]},
            "steps[0].duration_s: is missing",
        ),
        (CLASS, {"steps": [{"do": "sweep", "duration_s": 1}]}, "drives the wheels itself"),
        (FIRMWARE, {"checks": {"max_software_estimate_error_deg": 1}}, "sends the harness nothing"),
        (CLASS, {"checks": {"bounds": [{"field": "mode_n", "max": 1}]}}, 'write "software.mode_n"'),
        (
            None,
            {
                "steps": [{"do": "hold", "duration_s": 1}],
                "checks": {"bounds": [{"field": "software.a"}]},
            },
            "needs [software] that the harness runs",
        ),
        (
            {**CLASS, "own_fault_handling": True},
            {"checks": {"expect_fault": "rw1"}},
            "only warns of a failing device",
        ),
        (OPTIONS, varying("software.rate_hz"), "only the options can vary"),
        (OPTIONS, varying("software.options.kd"), "has no software.options.kd; did you mean 'kp'"),
        (OPTIONS, varying("software.options.mode"), "is not a number or a list of numbers"),
        (OPTIONS, varying("software.options.gains[2]"), "there is no software.options.gains[2]"),
    ],
)
def test_a_mistake_is_named(hil, tmp_path, table, more, words):
    status, _, errors = hil("run", written(tmp_path, table, **more))
    assert (status, words in errors) == (2, True), errors


@pytest.mark.parametrize(
    ("table", "checks", "words"),
    [
        ({**CLASS, "own_fault_handling": True}, {}, "own_fault_handling: is for simulation"),
        (CLASS, {"max_software_estimate_error_deg": 1}, "needs the true state"),
    ],
)
def test_what_only_a_simulation_can_do_is_refused_on_a_rig(hil, tmp_path, table, checks, words):
    status, _, errors = hil("run", written(tmp_path, table, checks=checks), "--backend", "hardware")
    assert (status, words in errors) == (2, True), errors
