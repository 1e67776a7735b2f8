"""The bundled sketch as compiled firmware, behind Arduino's bootloaders, with the real driver."""

import contextlib
import math

import pytest
from hil.bundled.drivers.emulator import openlink as emulated
from hil.bundled.drivers.links.serial_link import PySerialLink

from firmware_iface import openlink as ol
from hil.config.bench import SerialSpec, parse_bench
from hil.config.wiring import wire_up
from tests.drivers.openlink.samples import single_axis
from tests.real_devices import avr
from tests.support import FakeClock
from tests.wire import FarEnd

pytestmark = pytest.mark.devices

SLICE_US, TICK_US = 1000, 10_000


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    avr.require_tools()
    flashes = {
        name: avr.build_flash(tmp_path_factory.mktemp(name), model)
        for name, model in avr.MODELS.items()
    }
    return avr.build_simulator(tmp_path_factory.mktemp("simavr")), flashes


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(params=avr.MODELS)
def model(request):
    return request.param


@pytest.fixture
def board(stack, built, model):
    simulator, flashes = built
    return avr.Arduino(stack, simulator, flashes[model], avr.MODELS[model])


class Host:
    """The drivers of the bench `single-axis`, on a port that was opened as the board was reset."""

    def __init__(self, stack, board):
        self._board, self._end, self.clock = board, FarEnd(), FakeClock(0.0)
        stack.callback(self._end.unplug)
        self._held = stack.enter_context(contextlib.ExitStack())
        self.connect()

    def connect(self):
        self._held.close()
        self._link = PySerialLink(SerialSpec(self._end.port, 115200), self.clock)
        self._held.callback(self._link.close)
        wires = wire_up(parse_bench(single_axis()), 1e6 / TICK_US)
        self.drivers = [wire.connect(self._link, self.clock) for wire in wires]
        self.wheel = self.drivers[0]
        self.speeds, self.rates, self.fixes = [], [], []

    def wait(self, duration_us):
        for left_us in range(duration_us, 0, -SLICE_US):
            step_us = min(left_us, SLICE_US)
            if sent := self._board.run(step_us, self._end.read()):
                self._end.write(sent)
            self.clock.sleep(step_us / 1e6)
            self._link.pump()

    def run(self, seconds, each=lambda: None):
        for _ in range(round(seconds * 1e6 / TICK_US)):
            self.wait(TICK_US)
            speed, rates, fixes = (driver.read() for driver in self.drivers)
            self.speeds.append(speed)
            self.rates += rates
            self.fixes += fixes
            each()
        return self.speeds[-1]

    def waiting_for(self):
        return [text for driver in self.drivers if (text := driver.waiting_for())]

    def come_up(self, within_s=1.7):
        until_s = self.clock() + within_s
        while self.waiting_for():
            assert self.clock() < until_s, self.waiting_for()
            self.run(0.01)

    def arm(self):
        assert self.run(0.05, self.wheel.arm).armed, self.wheel.waiting_for()

    def push(self, torque_nm, seconds):
        return self.run(seconds, lambda: self.wheel.set_torque(torque_nm))


@pytest.fixture
def host(stack, board):
    host = Host(stack, board)
    host.come_up()
    return host


def test_it_starts_names_itself_and_streams_whole_frames_at_its_rates(host, board):
    host.arm()
    host.speeds, host.rates, host.fixes = [], [], []
    host.push(0.0, 1.0)
    assert host.wheel.describe().identity == "openlink wheel 1, board 0x00000001, firmware 1"
    assert host.wheel.describe().bad_frames == 0
    assert len({sample.time_s for sample in host.speeds}) == pytest.approx(100, abs=1)
    assert (len(host.rates), len(host.fixes)) == pytest.approx((100, 10), abs=1)
    assert not any(sample.valid for sample in host.rates + host.fixes)  # left for a lab to write
    assert board.speed_rad_s == 0


@pytest.mark.parametrize("model", ["uno"])
def test_every_device_answers_wherever_the_hosts_tick_falls_in_the_boards(host):
    """Both run at 100 Hz, so an answer that meets a full buffer meets it at every try."""
    for _ in range(TICK_US // 500):
        host.wait(500)
        host.connect()
        host.come_up(within_s=0.3)


def test_torque_and_speed_have_the_right_sign_and_size_and_idling_coasts(host, board):
    for sign in (1, -1):
        board.speed_rad_s = sign * 100.0
        assert host.run(0.05).speed_rad_s == pytest.approx(sign * 100, rel=0.01)
        assert not board.enabled
        host.arm()
        for torque_nm in (0.01, -0.01):
            sample = host.push(torque_nm, 0.1)
            assert board.torque_nm == pytest.approx(torque_nm, abs=5e-4)
            assert sample.speed_rad_s == pytest.approx(board.speed_rad_s, rel=0.015)
        assert not host.run(0.03, host.wheel.idle).armed
        assert not board.enabled


def test_it_coasts_at_its_timeout_and_trips_on_overspeed(host, board):
    host.arm()
    host.push(0.01, 0.05)
    host.run(0.24)
    assert board.enabled
    host.run(0.02)
    assert not board.enabled
    assert host.push(0.01, 0.03).fault == "its command timeout expired"
    assert not board.enabled

    host.run(0.03, host.wheel.idle)
    host.run(0.02)
    host.arm()
    board.speed_rad_s = 360.0
    assert host.push(0.0, 0.05).fault == "its firmware reports fault 1"
    assert not board.enabled


@pytest.mark.parametrize("model", ["uno"])
def test_a_reset_in_a_run_turns_the_motor_off_and_is_a_fault(host, board):
    host.arm()
    host.push(0.01, 0.05)
    board.reset()
    enabled = []
    host.run(1.7, lambda: (host.wheel.set_torque(0.01), enabled.append(board.enabled)))
    assert not any(enabled)
    assert "restarted" in host.speeds[-1].fault


@pytest.mark.parametrize("model", ["mega"])
@pytest.mark.parametrize("talk_s", [math.inf, 0.1])
def test_the_emulators_bootloader_starts_the_firmware_when_a_megas_does(board, talk_s):
    hello, ours = ol.encode_serial(ol.Message(ol.HELLO, 1, (ol.VERSION,))), emulated.Bootloader()
    running = []
    for tick in range(600):
        now_s = tick * TICK_US / 1e6
        running.append(not ours.is_active(now_s))
        if talking := math.isclose(now_s, talk_s):
            ours.hear(now_s)
        if board.run(TICK_US, hello * talking):
            break
    else:
        pytest.fail("the firmware never started")
    assert sum(running) <= 3
    assert not ours.is_active(now_s + 0.03)
