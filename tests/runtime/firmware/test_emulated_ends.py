"""The emulator on real ports, and what it knows of the wheels' commands, on a fake clock."""

import contextlib
import math
import os
import termios
import tomllib
import tty
import uuid

import can
import pytest
from hil.bundled.drivers.emulator.server import Emulator
from hil.bundled.drivers.links.can_link import PythonCanLink

from hil.config.bench import parse_bench
from hil.config.faults import Fault
from hil.config.scenario import Initial
from hil.config.setup import bundled
from hil.config.wiring import wire_up
from hil.errors import DeviceError
from hil.runtime.real_ports import real_ports
from hil.testing.harness import Harness
from tests.can_wheels import dbc_wheels, moteuses
from tests.runtime.firmware.flights import BENCH, scenario
from tests.support import FakeClock, bench_data, make_setup, merged


@pytest.fixture
def stack():
    with contextlib.ExitStack() as made:
        yield made


class Cable:
    """A pty whose far end the test holds, as a board would a serial cable's."""

    def __init__(self, stack):
        self.fd, near = os.openpty()
        tty.setraw(near)
        os.set_blocking(self.fd, False)
        self.port, self._held = os.ttyname(near), stack.enter_context(contextlib.ExitStack())
        self._held.callback(os.close, near)
        self._held.callback(os.close, self.fd)

    def read(self):
        data = b""
        with contextlib.suppress(BlockingIOError):
            while True:
                data += os.read(self.fd, 65536)
        return data

    def pull_out(self):
        self._held.close()


class Served:
    def __init__(self, stack, *links, changes=None, bench=BENCH):
        self.setup, self.clock = make_setup(scenario(changes), bench), FakeClock(1000.0)
        self.ports = real_ports(self.setup, links)
        self.emulator = Emulator(self.setup.bench, self.setup.scenario, self.clock, self.ports)
        stack.callback(self.emulator.close)

    def run(self, seconds, each=lambda: None):
        for _ in range(round(seconds / 0.01)):
            self.clock.sleep(0.01)
            self.emulator.step()
            each()


def test_a_serial_port_carries_a_device_at_the_benchs_baud_with_its_faults(stack):
    cable, silence = Cable(stack), {"at_s": 0, "device": "imu", "kind": "silent"}
    served = Served(stack, f"imu={cable.port}", changes={"faults": [silence]})
    assert termios.tcgetattr(cable.fd)[5] == termios.B921600
    os.write(cable.fd, b"$VNRRG,01*XX\r\n")
    heard = []
    served.run(0.3, lambda: heard.append(cable.read()))
    assert b"$VNRRG,01,VN-100" in b"".join(heard)
    served.emulator.simulation.wheels[0].arm()
    served.run(0.1, cable.read)
    served.run(0.3)
    assert cable.read() == b""


def test_other_links_stay_on_ptys_and_the_served_bench_names_no_real_port(stack):
    links = Served(stack, f"imu={Cable(stack).port}", "can0=virtual:bus").emulator.links
    assert os.path.realpath(links["tracker"].port).startswith("/dev/pts/")
    assert not any(map(os.path.exists, (links["imu"].port, links["can0"].channel)))


def test_a_board_that_is_not_reading_holds_nothing_up_but_a_lost_port_is_an_error(stack):
    served = Served(stack, f"imu={(cable := Cable(stack)).port}")
    for _ in range(200):
        served.emulator.lines["imu"].write(bytes(1000))
    served.run(0.1)
    assert 0 < len(cable.read()) < 200_000
    cable.pull_out()
    with pytest.raises(DeviceError, match=r"--link imu: .*unplugged"):
        served.run(0.1)


def test_a_port_that_cannot_be_opened_is_named_and_leaves_the_others_closed(stack, tmp_path):
    cable = Cable(stack)
    with pytest.raises(DeviceError, match=r"--link tracker: cannot open .*no such port"):
        Served(stack, f"imu={cable.port}", f"tracker={tmp_path}/none")
    Served(stack, f"imu={cable.port}")


