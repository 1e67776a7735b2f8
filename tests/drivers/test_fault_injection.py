"""Each kind of fault on each kind of device, through the ports of both simulated backends.

A run with a fault is compared with the same run without: the noise is the same in both.
"""

import contextlib
import math
import os

import numpy as np
import pytest
from hil.bundled.drivers.emulator.faults import damaged
from hil.bundled.drivers.links.serial_link import PySerialLink
from hil.bundled.drivers.sim.simulation import SimImu, SimTracker, SimWheel
from scipy.spatial.transform import Rotation

from hil.errors import DeviceError
from hil.ports import CanFrame
from hil.units import RPM
from tests.drivers.fault_runs import (
    AT_S,
    DEVICES,
    END_S,
    SPIN_KG_M2,
    TORQUE_NM,
    UNTIL_S,
    Run,
    fault,
    healthy,
    reading,
    run_with_faults,
)
from tests.support import make_setup
from tests.wire import TICK_S

UNIT = {"rw2": RPM, "imu": math.radians(1), "tracker": math.radians(1)}
SIZE_KEY = {"rw2": "size_rpm", "imu": "size_deg_s", "tracker": "size_deg"}
both = pytest.mark.parametrize("backend", ["sim", "emulated"])
each_device = pytest.mark.parametrize("device", DEVICES)


def offsets(run, backend, device):
    """From the healthy run's readings during the fault, in the unit of the size's key."""
    wrong, right = run.readings(device), healthy(backend).readings(device)
    if device == "tracker":
        turn = Rotation.from_quat(right).inv() * Rotation.from_quat(wrong)
        return turn.as_rotvec() / UNIT[device]
    return (wrong - right) / UNIT[device]


def assert_clean_outside(run, backend, device):
    """The other devices are untouched throughout, and this one before and after."""
    for name in DEVICES:
        for span in [(0, AT_S), (UNTIL_S + 0.02, END_S)] if name == device else [(0, END_S)]:
            right = healthy(backend).readings(name, *span)
            assert len(right) > 10
            np.testing.assert_allclose(run.readings(name, *span), right, rtol=1e-6)


def near(torque_nm):
    return pytest.approx(torque_nm, abs=0.02 * TORQUE_NM)


@both
@each_device
@pytest.mark.parametrize("kind", ["silent", "unplugged"])
def test_a_silent_or_unplugged_device_sends_nothing(backend, device, kind):
    run = run_with_faults(backend, fault(device, kind))
    assert run.samples(device) == run.errors == []
    assert_clean_outside(run, backend, device)


@both
@each_device
def test_a_stuck_reading_freezes_while_time_goes_on(backend, device):
    run = run_with_faults(backend, fault(device, "stuck"))
    assert (run.readings(device) == run.readings(device, 0, AT_S)[-1]).all()
    stamps = [[(s.time_s, s.valid) for s in r.samples(device)] for r in (run, healthy(backend))]
    assert stamps[0] == stamps[1]
    assert_clean_outside(run, backend, device)


@both
@pytest.mark.parametrize(
    ("device", "size", "share"), [("rw2", 3000, 0.02), ("imu", 100, 0.02), ("tracker", 20, 0.2)]
)
def test_outliers_begin_with_the_first_sample(backend, device, size, share):
    run = run_with_faults(backend, fault(device, "outlier"))
    sizes = np.linalg.norm(offsets(run, backend, device), axis=1)
    struck = sizes > 1e-3
    assert struck[0]
    assert sizes[struck] == pytest.approx(size, rel=1e-4)
    assert share / 3 < struck.mean() < 2 * share + 0.05
    assert_clean_outside(run, backend, device)


@both
@each_device
def test_outliers_take_a_share_and_a_size_and_go_every_way(backend, device):
    run = run_with_faults(backend, fault(device, "outlier", share=1, **{SIZE_KEY[device]: 7}))
    off = offsets(run, backend, device)
    assert np.linalg.norm(off, axis=1) == pytest.approx(7, rel=1e-3)
    assert np.linalg.norm(off.mean(axis=0)) < 3


