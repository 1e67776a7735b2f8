"""The VN-100's set-up and its errors. What it shares with the Sagitta is in test_sensors.py."""

import struct

import pytest

from firmware_iface import vectornav as vn
from hil.errors import DeviceError
from tests.sensor_benches import harness, own_attitude_bench, take_settings
from tests.support import bench_data
from tests.wire import scripted


def gyro(time_s):
    fields = {
        vn.UPTIME_NS: struct.pack("<Q", round(time_s * 1e9)),
        vn.RAW_ACCEL: bytes(12),
        vn.RAW_GYRO: bytes(12),
        vn.QUATERNION: bytes(16),
    }
    return vn.encode_binary(vn.Binary(fields))


def error(code):
    return b"$VNERR,%s*XX\r\n" % code.encode()


def streaming(rate_hz=200):
    imu, link = scripted("imu", bench_data({"imu": {"rate_hz": rate_hz}}))
    take_settings(imu, link)
    link.arrive(gyro(5))
    return imu, link, imu.read()


def test_the_set_up_is_as_the_vendors_library_writes_it_and_the_window_is_allowed_for():
    _, link, (sample,) = streaming(100)
    assert [request.partition(b"*")[0] for request in link.sent] == [
        b"$VNWRG,06,0",
        b"$VNWRG,76,0,1,00",
        b"$VNWRG,77,0,1,00",
        b"$VNWRG,85,0,4,8,4,0,0,3,3,3,0",
        b"$VNWRG,75,1,8,15,0001,000C,0004",
    ]
    assert link.clock() - sample.time_s == pytest.approx(0.004375)


@pytest.mark.parametrize(("rate_hz", "window"), [(100, 8), (400, 2), (10, 80)])
def test_every_sample_at_800_hz_is_averaged_into_one_output(stack, rate_hz, window):
    rig = harness(stack, bench_data({"imu": {"rate_hz": rate_hz}}), "imu")
    rig.come_up()
    assert rig.emulator.devices["imu"].settings.gyro_window == window


def test_outputs_that_were_left_on_are_turned_off(stack):
    rig = harness(stack, bench_data(), "imu")
    chunks = rig.link.listen()

    def outputs():
        chunks.clear()
        rig.wait(0.1)
        rig.link.pump()
        messages = vn.Parser().feed(b"".join(data for _, data in chunks))
        return {tuple(m.fields) for m in messages if isinstance(m, vn.Binary)}

    rig.link.send(b"$VNWRG,76,1,4,01,0008*XX\r\n$VNWRG,77,1,4,01,0020*XX\r\n")
    assert outputs() == {((0, 3),), ((0, 5),)}
    rig.come_up()
    assert outputs() == {(vn.UPTIME_NS, vn.RAW_ACCEL, vn.RAW_GYRO, vn.QUATERNION)}


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        ("08", "error 08 (invalid register) for register 6; update its firmware"),
        ("0C", "too low for rate_hz"),
        ("07", "refuses its settings: error 07 (invalid parameter)"),
        ("5A", "refuses its settings: error 5A"),
        ("0A", "error 0A (watchdog reset)"),
    ],
)
def test_an_error_in_the_set_up_is_named_until_the_set_up_succeeds(code, advice):
    imu, link = scripted("imu")
    imu.read()
    link.arrive(error(code))
    assert (imu.read(), advice in imu.waiting_for()) == ([], True)
    link.clock.sleep(0.6)
    take_settings(imu, link)
    assert "check serial_port" in imu.waiting_for()
    assert imu.describe().problems == ()


def test_a_unit_that_refuses_the_window_gives_no_rate():
    imu, link = scripted("imu")
    for _ in range(8):
        imu.read()
        link.arrive(error("07") if b"VNWRG,85" in link.sent[-1] else link.sent[-1], gyro(5))
    assert imu.read() == []
    assert "register 85" in imu.waiting_for()


def test_an_overflow_while_it_streams_is_a_problem_and_a_garbled_error_is_none():
    imu, link, _ = streaming()
    link.arrive(error("no"), b"$VNERR*XX\r\n", error("0B"), gyro(5.005))
    assert len(imu.read()) == 1
    (problem,) = imu.describe().problems
    assert "error 0B (output overflow); raise its baud rate" in problem


@pytest.mark.parametrize(("code", "name"), [(1, "hard fault"), (10, "watchdog reset")])
def test_a_crash_is_a_fault_by_name_and_both_outputs_come_back(make_loop, code, name):
    loop = make_loop(own_attitude_bench("vectornav"))
    loop.come_up()
    loop.devices["imu"].restart(loop.clock(), code)
    with pytest.raises(DeviceError, match=name):
        loop.tick()
    assert name in loop.imu.waiting_for()
    loop.come_up()
    loop.rates.clear()
    loop.fixes.clear()
    loop.run(0.5)
    assert (len(loop.rates), len(loop.fixes)) == (100, 5)


def test_a_unit_that_restarts_into_a_saved_output_is_not_believed_until_it_is_set_up():
    imu, link, _ = streaming()
    first = link.sent.copy()
    link.arrive(gyro(0.3), gyro(0.305))
    assert imu.read() == []
    take_settings(imu, link)
    link.arrive(gyro(0.4))
    assert (len(imu.read()), link.sent) == (1, first * 2)
    assert "restarted" in imu.describe().problems[0]
