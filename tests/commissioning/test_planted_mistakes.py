"""`hil check --arm` against the emulator, with the host's bench mistaken."""

import json
import re

import numpy as np
import pytest
from msgspec import structs
from scipy.spatial.transform import Rotation

from firmware_iface import odrive
from hil.units import RPM
from tests.commissioning.checking import (
    fault,
    on_air,
    one_wheel,
    quick,
    run_check,
    tilted,
    turn,
    watched,
    with_wheel,
)
from tests.support import bench_data, merged

pytestmark = pytest.mark.usefixtures("brief_survey")

# Every mistake is to be found through these.
ROUGH = {
    "initial": {"rate_deg_s": [0.3, -0.2, 0.4]},
    "truth": {
        "inertia_kg_m2": [[0.088, 0.004, -0.003], [0.004, 0.068, 0.006], [-0.003, 0.006, 0.06]],
        "wheel_misalignment_deg": 2,
        "gyro_misalignment_deg": 2,
        "tracker_misalignment_deg": 2,
    },
}
ASKEW = Rotation.from_rotvec([0.5, -1.0, 0.8]).as_quat().tolist()


def only_problem(run):
    assert run.status == 1
    assert set(run.states) == {odrive.IDLE}
    assert len(run.problems) == 1, run.problems
    return run.problems[0]


def value(key, text):
    return json.loads(re.search(rf"{key} = (\[.*?\]|[\d.e-]+\d)", text)[1])


def apart_deg(first, second):
    return np.degrees((Rotation.from_quat(first).inv() * Rotation.from_quat(second)).magnitude())


def renumbered(bench, *nodes):
    for index, node in enumerate(nodes):
        bench = with_wheel(bench, index, device={"node": node})
    return bench


def test_the_example_bench_passes_gently_and_ends_at_rest_where_it_began():
    run = run_check(bench_data())
    assert (run.status, run.problems) == (0, [])
    assert "wiring: the axes and mountings that were seen agree" in run.text
    assert "rw4: no watchdog disarmed it in 2.0 s" in run.text
    assert run.seconds < 20
    assert 0.2 < run.turns_deg.max() < 0.5
    assert run.rates_deg_s.max() < 1
    assert np.abs(run.speeds).max() < 0.03 * 628
    assert run.turns_deg[-1] < 0.02
    assert run.rates_deg_s[-1] < 0.01
    assert set(run.states) == {odrive.IDLE}


def test_no_alarm_with_wrong_inertia_unknown_friction_misalignment_and_drift():
    real = {"coulomb_friction_nm": 6e-4, "torque_lag_s": 0.01, "speed_resolution_rpm": 2}
    run = run_check(quick(each_wheel=real), quick(), ROUGH)
    assert (run.status, run.problems) == (0, [])
    assert "that were seen agree" in run.text


def test_no_alarm_on_a_swinging_table_whose_tracker_flips_its_sign():
    """ros_vrpn_client pull request 29: q and -q came mixed."""

    def flipping(driver):
        return [
            structs.replace(fix, attitude_xyzw=tuple(-np.array(fix.attitude_xyzw)))
            if round(fix.time_s * 10) % 3
            else fix
            for fix in driver.read()
        ]

    bench = on_air(com_offset_m=[1e-6, 0, -2e-4])
    run = run_check(bench, scenario=tilted(2), alter={"tracker": {"read": flipping}})
    assert (run.status, run.problems) == (0, [])
    assert run.turns_deg.max() > 2


def test_a_negated_axis():
    text = only_problem(run_check(host=with_wheel(quick(), 1, axis=[1, -1, -1]), scenario=ROUGH))
    assert text.startswith("rw2: wrong sign")
    assert value("axis", text) == [-1, 1, 1]


def test_a_motor_reversed_against_its_encoder():
    text = only_problem(run_check(scenario=ROUGH | fault("rw3", "reversed")))
    assert text.startswith("rw3: wrong sign: its motor is reversed")


def test_two_swapped_wheels():
    run = run_check(host=renumbered(quick(), 3, 2, 1), scenario=ROUGH)
    assert only_problem(run).startswith("rw1 and rw3: swapped")


def test_a_wrong_wheel_axis():
    text = only_problem(run_check(host=with_wheel(quick(), 2, axis=[0, -1, 0.2])))
    assert text.startswith("rw3: wrong axis")
    assert value("axis", text) == pytest.approx(np.array([-1, -1, 1]) / 3**0.5, abs=0.04)


def test_a_wrong_gyro_mounting():
    true, host = (quick({"imu": {"mounting_xyzw": q}}) for q in (ASKEW, turn("x", 90)))
    text = only_problem(run_check(true, host, ROUGH))
    assert text.startswith("imu: wrong mounting")
    assert apart_deg(value("mounting_xyzw", text), ASKEW) < 6  # both sensors are 2 deg out


def test_a_wrong_tracker_mounting_that_puts_the_table_past_its_tilt_limit():
    """NOS3 issue 351: the tracker disagreed with the truth once its mounting was applied."""
    true = on_air()
    true["trackers"][0]["mounting_xyzw"] = turn("y", 90)
    tilt, text = run_check(true, on_air(), tilted()).problems
    assert "far past its tilt limit" in tilt
    assert text.startswith("tracker: wrong mounting")
    assert apart_deg(value("mounting_xyzw", text), turn("y", 90)) < 3
    assert "or [0, 0.7071, 0, 0.7071] if it is square" in text


