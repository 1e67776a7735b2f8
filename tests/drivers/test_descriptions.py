import pytest
from hil.bundled.drivers.links import serial_link
from hil.bundled.drivers.links.can_link import PythonCanLink
from hil.bundled.drivers.timing import Every

from firmware_iface import odrive
from hil.config.bench import CanSpec, SerialSpec
from tests.support import FakeClock
from tests.wire import odrives


@pytest.mark.parametrize("timer_ms", [1, 16])
@pytest.mark.parametrize("kind", ["serial", "slcan"])
def test_a_slow_latency_timer_is_found_through_any_name(
    kind, timer_ms, far_end, stack, tmp_path, monkeypatch
):
    """Xsens ROS issue 53: an adapter delivered in bursts 16 ms apart."""
    timer = tmp_path / far_end.port.rpartition("/")[2] / "device/latency_timer"
    timer.parent.mkdir(parents=True)
    timer.write_text(f"{timer_ms}\n")
    (alias := tmp_path / "by-id").symlink_to(far_end.port)
    monkeypatch.setattr(serial_link, "_TERMINALS", tmp_path)
    if kind == "serial":
        link = serial_link.PySerialLink(SerialSpec(str(alias), 115200), FakeClock())
    else:
        link = PythonCanLink(
            CanSpec(kind, str(alias), 500000, {"sleep_after_open": 0}), FakeClock()
        )
    stack.callback(link.close)
    found = link.describe()
    assert f"latency timer {timer_ms} ms" in found.settings
    assert [f"sudo tee {timer}" in text for text in found.problems] == [True] * (timer_ms > 1)


def test_a_drive_that_must_be_polled_says_so_and_polls_do_not_feed_its_watchdog(make_loop):
    """moteus issue 29: a torque lasts only while it is repeated."""
    loop = make_loop(odrives(firmware="0.5", watchdog_s=0.1))
    loop.devices["rw1"]._encoder = Every(1e9)
    loop.arm()
    loop.run(0.5, [0.001] * 4)
    assert [bool(wheel.describe().problems) for wheel in loop.wheels] == [True, False, False, False]
    assert loop.clock() - loop.speeds[0].time_s < 0.05
    assert loop.speeds[0].armed
    loop.run(0.3)
    assert loop.devices["rw1"].state == odrive.IDLE
