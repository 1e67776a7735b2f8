"""What an armed check refuses, what stops it, and how it leaves the wheels."""

import math

import numpy as np
import pytest

from firmware_iface import odrive
from hil.commissioning.armed import judge_watchdog
from hil.commissioning.findings import Level
from hil.commissioning.pulses import size_pulse
from hil.config.bench import parse_bench
from hil.config.setup import load_bench
from tests.commissioning.checking import (
    fault,
    lines,
    on_air,
    one_wheel,
    quick,
    run_check,
    tilted,
    with_wheel,
)
from tests.support import bench_data, merged

pytestmark = pytest.mark.usefixtures("brief_survey")

MID_PULSE_S = 1.1  # after the first arming
UNWATCHED = quick(each_wheel={"device": {"watchdog_s": 0}})
FREE = quick(each_wheel={"device": {"watchdog_s": None}})


def when_turning(action):
    return lambda run: np.abs(run.speeds[-1]).max() > 1 and action(run)


def interrupt(run):
    run.signals.append("SIGTERM")


def assert_stopped(run, words, status=3):
    assert run.status == status
    assert any(words in line for line in run.problems), run.problems
    assert set(run.states) == {odrive.IDLE}
    assert np.abs(run.speeds)[:, 1:].max() < 1  # the later pulses never came


def test_a_signal_idles_wheels_that_have_no_watchdog():
    assert_stopped(run_check(FREE, meanwhile=when_turning(interrupt)), "interrupted by SIGTERM")


def test_a_driver_that_raises_does_not_keep_the_others_from_idling():
    slips = []

    def set_torque(driver, torque_nm):
        driver.set_torque(torque_nm)
        if torque_nm:
            slips.append(RuntimeError("and another"))
            raise RuntimeError("a slip in a driver")

    def idle(driver):
        if slips:
            raise slips.pop()
        driver.idle()

    run = run_check(FREE, alter={"rw1": {"set_torque": set_torque, "idle": idle}})
    assert str(run.error) == "a slip in a driver"
    assert set(run.states) == {odrive.IDLE}


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (fault("rw2", "error", MID_PULSE_S), "rw2: gate driver fault"),
        (fault("imu", "bias", MID_PULSE_S, size_deg_s=20), "is over max_rate_deg_s"),
        (fault("imu", "error", MID_PULSE_S), "imu: its samples are not valid"),
        (fault("imu", "silent", MID_PULSE_S), "imu: it has gone silent"),
        (fault("rw3", "silent", MID_PULSE_S), "rw3: it has gone silent"),
        ({"truth": {"inertia_scale": 0.05}}, "was planned"),
        (fault("rw1", "bias", MID_PULSE_S, size_rpm=2500), "rpm, so a scale is far off"),
    ],
)
def test_it_stops_at_once(scenario, words):
    run = run_check(scenario=scenario)
    assert_stopped(run, words)
    assert run.seconds < 5


def test_an_error_during_the_silence_is_not_taken_for_a_watchdog():
    bench = quick(each_wheel={"device": {"watchdog_s": None, "clear_errors": True}})
    assert_stopped(run_check(bench, scenario=fault("rw2", "error", 0.5)), "rw2: gate driver fault")


def test_a_lost_link_stops_it_and_names_the_wheels_that_may_be_driven():
    run = run_check(scenario=fault("can0", "unplugged", MID_PULSE_S))
    assert run.status == 3
    assert "links.can0" in run.problems[0]
    assert sum("has not confirmed that it is idle" in line for line in run.problems) == 3


@pytest.mark.parametrize(
    ("mounting", "words"), [([0, 0, 0, 1], "reached its tilt limit"), ([1, 0, 0, 0], "it drifts")]
)
def test_a_table_that_tips_stops_it(mounting, words):
    host = on_air()
    host["trackers"][0]["mounting_xyzw"] = mounting
    run = run_check(on_air(), host, tilted(24, initial={"rate_deg_s": [2.5, 0, 0]}))
    assert_stopped(run, words)


@pytest.mark.parametrize(
    ("true", "host", "scenario", "words"),
    [
        (UNWATCHED, None, None, "if the host dies; turn it on and give watchdog_s"),
        (FREE, quick(), None, "but watchdog_s is 0.1; turn it on"),
        (on_air(), None, tilted(29), "left to its tilt limit"),
        (on_air(), None, tilted(initial={"rate_deg_s": [0, 0, 4]}), "its tilt is not known"),
        (None, None, {"initial": {"rate_deg_s": [0, 0, 9]}}, "bring it to rest"),
        (None, None, {"initial": {"wheel_speeds_rpm": [0, 900, 0]}}, "rw2: it turns at 900 rpm"),
        (
            quick(each_wheel={"device": {"firmware": "0.5"}}),  # which hides its speed until armed
            None,
            {"initial": {"wheel_speeds_rpm": [0, 900, 0]}},
            "rw2: node 2 turns at about 9",
        ),
        (None, with_wheel(quick(), 0, device={"firmware": "0.5"}), None, 'set firmware = "0.6"'),
    ],
)
def test_it_refuses_to_pulse(true, host, scenario, words):
    run = run_check(true, host, scenario)
    assert run.status == 1
    assert any(words in line for line in run.problems), run.problems
    assert "not pulsed" in run.problems[-1]
    assert np.ptp(run.speeds, axis=0).max() < 0.01
    assert set(run.states) == {odrive.IDLE}


