import math
import struct

import numpy as np
import pytest
from hil.bundled.drivers.emulator.nsp import NspEmulator
from hil.bundled.drivers.wheels import nsp_line

from firmware_iface import nsp
from hil.config.bench import parse_bench
from hil.config.setup import load_bench
from hil.config.wiring import require_watchdogs, wire_up
from hil.errors import BadKeyError, DeviceError
from hil.testing.contract import WheelContract
from tests.drivers.wheel_rigs import Wheels, nsp_bench
from tests.wire import ScriptedLink


class TestTorque(WheelContract):
    device, settings = "rw2", ("torque", "rw4-12")

    @pytest.fixture
    def loaded(self):
        return parse_bench(nsp_bench(*self.settings))


class TestSpeed(TestTorque):
    settings = "speed", "rw4-12"


@pytest.mark.parametrize(
    ("model", "command", "mode"),
    [
        ("rw4-12", "torque", 0x12),
        ("rw4-12", "speed", 0x03),
        ("sinclair-2015", "torque", 0x16),
        ("sinclair-2015", "speed", 0x05),
    ],
)
def test_each_model_is_driven_by_its_own_numbers_either_way(stack, model, command, mode):
    """pathfinder FlightSoftware issue 357: negative commands gave the wrong output."""
    rig = Wheels(stack, nsp_bench(command, model)).arm()
    rig.push(-0.002, 0.5)
    assert [device.mode for device in rig.devices] == [mode] * 4
    assert list(rig.speeds_rad_s[:4]) == pytest.approx([-20] * 4, rel=0.15)
    assert [device.collisions for device in rig.devices] == [0] * 4


@pytest.mark.parametrize(
    ("bench", "rate_hz", "words"),
    [
        (nsp_bench(model="rw4"), 50, "did you mean 'rw4-12'"),
        (nsp_bench(node=0x11), 50, "the host's own address"),
        (nsp_bench(node=5), 50, "duplicate node id 5"),
        (nsp_bench(), 100, "115200 is too slow"),
        (nsp_bench(baud=57600), 50, "57600 is too slow"),
    ],
)
def test_a_bench_that_cannot_work_is_refused(bench, rate_hz, words):
    with pytest.raises(BadKeyError, match=words):
        wire_up(parse_bench(bench), rate_hz)


def test_the_model_must_be_named_and_the_lack_of_a_watchdog_accepted():
    data = nsp_bench()
    bench = parse_bench({**data, "safety": {}})
    with pytest.raises(BadKeyError, match="accept_no_watchdog"):
        require_watchdogs(bench, wire_up(bench, 50))
    del data["wheels"][0]["device"]["model"]
    with pytest.raises(BadKeyError, match="'model' is missing"):
        wire_up(parse_bench(data), 50)


def test_the_wrong_model_never_arms(stack):
    rig = Wheels(stack, nsp_bench("speed", "sinclair-2015"), host=nsp_bench("speed"))
    rig.run(1.0, lambda wheel: wheel.arm())
    assert not any(rig.driven)
    assert all("check `model`" in wheel.waiting_for() for wheel in rig.wheels)


def test_a_wheel_that_names_another_model_is_neither_started_nor_armed(stack):
    rig = Wheels(stack, nsp_bench(), host=nsp_bench(model="sinclair-2015"))
    requests = []
    rig.devices[0]._execute = lambda it, now_s, obey=rig.devices[0]._execute: (
        requests.append(it.command) or obey(it, now_s)
    )
    rig.run(1.0, lambda wheel: wheel.arm())
    assert set(requests) == {nsp.PING, nsp.READ_FILE}
    assert "says that it is the model rw4-12" in rig.wheels[0].waiting_for()
    assert "unconfirmed" in rig.wheels[0].describe().settings[0]


