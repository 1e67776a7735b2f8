"""The emulated devices' habits, seen by a host that speaks to them directly."""

import math
from pathlib import Path

import pytest
from hil.bundled.drivers.emulator.server import Emulator

from firmware_iface import odrive, sagitta
from firmware_iface import vectornav as vn
from firmware_iface.sagitta import Packet
from hil import plugins
from hil.errors import BadKeyError
from hil.ports import CanFrame
from hil.units import RPM
from tests.support import FakeClock, bench_data, make_setup
from tests.wire import odrives

TORQUE_MODE, ARM = (odrive.SET_MODE, 1, 1), (odrive.SET_STATE, odrive.CLOSED_LOOP)


class Host:
    """Has the links, and no drivers."""

    def __init__(self, loop):
        self.loop, self.drive = loop, loop.devices["rw1"]
        self.frames = loop.links["can0"].listen(range(0x20, 0x40), False)
        self.chunks = {name: loop.links[name].listen() for name in ("imu", "tracker")}
        self.parsers = {"imu": vn.Parser(), "tracker": sagitta.Parser()}
        self.run(0.01)

    def run(self, seconds):
        for _ in range(round(seconds / 0.01)):
            self.loop.exchange()

    def tell(self, *commands):
        for command, *values in commands:
            data = odrive.pack(command, *values) if values else b""
            self.loop.links["can0"].send(CanFrame(odrive.can_id(1, command), data))
        self.run(0.01)

    def ask(self, name, data=b"", seconds=0.01):
        self.loop.links[name].send(data)
        self.run(seconds)
        heard = b"".join(chunk for _, chunk in self.chunks[name])
        self.chunks[name].clear()
        return self.parsers[name].feed(heard)

    def said(self, command):
        return [frame.data for _, frame in self.frames if frame.can_id & 0x1F == command]

    @property
    def rpm(self):
        return self.loop.truth.wheel_speed_rad_s[0] / RPM


@pytest.fixture
def host(make_loop):
    return lambda *args, **kwargs: Host(make_loop(*args, **kwargs))


def test_a_drive_sends_its_cyclic_messages(host):
    host = host()
    host.frames.clear()
    host.run(1)
    assert len(host.said(odrive.HEARTBEAT)) == pytest.approx(10, abs=1)
    assert len(host.said(odrive.ENCODER)) == pytest.approx(100, abs=1)


