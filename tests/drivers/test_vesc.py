import pytest

from firmware_iface import vesc
from hil.config.bench import parse_bench
from hil.config.wiring import wire_up
from hil.errors import BadKeyError
from hil.ports import CanFrame
from hil.testing.contract import WheelContract
from hil.units import RPM
from tests.drivers.wheel_rigs import Wheels, vesc_bench
from tests.wire import scripted

EITHER = pytest.mark.parametrize("kind", ["can", "uart"])


class TestCanTorque(WheelContract):
    device, settings = "rw2", ("can", "torque")

    @pytest.fixture
    def loaded(self):
        return parse_bench(vesc_bench(*self.settings))


class TestCanSpeed(TestCanTorque):
    settings = "can", "speed"


class TestUartTorque(TestCanTorque):
    settings = "uart", "torque"


class TestUartSpeed(TestCanTorque):
    settings = "uart", "speed"


def clashing():
    bench = vesc_bench()
    bench["wheels"][1]["device"]["node"] = 23 + 128
    return bench


@pytest.mark.parametrize(
    ("bench", "rate_hz", "words"),
    [
        (vesc_bench(node=255), 50, "node"),
        (vesc_bench(reply_node=23), 50, "must differ from node"),
        (clashing(), 50, "rw1"),
        (vesc_bench(watchdog_s=0.03), 50, "shorter than 2 ticks"),
        (vesc_bench(torque_constant_nm_a=0.1), 50, "no torque under 0.05 A"),
        (vesc_bench(torque_constant_nm_a=1e-6), 50, "4000 A"),
        (vesc_bench(command="speed", min_speed_erpm=900), 50, "gives no torque under 129 rpm"),
        (vesc_bench(), 100, "500000 is too slow"),
        (vesc_bench("uart"), 200, "115200 is too slow"),
        (vesc_bench("uart", link="u0"), 50, "cannot share a link"),
    ],
)
def test_a_bench_that_cannot_work_is_refused(bench, rate_hz, words):
    with pytest.raises(BadKeyError, match=words):
        wire_up(parse_bench(bench), rate_hz)


def test_a_speed_that_no_drive_could_be_sent_is_refused():
    bench = vesc_bench()
    bench["wheels"][0]["max_speed_rpm"] = 1e6
    with pytest.raises(BadKeyError, match="a million erpm"):
        wire_up(parse_bench(bench), 50)


def answering(packet):
    wheel, link = scripted("rw1", vesc_bench("uart"))
    link.arrive(vesc.encode(packet), vesc.encode(vesc.pack_timeout(vesc.Timeout(1.0, 0.0))))
    return wheel, link


@pytest.mark.parametrize("extra", [0, 1, 17, 300])
def test_longer_replies_from_newer_firmware_are_read(extra):
    """PyVESC issue 17: a fixed length broke when firmware sent more."""
    packet = vesc.pack_values(vesc.ASK_VALUES, vesc.Values(0.0, -7000))
    sample = answering(packet + b"\x03" * extra)[0].read()
    assert (sample.valid, sample.speed_rad_s) == (True, pytest.approx(-1000 * RPM))


@pytest.mark.parametrize("size", [56, 73])
def test_an_older_layout_is_named_and_not_read(size):
    """PyVESC issue 10: with another layout, readings were silently wrong."""
    wheel, link = answering(vesc.ASK_VALUES.ljust(size, b"\1"))
    link.arrive(vesc.encode(b"\x00\x05\x02"))
    assert not wheel.read().valid
    assert wheel.waiting_for() == "the VESC has firmware 5.02; 5.03 or newer is needed"


@pytest.mark.parametrize(("torque_nm", "current_ma"), [(-0.002, -500), (9.0, 1000)])
def test_torque_goes_through_the_torque_constant_once_armed(torque_nm, current_ma):
    wheel, link = answering(vesc.pack_values(vesc.ASK_VALUES, vesc.Values(0.0, 0)))
    wheel.set_torque(torque_nm)
    assert link.sent == []
    wheel.read()
    wheel.arm()
    wheel.set_torque(torque_nm)
    assert link.sent[-1] == vesc.encode(vesc.pack_setting(vesc.SET_CURRENT, current_ma))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (vesc.Values(0.0, 0, fault=2), "under-voltage"),
        (vesc.Values(0.0, 0, killed=True), "kill switch"),
        (vesc.Values(0.5, 0), "already driving a current"),
    ],
)
def test_a_drive_that_is_not_fit_is_not_armed(values, words):
    wheel, link = answering(vesc.pack_values(vesc.ASK_VALUES, values))
    wheel.read()
    link.sent.clear()
    wheel.arm()
    wheel.set_torque(0.001)
    assert (link.sent, words in wheel.waiting_for()) == ([], True)