def test_four_wheels_get_every_torque_and_fresh_speeds_at_50_hz(stack):
    rig = Wheels(stack, nsp_bench()).arm()
    for tick in range(50):
        rig.push(tick * 1e-5, 0.02)
        before_nm = max(tick - 1, 0) * 1e-5
        assert [device.value for device in rig.devices] == pytest.approx([before_nm] * 4)
        assert all(rig.clock() - sample.time_s < 0.045 for sample in rig.samples)
    assert [device.collisions for device in rig.devices] == [0] * 4
    assert [wheel.describe().bad_frames for wheel in rig.wheels] == [0] * 4
    assert "emulated rw4-12" in rig.wheels[0].describe().identity
    assert rig.wheels[0].describe().settings == ("driven as model rw4-12",)


def test_the_emulator_catches_a_host_that_talks_over_a_reply(stack):
    rig = Wheels(stack, nsp_bench())
    link, heard = rig.links[0], rig.links[0].listen()
    link.send(nsp.encode(nsp.ping(0x20)) + nsp.encode(nsp.unpolled(nsp.ping(0x21))))
    rig.run(0.02)
    assert rig.devices[0].collisions == 1
    assert heard
    assert nsp.Parser().feed(b"".join(data for _, data in heard)) == []


def test_it_would_catch_this_driver_if_it_did_not_wait(stack, monkeypatch):
    rig = Wheels(stack, nsp_bench()).arm()
    monkeypatch.setattr(nsp_line, "_LATENCY_S", -1.0)
    rig.push(0.001, 0.2)
    assert sum(device.collisions for device in rig.devices) > 0


def test_a_dead_wheel_does_not_starve_the_others(stack):
    rig = Wheels(stack, nsp_bench(), faults=[{"at_s": 0.3, "device": "rw2", "kind": "unplugged"}])
    rig.arm().push(0.0, 1.0)
    ticks = rig.push(0.001, 1.0)
    rates_hz = [len({tick[index].time_s for tick in ticks}) for index in range(4)]
    assert rates_hz[1] == 1
    assert min(rates_hz[0], *rates_hz[2:]) > 30
    assert "no speed from node 33" in rig.wheels[1].waiting_for()


def test_an_adapters_echo_is_neither_a_reply_nor_a_bad_frame(stack, monkeypatch):
    rig = Wheels(stack, nsp_bench())
    line = rig.emulator.lines["rs485"]
    receive = line.receive

    def echoing():
        items = receive()
        line.write(b"".join(items))
        return items

    monkeypatch.setattr(line, "receive", echoing)
    rig.arm().push(0.002, 0.5)
    assert rig.samples[0].speed_rad_s == pytest.approx(20, rel=0.15)
    assert [device.collisions for device in rig.devices] == [0] * 4
    told = rig.wheels[0].describe()
    assert (told.bad_frames, "echoes" in told.settings[-1]) == (0, True)


def test_a_restart_is_a_fault_and_the_wheel_is_not_driven_again(stack):
    rig = Wheels(stack, nsp_bench()).arm()
    rig.devices[0].restart()
    rig.push(0.001, 1.0)
    assert "restarted" in rig.samples[0].fault
    assert (rig.samples[0].valid, rig.samples[0].armed) == (True, False)
    assert rig.driven == [False, True, True, True]


def test_a_wheel_that_drops_out_is_a_fault_that_lasts(stack):
    error = {"at_s": 0.3, "device": "rw1", "kind": "error", "duration_s": 0.4}
    rig = Wheels(stack, nsp_bench(), faults=[error]).arm()
    rig.push(0.001, 1.0)
    assert rig.samples[0].fault == "left torque mode, for mode 0x00"
    assert rig.driven == [False, True, True, True]


def test_a_deaf_wheel_is_not_called_idle(stack):
    rig = Wheels(stack, nsp_bench(), faults=[{"at_s": 0.3, "device": "rw1", "kind": "deaf"}])
    rig.arm().push(0.001, 0.4)
    rig.run(0.3, lambda wheel: wheel.idle())
    assert [sample.armed for sample in rig.samples] == [True, False, False, False]
    assert "already in mode 0x12" in rig.wheels[0].waiting_for()