@both
@pytest.mark.parametrize(("device", "size"), [("rw2", 1200), ("imu", 2), ("tracker", 10)])
def test_a_bias_is_one_step(backend, device, size):
    run = run_with_faults(backend, fault(device, "bias"))
    off = offsets(run, backend, device)
    assert np.linalg.norm(off[0]) == pytest.approx(size, rel=1e-4)
    assert np.abs(off - off[0]).max() < 1e-4 * size
    assert_clean_outside(run, backend, device)


@each_device
def test_a_corrupt_reading_on_sim_is_not_finite_but_valid(device):
    run = run_with_faults("sim", fault(device, "corrupt"))
    assert 0.05 < 1 - np.isfinite(run.readings(device)).all(axis=1).mean() < 0.4
    assert all(sample.valid for sample in run.samples(device))
    assert_clean_outside(run, "sim", device)


@pytest.mark.parametrize("device", ["imu", "tracker"])
def test_checksums_turn_damaged_bytes_into_lost_samples(device):
    run, right = (
        run_with_faults("emulated", fault(device, "corrupt")),
        healthy("emulated").readings(device),
    )
    assert 0.6 < len(run.samples(device)) / len(right) < 0.95
    assert {tuple(row) for row in run.readings(device)} < {tuple(row) for row in right}


def test_a_changed_digit_gets_through_slcan(stack):
    run = Run(stack, "emulated", [fault("rw2", "corrupt", share=1, duration_s=2)]).until(2)
    true = dict(run.true_speeds)
    wrong = [abs(s.speed_rad_s - true[t]) > 1e-3 for t, s in run.log["rw2"] if t > AT_S]
    assert any(wrong)
    assert run.loop.links["can0"].bad_frames > 100


def test_damage_flips_a_bit_or_drops_or_inserts_a_byte():
    random, message = np.random.default_rng(1), bytes(range(20))
    results = [damaged(message, random) for _ in range(100)]
    assert {len(result) for result in results} == {19, 20, 21}
    flips = (int.from_bytes(r) ^ int.from_bytes(message) for r in results if len(r) == 20)
    assert {flip.bit_count() for flip in flips} == {1}


@both
def test_a_reversed_wheel_pushes_the_other_way_and_reads_true(backend):
    run = run_with_faults(backend, fault("rw2", "reversed"))
    assert (run.torque_nm(), run.torque_nm(UNTIL_S + 0.02, END_S)) == near((-TORQUE_NM, TORQUE_NM))
    true = [speed for time_s, speed in run.true_speeds if AT_S < time_s < UNTIL_S]
    assert run.readings("rw2")[:, 0] == pytest.approx(true, abs=0.21)  # or one tick old


@both
@pytest.mark.parametrize(("device", "signs"), [("imu", -1), ("tracker", [-1, -1, -1, 1])])
def test_a_reversed_sensor_is_negated_or_conjugated(backend, device, signs):
    run = run_with_faults(backend, fault(device, "reversed"))
    assert (run.readings(device) == healthy(backend).readings(device) * signs).all()
    assert_clean_outside(run, backend, device)


@both
@each_device
def test_loss_takes_its_share(backend, device):
    run = run_with_faults(backend, fault(device, "loss"))
    assert 0.5 < len(run.samples(device)) / len(healthy(backend).samples(device)) < 0.9
    assert_clean_outside(run, backend, device)


@both
@each_device
@pytest.mark.parametrize(("keys", "delay_s"), [({}, 0.3), ({"delay_s": 0.1}, 0.1)])
def test_delayed_samples_arrive_late_and_in_order(backend, device, keys, delay_s):
    run = run_with_faults(backend, fault(device, "delay", **keys))
    assert run.samples(device, AT_S, AT_S + delay_s) == []
    sent = healthy(backend).samples(device, AT_S, UNTIL_S - delay_s)
    np.testing.assert_array_equal(run.readings(device), [reading(sample) for sample in sent])
    unstamped = (backend, device) == ("emulated", "rw2")  # an ODrive's frames carry no time
    late_s = [a.time_s - b.time_s for a, b in zip(run.samples(device), sent, strict=True)]
    assert late_s == pytest.approx([delay_s * unstamped] * len(sent), abs=1e-3)
    assert_clean_outside(run, backend, device)
    if device != "rw2":
        assert len(run.log[device]) == len(healthy(backend).log[device])