def test_torque_needs_closed_loop_and_torque_mode_and_is_kept_through_idle(host):
    host = host()
    host.tell((odrive.SET_TORQUE, 0.001))
    host.tell(ARM)
    host.tell((odrive.SET_STATE, odrive.IDLE), TORQUE_MODE)
    host.run(0.1)
    assert host.rpm == 0
    host.tell(ARM)
    host.run(0.09)
    assert host.rpm == pytest.approx(0.001 * 0.1 / 5e-5 / RPM, rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_new_drive_stops_at_120_rpm(host, sign):
    host = host()
    host.tell(TORQUE_MODE, ARM, (odrive.SET_TORQUE, sign * 0.001))
    host.run(1.2)
    assert host.rpm == pytest.approx(sign * 120, abs=8)
    assert host.drive.state == odrive.CLOSED_LOOP


def test_the_current_limit_caps_torque_and_nan_is_ignored(host):
    host = host()
    host.tell(TORQUE_MODE, (odrive.SET_LIMITS, 100, 0.025), ARM, (odrive.SET_TORQUE, 0.004))
    host.tell((odrive.SET_TORQUE, math.nan), (odrive.SET_LIMITS, math.nan, math.nan))
    assert host.rpm == pytest.approx(0.001 * 0.02 / 5e-5 / RPM, rel=0.01)


@pytest.mark.parametrize(("firmware", "error"), [("0.5", "controller error"), ("0.6", "overspeed")])
def test_overspeed_disarms_until_it_is_cleared(host, firmware, error):
    host = host(odrives(firmware=firmware), {"initial": {"wheel_speeds_rpm": [150, 0, 0, 0]}})
    host.tell(TORQUE_MODE, ARM)
    host.tell((odrive.SET_LIMITS, 100, 10), ARM)
    host.run(0.1)
    assert odrive.decode_heartbeat(host.said(odrive.HEARTBEAT)[-1], firmware)[:2] == (1, (error,))
    host.tell((odrive.CLEAR_ERRORS,), ARM)
    assert host.drive.state == odrive.CLOSED_LOOP


@pytest.mark.parametrize(("firmware", "state"), [("0.5", odrive.CLOSED_LOOP), ("0.6", odrive.IDLE)])
def test_polls_feed_only_the_old_firmwares_watchdog(host, firmware, state):
    host = host(odrives(firmware=firmware, watchdog_s=0.05))
    host.tell(ARM)
    for _ in range(10):
        host.tell((odrive.ENCODER,))
    assert host.drive.state == state


@pytest.mark.parametrize(("firmware", "at_first"), [("0.5", 0), ("0.6", 1)])
def test_the_old_firmware_gives_no_version_and_no_speed_until_armed(host, firmware, at_first):
    host = host(odrives(firmware=firmware), {"initial": {"wheel_speeds_rpm": [60, 0, 0, 0]}})
    host.tell((odrive.VERSION,))
    assert len(host.said(odrive.VERSION)) == at_first
    for turns_s in (at_first, 1):
        speed = odrive.unpack(odrive.ENCODER, host.said(odrive.ENCODER)[-1])[1]
        assert speed == pytest.approx(turns_s)
        host.tell(ARM)


def test_a_drive_ignores_other_nodes_and_extended_frames(host):
    host, data = host(), odrive.pack(*ARM)
    host.loop.links["can0"].send(CanFrame(0x27, data, extended=True))
    host.loop.links["can0"].send(CanFrame(0x47, data))
    host.run(0.01)
    assert (host.drive.state, host.loop.devices["rw2"].state) == (odrive.IDLE, odrive.CLOSED_LOOP)


def test_nothing_passes_at_the_wrong_bitrate(host):
    host = host(links={"can0": {"bitrate": 250_000}})
    host.tell(ARM)
    host.run(0.2)
    assert (list(host.frames), host.drive.state) == ([], odrive.IDLE)


def test_a_closed_adapter_refuses_frames_and_unknown_commands(host):
    host = host()
    port = host.loop.links["can0"]._bus.serialPortOrig
    port.write(b"C\rt02780800000000000000\r?\r")
    host.loop.clock.sleep(0.2)
    host.loop.emulator.step()
    assert (port.read(100), host.drive.state) == (b"\r\a\a", odrive.IDLE)


def test_the_imu_starts_in_ascii_and_sends_what_it_is_asked_for(host):
    host = host()
    assert {message.words[0] for message in host.ask("imu", seconds=0.1)} == {"VNYMR"}
    host.ask("imu", b"$VNWRG,06,0*XX\r\n$VNWRG,75,1,8,04,0008*XX\r\n")
    assert [tuple(m.fields) for m in host.ask("imu", seconds=0.1)] == [(vn.RAW_GYRO,)] * 10


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (b"$VNRRG,01*XX", ("VNRRG", "01", "VN-100T-CR")),
        (b"$VNWRG,06,0*00", ("VNERR", "03")),
        (b"$VNWRG,99,0*XX", ("VNERR", "08")),
        (b"$VNWRG*XX", ("VNERR", "07")),
        (b"$VNWRG,75,1,0,04,0008*XX", ("VNERR", "07")),
        (b"$VNWRG,75,1,4,05,0008*XX", ("VNERR", "07")),
    ],
)
def test_the_imus_replies(host, request_, reply):
    messages = host().ask("imu", request_ + b"\r\n")
    assert [message.words for message in messages if message.words[0] != "VNYMR"] == [reply]


def test_the_tracker_must_boot_before_it_answers_and_be_subscribed_before_it_streams(host):
    host, subscribe = host(), sagitta.encode(sagitta.subscribe(24))
    assert host.ask("tracker", subscribe, 0.5) == []
    assert host.ask("tracker", sagitta.encode(sagitta.boot()._replace(address=0x22))) == []
    assert host.ask("tracker", sagitta.encode(sagitta.boot())) == [Packet(0x83, 1, b"\0")]
    assert host.ask("tracker", subscribe, 1) == []
    (polled,) = host.ask("tracker", sagitta.encode(Packet(sagitta.GET_TELEMETRY, 24)))
    assert sagitta.solution_in(polled).valid
    reply, *stream = host.ask("tracker", subscribe, 1)
    assert reply == Packet(0x80, 18, b"\0")
    assert [packet.kind for packet in stream] == [sagitta.SUBSCRIBED] * 5


def test_a_host_can_come_up_after_nobody_has_read_for_a_long_time(make_loop):
    loop = make_loop()
    loop.come_up()
    for _ in range(1000):
        loop.clock.sleep(0.01)
        loop.emulator.step()
    loop.connect()
    loop.arm()
    loop.run(0.5)
    assert loop.rates[-1].time_s == pytest.approx(loop.clock(), abs=0.006)
    assert loop.fixes[-1].time_s > loop.clock() - 0.31


def test_closing_leaves_no_port_behind():
    setup = make_setup(bench=bench_data({"links": {"can0": {"bitrate": 800_000}}}))
    emulator = Emulator(setup.bench, setup.scenario, FakeClock())
    port = Path(emulator.links["imu"].port)
    assert port.is_char_device()
    assert emulator.links["can0"].bitrate == 1_000_000  # the next that slcan has
    emulator.close()
    assert not port.parent.exists()


def test_a_driver_without_an_emulator_is_refused(monkeypatch):
    setup = make_setup()
    points = plugins._points

    def without_sagitta(group):
        return [p for p in points(group) if (group, p.name) != ("emulator", "sagitta")]

    monkeypatch.setattr(plugins, "_points", without_sagitta)
    with pytest.raises(BadKeyError, match=r"trackers\[0\].device.driver: has no emulator"):
        Emulator(setup.bench, setup.scenario, FakeClock())