def test_a_wheel_that_will_not_give_its_mode_is_known_by_its_acknowledgements(stack, monkeypatch):
    obey, asking = NspEmulator._execute, (nsp.READ_FILE, b"\0")
    monkeypatch.setattr(
        NspEmulator,
        "_execute",
        lambda self, it, now_s: None if (it.command, it.data) == asking else obey(self, it, now_s),
    )
    rig = Wheels(stack, nsp_bench(), faults=[{"at_s": 0.3, "device": "rw1", "kind": "error"}])
    assert all(rig.arm().driven)
    rig.push(0.001, 0.8)
    assert [sample.fault for sample in rig.samples] == ["refused a command", "", "", ""]
    assert (rig.take_over(), any(rig.driven)) == ([], False)


def ignore_reads_in_the_bootloader(monkeypatch):
    serve = NspEmulator._serve

    def quietly(self, request, now_s):
        if request.command != nsp.READ_FILE or now_s > self._running_from_s:
            serve(self, request, now_s)

    monkeypatch.setattr(NspEmulator, "_serve", quietly)


def test_a_bootloader_that_ignores_reads_is_started(stack, monkeypatch):
    ignore_reads_in_the_bootloader(monkeypatch)
    assert all(Wheels(stack, nsp_bench()).arm().driven)


def test_the_supervisor_idles_every_wheel_on_the_line(stack):
    rig = Wheels(stack, nsp_bench()).arm()
    rig.push(0.001, 0.1)
    assert all(rig.driven)
    assert (rig.take_over(), any(rig.driven)) == ([], False)


def test_closing_the_link_first_sends_the_idles_that_a_reply_holds_up(stack, monkeypatch):
    rig = Wheels(stack, nsp_bench()).arm()
    rig.links[0].pump()
    for wheel in rig.wheels:
        wheel.idle()
    rig.emulator.step()
    assert all(rig.driven)
    monkeypatch.setattr("time.sleep", lambda s: (rig.clock.sleep(s), rig.emulator.step()))
    rig.close()
    rig.emulator.step()
    assert not any(rig.driven)


def test_a_speed_is_dated_by_its_request_however_late_the_adapter_hands_it_over():
    """An FTDI adapter can hold a reply back for 16 ms."""
    wheel, link = asked_for_its_speed()
    asked_s = link.clock()
    link.clock.sleep(0.018)
    link.arrive(nsp.encode(nsp.Packet(0x11, 0x20, 0xA7, struct.pack("<Bf", 0x15, 100))))
    assert asked_s < wheel.read().time_s < asked_s + 0.002


@pytest.mark.parametrize("model", nsp.PROFILES)
def test_a_check_compares_the_inertia_that_the_wheel_is_set_to_with_the_benchs(stack, model):
    rig = Wheels(stack, nsp_bench(model=model))
    rig.devices[1].inertia_kg_m2 *= 1.05
    rig.devices[2].inertia_kg_m2 *= 2
    rig.devices[3].inertia_kg_m2 = math.nan
    for _ in range(2):  # as `hil check` asks
        rig.run(0.5)
        told = [wheel.describe() for wheel in rig.wheels]
    assert [len(each.problems) for each in told] == [0, 0, 1, 1]
    assert f"{rig.devices[2].inertia_kg_m2:.3g} kg m2" in told[2].problems[0]
    assert f"set to an inertia of {rig.devices[0].inertia_kg_m2:.3g} kg m2" in told[0].settings
    assert not any(wheel.waiting_for() for wheel in rig.wheels)