@both
@pytest.mark.parametrize("device", ["imu", "tracker"])
def test_a_sensor_in_error_flags_its_samples(backend, device):
    run = run_with_faults(backend, fault(device, "error"))
    valid = [sample.valid for sample in run.samples(device)]
    assert valid == [False] * len(healthy(backend).samples(device))
    assert all(sample.valid for sample in run.samples(device, UNTIL_S, END_S))
    assert_clean_outside(run, backend, device)


@pytest.mark.parametrize(
    ("backend", "firmware"), [("sim", "0.6"), ("emulated", "0.6"), ("emulated", "0.5")]
)
def test_a_tripped_drive_arms_only_after_the_fault(stack, backend, firmware):
    faults = [fault("rw2", "error", duration_s=0.8)]
    run = Run(stack, backend, faults, firmware=firmware, clear_errors=True).until(0.35)
    assert run.sample.fault
    assert not run.sample.armed
    run.wheel.idle()
    run.until(0.9, each=run.wheel.arm).until(1)
    assert not any(sample.armed for sample in run.samples("rw2", 0.35, 1))
    assert run.torque_nm(AT_S + 0.02, 1) == near(0)
    run.until(1.15, each=run.wheel.idle).until(1.4, each=run.wheel.arm).until(1.5)
    assert (run.sample.armed, run.sample.fault) == (True, "")
    assert run.torque_nm(1.42, 1.5) == near(TORQUE_NM)


@both
@pytest.mark.parametrize(
    ("name", "kind", "hears"),
    [
        ("rw2", "silent", True),
        ("rw2", "deaf", False),
        ("rw2", "unplugged", False),
        ("can0", "bus-off", False),
    ],
)
def test_a_wheel_that_does_not_hear_keeps_its_last_torque(stack, backend, name, kind, hears):
    run = Run(stack, backend, [fault(name, kind)]).until(0.25).until(0.4, -TORQUE_NM)
    assert run.torque_nm(0.26, 0.4) == near(-TORQUE_NM if hears else TORQUE_NM)
    run.until(0.6, each=run.wheel.idle)
    assert run.torque_nm(0.42, 0.6) == near(0 if hears else TORQUE_NM)
    assert [s.armed for s in run.samples("rw2")] == ([True] * 40 if kind == "deaf" else [])
    run.until(END_S, each=run.wheel.idle)
    assert run.torque_nm(0.64, END_S) == near(0)
    assert not run.sample.armed


@pytest.mark.parametrize(("backend", "torque_nm"), [("sim", -TORQUE_NM), ("emulated", TORQUE_NM)])
def test_only_emulated_loss_takes_commands(stack, backend, torque_nm):
    run = Run(stack, backend, [fault("rw2", "loss", share=1)]).until(0.25).until(0.6, -TORQUE_NM)
    assert run.torque_nm(0.26) == near(torque_nm)
    assert run.samples("rw2") == []


@both
@pytest.mark.parametrize(
    ("name", "kind", "watchdog_s", "coasts"),
    [
        ("rw2", "unplugged", 0.2, True),
        ("can0", "bus-off", 0.2, True),
        ("rw2", "unplugged", 0, False),
        ("rw2", "deaf", 0.2, False),
    ],
)
def test_a_watchdog_lets_a_cut_off_wheel_coast(backend, name, kind, watchdog_s, coasts):
    run = run_with_faults(backend, fault(name, kind), watchdog_s=watchdog_s)
    assert run.torque_nm(AT_S, 0.39) == near(TORQUE_NM)
    assert run.torque_nm(0.42, END_S) == near(0 if coasts else TORQUE_NM)
    assert ("watchdog" in run.sample.fault, run.sample.armed) == (coasts, not coasts)