def test_our_drivers_turn_a_wheel_over_a_can_interface(stack):
    served = Served(stack, f"can0=virtual:{uuid.uuid4().hex}")
    link = stack.enter_context(
        contextlib.closing(PythonCanLink(served.ports["can0"], served.clock))
    )
    wheel = wire_up(served.setup.bench, 100)[2].connect(link, served.clock)

    def drive():
        link.pump()
        wheel.set_torque(0.002) if wheel.read().armed else wheel.arm()

    served.run(1.5, drive)
    speeds_rad_s = served.emulator.truth.wheel_speed_rad_s
    assert speeds_rad_s[2] > 10
    assert wheel.read().speed_rad_s == pytest.approx(speeds_rad_s[2], rel=0.1)


def test_a_bus_with_no_other_node_yet_loses_frames_and_then_works(stack, monkeypatch):
    served = Served(stack, f"can0=virtual:{(channel := uuid.uuid4().hex)}")
    board = stack.enter_context(can.Bus(channel, "virtual"))

    def full(*_):
        raise can.CanOperationError("no buffer space", 105)

    with monkeypatch.context() as unacknowledged:
        unacknowledged.setattr(type(board), "send", full)
        served.run(1)
    assert board.recv(0) is None
    served.run(0.1)
    assert board.recv(0)


def test_an_slcan_adapter_is_set_to_the_benchs_bitrate(stack):
    quick = {"links": {"can0": {"interface": "slcan", "options": {"sleep_after_open": 0}}}}
    served = Served(stack, f"can0=slcan:{(cable := Cable(stack)).port}", bench=merged(BENCH, quick))
    heard = []
    os.write(cable.fd, b"t067408000000\r")  # node 3, closed loop
    served.run(0.3, lambda: heard.append(cable.read()))
    assert all(line in b"".join(heard) for line in (b"S8\r", b"O\r", b"t0618"))
    assert [wheel.read().armed for wheel in served.emulator.simulation.wheels] == [0, 0, 1]


def wheels_of(**device):
    data = bench_data()
    for node, wheel in enumerate(data["wheels"], 1):
        wheel["device"] = {"link": "can0", "node": node, **device}
    return data


@pytest.mark.parametrize(
    "bench",
    [
        pytest.param(bench_data, id="odrive"),
        pytest.param(moteuses, id="moteus"),
        pytest.param(dbc_wheels, id="dbc"),
        pytest.param(lambda: wheels_of(driver="openlink"), id="openlink"),
        pytest.param(lambda: load("vesc-table"), id="vesc"),
        pytest.param(lambda: load("flight-wheels"), id="nsp"),
    ],
)
def test_only_a_command_to_a_wheel_counts_as_one(stack, bench):
    bench = bench()
    rig = Harness(stack, parse_bench(bench), bench["wheels"][0]["name"], Initial(), ())
    rig.come_up()
    assert rig.emulator.commanded_s == -math.inf
    rig.arm()
    rig.push(0.001, 0.5)
    assert rig.now_s - rig.emulator.commanded_s < 0.1
    rig.run(0.6)  # the driver still asks for readings
    assert rig.now_s - rig.emulator.commanded_s > 0.5


def load(name):
    return tomllib.loads(bundled("bench")[name].read_text())


def test_a_labs_emulator_that_does_not_say_is_judged_by_its_link(stack):
    rig = Harness(stack, parse_bench(bench_data()), "rw1", Initial(), ())
    rig.arm()
    rig.emulator.devices = dict.fromkeys(rig.emulator.devices, Mute())
    rig.push(0.001, 0.5)
    assert rig.now_s - rig.emulator.commanded_s < 0.1
    rig.wait(0.6)
    assert rig.now_s - rig.emulator.commanded_s > 0.5


class Mute:
    def step(self, now_s):
        pass


@pytest.mark.parametrize(
    ("device", "kind", "excused"), [("can0", "bus-off", 1), ("rw1", "error", 0)]
)
def test_silence_is_not_the_firmwares_while_faults_keep_it_from_every_wheel(
    stack, device, kind, excused
):
    rig = Harness(stack, parse_bench(bench_data()), "rw1", Initial(), [Fault(1, device, kind)])
    rig.arm()
    rig.wait(2)
    assert (rig.now_s - rig.emulator.commanded_s < 0.1) == excused