def test_a_wheel_that_refuses_to_give_its_inertia_has_not_restarted(stack, monkeypatch):
    obey, asking = NspEmulator._execute, (nsp.READ_FILE, b"\x28")
    monkeypatch.setattr(
        NspEmulator,
        "_execute",
        lambda self, it, now_s: None if (it.command, it.data) == asking else obey(self, it, now_s),
    )
    rig = Wheels(stack, nsp_bench()).arm()
    rig.wheels[0].describe()
    assert all(tick[0].valid and not tick[0].fault for tick in rig.push(0.001, 0.2))
    assert rig.wheels[0].describe().problems == ()


def test_a_wheel_that_restarts_into_a_silent_bootloader_is_left_there(stack, monkeypatch):
    """Once started, it would obey the next command as if nothing had happened."""
    ignore_reads_in_the_bootloader(monkeypatch)
    rig = Wheels(stack, nsp_bench()).arm()
    rig.devices[0].restart()
    rig.push(0.001, 2.0)
    assert "no speed from node 32" in rig.wheels[0].waiting_for()
    assert rig.driven == [False, True, True, True]


@pytest.mark.parametrize("command", ["torque", "speed"])
def test_a_check_says_that_its_speed_loop_has_no_torque_limit(stack, command):
    settings = Wheels(stack, nsp_bench(command)).wheels[0].describe().settings
    assert ("more than max_torque_nm = 0.004" in settings[-1]) == (command == "speed")


def test_the_bundled_bench_keeps_to_its_sources_figures():
    """rxnReflect's safe speed, and its sweep: rad/s2 at 20 to 80 mN m, each way."""
    torques_nm = np.array([0.02, 0.04, 0.06, 0.08])
    up, down = [0.8925, 1.8073, 2.7498, 3.6946], [0.9726, 1.8866, 2.8437, 3.7754]
    inertia_kg_m2, dead_band_nm = np.polyfit(np.mean([up, down], axis=0), torques_nm, 1)
    for wheel in load_bench("flight-wheels")[0].wheels:
        assert wheel.max_speed_rpm == 5252
        assert wheel.inertia_kg_m2 == pytest.approx(inertia_kg_m2, rel=0.03)
        assert wheel.coulomb_friction_nm == pytest.approx(dead_band_nm, abs=1e-4)


def asked_for_its_speed():
    """On a link that gives no turn at each pump."""
    link, wire = ScriptedLink(), wire_up(parse_bench(nsp_bench()), 50)[0]
    wheel = wire.connect(link, link.clock)
    wheel.read()
    link.arrive(nsp.encode(nsp.reply_to(nsp.ping(0x20), b"wheel")))
    wheel.read()
    assert link.sent[-1] == nsp.encode(nsp.read_file(0x20, 0x15))
    return wheel, link


@pytest.mark.parametrize(
    ("changes", "taken"),
    [
        ({}, True),
        ({"source": 0x21}, False),
        ({"destination": 0x12}, False),
        ({"control": 0xA8}, False),
        ({"control": 0x87}, False),
        ({"data": struct.pack("<Bf", 0x16, 100)}, False),
        ({"data": struct.pack("<Bfx", 0x15, 100)}, False),
        ({"data": struct.pack("<Bf", 0x15, math.inf)}, False),
    ],
)
def test_only_the_reply_that_was_asked_for_is_a_speed(changes, taken):
    """rxnReflect takes a reply from any address."""
    wheel, link = asked_for_its_speed()
    right = nsp.Packet(0x11, 0x20, 0xA7, struct.pack("<Bf", 0x15, 100))
    link.arrive(nsp.encode(right._replace(**changes)))
    speed_rad_s = wheel.read().speed_rad_s
    assert speed_rad_s == 100 if taken else math.isnan(speed_rad_s)


def test_commands_are_clamped_and_need_arming(stack):
    rig = Wheels(stack, nsp_bench())
    rig.push(0.001, 0.5)
    assert not any(rig.driven)
    rig.arm().push(-5.0, 0.1)
    assert rig.devices[0].value == pytest.approx(-0.004)
    with pytest.raises(
        DeviceError, match="takes no speed commands"
    ):  # it would be taken as a torque
        rig.wheels[0].set_speed(100)