@both
def test_a_seized_wheel_stops_and_hands_its_momentum_to_the_body(stack, backend):
    run = Run(stack, backend, [fault("rw2", "seized")]).until(0.2)
    truth, bench = run.simulation.truth, make_setup().bench
    before, spin_nms = truth.rate_rad_s.copy(), SPIN_KG_M2 * truth.wheel_speed_rad_s[1]
    run.until(0.25)
    gained_nms = np.array(bench.body.inertia_kg_m2) @ (truth.rate_rad_s - before)
    assert gained_nms == pytest.approx(spin_nms * bench.wheel_axes[1], rel=0.02)
    run.until(END_S)
    assert np.abs(run.readings("rw2", 0.25, UNTIL_S)).max() < 1e-3
    assert run.torque_nm(UNTIL_S + 0.02, END_S) == near(TORQUE_NM)


@both
@pytest.mark.parametrize(
    ("link", "kind", "device", "words"),
    [
        ("usb", "unplugged", "imu", {"sim": "unplugged", "emulated": "unplugged"}),
        ("can0", "unplugged", "rw2", {"sim": "unplugged", "emulated": "unplugged"}),
        ("can0", "bus-off", "rw2", {"sim": "bus-off", "emulated": "refuses frames"}),
    ],
)
def test_a_failed_link_raises_and_the_rest_goes_on(backend, link, kind, device, words):
    run = run_with_faults(backend, fault(link, kind, duration_s=10))
    time_s, text = run.errors[0]
    assert AT_S < time_s < (0.45 if words[backend] == "refuses frames" else AT_S + TICK_S)
    assert words[backend] in text
    assert backend == "emulated" or text.startswith(f"{link}: ")
    assert run.samples(device, AT_S, END_S) == []
    for other in {*DEVICES} - {device}:
        np.testing.assert_allclose(run.readings(other), healthy(backend).readings(other))


def test_a_link_on_sim_works_again_after_its_fault():
    run = run_with_faults("sim", fault("can0", "unplugged"))
    assert len(run.errors) == 40
    assert_clean_outside(run, "sim", "rw2")


def test_an_unplugged_pty_refuses_sends_and_can_be_opened_again(stack):
    run = Run(stack, "emulated", [fault("usb", "unplugged"), fault("can0", "unplugged")]).until(0.3)
    spec = run.emulator.links["usb"]
    assert not os.path.lexists(spec.port)
    run.emulator.wait(0)
    for name, item in (("usb", b"$"), ("can0", CanFrame(1))):
        with pytest.raises(DeviceError):
            run.loop.links[name].send(item)
    run.until(0.65)
    link = stack.enter_context(contextlib.closing(PySerialLink(spec, run.clock)))
    chunks = link.listen()
    run.tick()
    link.pump()
    assert chunks


@both
def test_overlapping_faults_add_up_and_end_one_by_one(backend):
    first, second = fault("imu", "bias"), fault("imu", "bias", at_s=0.305, duration_s=0.1)
    alone = offsets(run_with_faults(backend, first), backend, "imu")
    run = run_with_faults(backend, first, second)
    added = np.linalg.norm(offsets(run, backend, "imu") - alone, axis=1)
    assert added == pytest.approx([0] * 20 + [2] * 20 + [0] * 40, abs=1e-3)
    run = run_with_faults(
        backend, fault("rw2", "reversed"), fault("rw2", "reversed", duration_s=0.1)
    )
    assert (run.torque_nm(), run.torque_nm(UNTIL_S + 0.02, END_S)) == near((-TORQUE_NM, TORQUE_NM))


def test_the_seed_decides_a_fault():
    runs = [run_with_faults("sim", fault("imu", "loss"), seed=seed) for seed in (1, 1, 2)]
    same, again, other = ([sample.time_s for sample in run.samples("imu")] for run in runs)
    assert same == again != other


def test_faults_that_have_not_begun_change_no_bit():
    later = [fault(device, "outlier", at_s=5) for device in DEVICES]
    assert run_with_faults("sim", *later).log == healthy("sim").log


def test_with_no_faults_nothing_stands_between_the_loop_and_the_simulation():
    run = healthy("sim")
    assert run.links == [run.simulation]
    ports = [*run.wheels, run.imu, run.tracker]
    assert [type(port) for port in ports] == [SimWheel] * 4 + [SimImu, SimTracker]