def test_a_bench_may_accept_that_there_is_no_watchdog():
    bench = UNWATCHED | {"safety": {"accept_no_watchdog": True}}
    run = run_check(bench, meanwhile=when_turning(interrupt))
    assert run.problems == ["check: interrupted by SIGTERM"]


def test_a_wheel_with_no_watchdog_to_set_is_not_told_to_set_one():
    bench = one_wheel()
    bench["wheels"][0]["device"] = {"driver": "nsp", "link": "bus", "node": 32, "model": "rw4-12"}
    bench = merged(bench, {"links": {"bus": {"kind": "serial", "port": "x", "baud": 115200}}})
    refusal, _ = run_check(bench, scenario=tilted()).problems
    assert "cannot turn one on" in refusal
    assert "watchdog_s" not in refusal
    run = run_check(bench | {"safety": {"accept_no_watchdog": True}}, scenario=tilted())
    assert run.status == 0
    assert [line for line in lines(run.findings, Level.WARNING) if "watchdog" in line] == [
        "rw1: it has no watchdog, so it keeps its torque if the host dies"
    ]


def test_a_drive_that_will_not_arm_is_named():
    run = run_check(alter={"rw2": {"arm": lambda driver: None}})
    assert_stopped(run, "rw2: it does not arm", status=2)


def test_each_watchdog_is_timed():
    true = with_wheel(quick(), 1, device={"watchdog_s": 0.8})
    true = with_wheel(true, 2, device={"watchdog_s": 0.4})
    host = with_wheel(quick(), 2, device={"watchdog_s": None})
    run = run_check(true, host, meanwhile=when_turning(interrupt))
    found = {f.subject: f for f in run.findings if "disarmed it within" in f.text}
    assert [found[name].level for name in ("rw1", "rw2", "rw3")] == [
        Level.FACT,
        Level.PROBLEM,
        Level.WARNING,
    ]
    for name, true_s in {"rw1": 0.1, "rw2": 0.8, "rw3": 0.4}.items():
        assert true_s <= float(found[name].text.split()[5]) <= true_s + 0.125


@pytest.mark.parametrize(
    ("stated_s", "measured_s", "level"),
    [
        (1, 0.3, Level.PROBLEM),
        (0, 0.3, Level.PROBLEM),
        (1, 1.1, Level.FACT),
        (60, None, Level.WARNING),
    ],
)
def test_a_watchdog_is_judged_against_the_bench(stated_s, measured_s, level):
    assert judge_watchdog("rw1", stated_s, measured_s, 10).level is level


@pytest.mark.parametrize(
    "bench",
    [
        load_bench("agile")[0],
        load_bench("cubesat")[0],
        parse_bench(bench_data(each_tracker={"max_rate_deg_s": 0.3, "rate_hz": 1})),
        parse_bench(bench_data(each_tracker={"noise_arcsec": [900] * 3, "max_rate_deg_s": 90})),
        parse_bench(bench_data({"body": {"inertia_kg_m2": np.diag([5, 5, 8]).tolist()}})),
    ],
)
@pytest.mark.parametrize("room_deg", [0.2, math.inf])
def test_a_pulse_is_gentle_and_comes_back_on_any_bench(bench, room_deg):
    wheel, step_s = bench.wheels[0], 0.01
    pulse = size_pulse(bench, 0, step_s, math.radians(room_deg))._replace(friction_nm=0)
    torques = np.array([pulse.torque_nm(tick * step_s) for tick in range(-5, 1300)])
    momenta = np.cumsum(torques) * step_s
    per_nms = np.linalg.norm(np.linalg.solve(bench.body.inertia_kg_m2, bench.wheel_axes[0]))
    rates_deg_s = np.degrees(momenta * per_nms)
    turns_deg = np.cumsum(rates_deg_s) * step_s
    assert 0 < np.abs(torques).max() <= 0.2501 * wheel.max_torque_nm
    assert np.abs(momenta).max() <= 0.1001 * wheel.inertia_kg_m2 * wheel.max_speed_rad_s
    assert np.abs(rates_deg_s).max() < 0.5 * bench.trackers[0].max_rate_deg_s
    assert np.abs(turns_deg).max() < 1.001 * min(2, room_deg)
    assert (rates_deg_s[-1], turns_deg[-1]) == pytest.approx((0, 0), abs=1e-9)