def test_it_is_not_armed_until_the_drive_shows_that_it_heard():
    unfed = vesc.pack_values(vesc.ASK_VALUES, vesc.Values(0.0, 0, timed_out=True))
    wheel, link = answering(unfed)
    wheel.read()
    wheel.arm()
    link.arrive(vesc.encode(unfed))
    assert not wheel.read().armed
    assert "receives commands" in wheel.waiting_for()


@pytest.mark.parametrize("torque_nm", [5e-5, -1.3e-4])
def test_a_torque_under_the_least_current_is_given_on_average(stack, torque_nm):
    rig = Wheels(stack, vesc_bench()).arm()
    rig.push(torque_nm, 1.0)
    assert rig.speeds_rad_s[0] == pytest.approx(torque_nm / 5e-5, rel=0.15)


@pytest.mark.parametrize("host", [vesc_bench(min_current_a=0), vesc_bench(command="speed")])
def test_the_emulator_does_nothing_under_the_factorys_least_current_and_speed(stack, host):
    rig = Wheels(stack, vesc_bench(), host)
    for device in rig.devices:
        device.limits = vesc.CurrentLimits(1.0, 1.0)
    rig.arm().push(1e-4, 0.5)
    assert rig.speeds_rad_s[0] == 0


@EITHER
def test_the_timeout_is_not_fed_by_polls_and_is_a_fault_that_lasts(stack, kind):
    rig = Wheels(stack, vesc_bench(kind)).arm()
    rig.run(0.9)
    assert all(sample.armed for sample in rig.samples)
    rig.run(0.2)
    rig.push(0.002, 0.1)
    assert {(s.armed, s.fault) for s in rig.samples} == {(False, "its command timeout ran out")}
    assert not any(rig.driven)


@EITHER
def test_a_fault_is_named_and_outlasts_the_drives_own_recovery(stack, kind):
    """yarp-devices issue 246: commands took effect again when a stop was released."""
    error = {"at_s": 0.2, "device": "rw1", "kind": "error", "duration_s": 0.1}
    rig = Wheels(stack, vesc_bench(kind), faults=[error]).arm()
    rig.devices[1].killed = True
    rig.push(0.001, 0.1)
    rig.devices[1].killed = False
    rig.push(0.001, 0.4)
    assert [s.fault for s in rig.samples] == ["gate driver fault", "its kill switch is on", "", ""]
    assert rig.driven == [sample.armed for sample in rig.samples] == [False, False, True, True]


def test_a_deaf_drive_is_not_called_idle(stack):
    rig = Wheels(stack, vesc_bench(), faults=[{"at_s": 0.2, "device": "rw1", "kind": "deaf"}])
    rig.arm().push(0.001, 0.3)
    rig.run(0.1, lambda wheel: wheel.idle())
    assert [sample.armed for sample in rig.samples] == [True, False, False, False]


def test_status_messages_stand_in_for_most_polls(stack, monkeypatch):
    rig, polls = Wheels(stack, vesc_bench()).arm(), []
    assert rig.wheels[0].describe().identity == "VESC, firmware 7.01 on board emulated"
    assert rig.wheels[0].describe().settings[-1] == "its speed is polled"
    rig.devices[0].sends_status = True
    send = rig.links[0].send
    monkeypatch.setattr(rig.links[0], "send", lambda frame: (polls.append(frame), send(frame)))
    ticks = rig.push(0.002, 1.0)
    assert len({tick[0].time_s for tick in ticks}) >= 49
    assert rig.samples[0].speed_rad_s == pytest.approx(40 * (1 - 0.067), rel=0.05)
    assert 8 <= sum(frame.can_id == 0x817 for frame in polls) <= 12
    assert rig.wheels[0].describe().settings[-1] == "it sends status messages"


def test_status_messages_alone_are_not_enough_and_short_ones_are_counted():
    wheel, link = scripted("rw1", {**vesc_bench(), "wheels": vesc_bench()["wheels"][:3]})
    link.arrive(CanFrame(0x917, bytes(8), True), CanFrame(0x917, bytes(7), True))
    assert (wheel.read().valid, wheel.describe().bad_frames) == (False, 1)


@EITHER
def test_the_supervisor_idles_every_drive(stack, kind):
    rig = Wheels(stack, vesc_bench(kind, watchdog_s=0)).arm()
    rig.push(0.001, 0.1)
    assert all(rig.driven)
    assert (rig.take_over(), any(rig.driven)) == ([], False)