@pytest.mark.parametrize("scenario", [ROUGH, tilted()], ids=["anywhere", "identity"])
def test_a_conjugated_tracker(scenario):
    """vectornav pull request 33: a quaternion's frames were left in doubt."""

    def conjugated(driver):
        flip = np.array([-1, -1, -1, 1])
        return [
            structs.replace(s, attitude_xyzw=tuple(flip * s.attitude_xyzw)) for s in driver.read()
        ]

    bench = quick(each_tracker={"mounting_xyzw": ASKEW}) if scenario is ROUGH else quick()
    run = run_check(bench, scenario=scenario, alter={"tracker": {"read": conjugated}})
    assert only_problem(run).startswith("tracker: its quaternion is conjugated")


def test_a_mirrored_gyro():
    run = run_check(scenario=fault("imu", "reversed"))
    assert only_problem(run).startswith("imu: its axes are mirrored")


def test_a_wheel_that_does_not_turn_a_dead_encoder_and_a_stuck_tracker():
    kinds = {"rw1": "seized", "rw2": "stuck", "tracker": "stuck"}
    faults = [fault(*pair)["faults"][0] for pair in kinds.items()]
    seized, encoder, tracker = run_check(scenario={"faults": faults}).problems
    assert seized.startswith("rw1: it does not turn")
    assert encoder.startswith("rw2: its speed does not follow its torque")
    assert tracker.startswith("tracker: it sees 0.00 of the motion")


def test_a_stuck_tracker_is_blamed_even_when_the_inertia_is_far_off():
    scenario = tilted(truth={"inertia_scale": 2}, **fault("tracker", "stuck"))
    subjects = [line.partition(":")[0] for line in run_check(one_wheel(), None, scenario).problems]
    assert subjects == ["tracker", "body"]


def test_a_table_that_does_not_move():
    run = run_check(scenario={"truth": {"inertia_scale": 1e4}})
    assert only_problem(run).startswith("body: the table does not move under rw1, rw2, rw3")


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({"inertia_scale": 3}, r"body: a scale is far off.* by about (2\.[89]|3)"),
        ({"wheel_torque_scale": 0.4}, r"rw1: a scale is far off: it gets 0\.(39|40|41) of the"),
        ({"gyro_scale": 2}, r"imu: its scale is far off: it reads (1\.9|2\.0)"),
    ],
)
def test_a_scale_far_off(truth, words):
    run = run_check(one_wheel(), scenario=tilted(truth=truth))
    assert re.match(words, only_problem(run))


@pytest.mark.parametrize("scale", [0.4, 2.5])
def test_a_torque_scale_in_the_bench_is_allowed_for(scale):
    run = run_check(with_wheel(one_wheel(), 0, torque_scale=scale), scenario=tilted())
    assert (run.status, run.problems) == (0, [])
    planned_rpm = float(re.search(r"planned to reach (\d+) rpm", run.text)[1])
    assert np.abs(run.speeds).max() / RPM == pytest.approx(planned_rpm, rel=0.1)


def test_a_torque_scale_that_the_wheel_does_not_have_is_found():
    run = run_check(one_wheel(), with_wheel(one_wheel(), 0, torque_scale=0.5), tilted())
    assert re.match(
        r"rw1: a scale is far off: it gets (1\.9|2\.0).*torque_scale", only_problem(run)
    )


def test_a_wrong_rotor_inertia_and_latency_get_their_values():
    true = one_wheel()
    true["trackers"][0]["latency_s"] = 0.3
    latency, rotor = run_check(
        true, with_wheel(one_wheel(), 0, inertia_kg_m2=6e-4), tilted()
    ).problems
    assert value("latency_s", latency) == pytest.approx(0.3, abs=0.02)
    assert value("inertia_kg_m2", rotor) == pytest.approx(2e-4, rel=0.05)


def test_a_pyramid_turned_by_a_right_angle_has_two_explanations():
    bench = watched({"imu": {"rate_hz": 100}}, each_wheel={"max_torque_nm": 0.02})
    heading, *rest = run_check(bench, renumbered(bench, 2, 3, 4, 1)).problems
    assert "2 explanations fit" in heading
    assert sum("swapped" in line for line in rest) == 4
    mountings = [value("mounting_xyzw", line) for line in rest if "mounting" in line]
    assert [apart_deg(q, turn("z", -90)) < 5 for q in mountings] == [True, True]


def test_a_single_axis_table_passes_and_says_what_it_cannot_show():
    run = run_check(one_wheel(), scenario=tilted(truth={"inertia_scale": 1.2}))
    assert (run.status, run.problems) == (0, [])
    assert "one axis only, which cannot show" in run.text


def test_on_one_axis_a_wrong_sign_and_a_conjugate_each_have_a_twin():
    run = run_check(one_wheel(), one_wheel([0, 0, -1]), tilted())
    assert run.problems[1].startswith("(1) rw1: wrong sign")
    assert run.problems[2].startswith("(2) imu: wrong mounting")
    upside_down = merged(
        one_wheel(), {"trackers": [{**quick()["trackers"][0], "mounting_xyzw": turn("x", 180)}]}
    )
    _, first, second = run_check(one_wheel(), upside_down, tilted()).problems
    assert "tracker: wrong mounting" in first + second
    assert "tracker: its quaternion is conjugated" in first + second
