"""The VN-100 and Sagitta drivers, against scripted bytes and against the emulator."""

import math
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_iface import sagitta
from firmware_iface import vectornav as vn
from firmware_iface.sagitta import Packet
from hil.errors import BadKeyError
from tests.support import bench_data
from tests.wire import scripted

FIRST, LAST = b"$VNWRG,06,0*6C\r\n", b"$VNWRG,75,1,4,15,0001,000C,0004*03\r\n"
TAKEN = FIRST + b"$VNWRG,76*XX\r\n$VNWRG,77*XX\r\n$VNWRG,85*XX\r\n" + LAST
BOOT, SUBSCRIBE = sagitta.encode(sagitta.boot()), sagitta.encode(sagitta.subscribe(24))


def gyro(time_s, rate=(0.5, -0.25, 0.125), without=None):
    fields = {
        vn.UPTIME_NS: struct.pack("<Q", round(time_s * 1e9)),
        vn.RAW_ACCEL: struct.pack("<3f", 0, 0, -9.75),
        vn.RAW_GYRO: struct.pack("<3f", *rate),
        vn.QUATERNION: struct.pack("<4f", 0, 0, 0.6, 0.8),
    }
    fields.pop(without, None)
    return vn.encode_binary(vn.Binary(fields))


def solution(wxyz=(0.8, 0, 0, 0.6), valid=True, address=sagitta.ADDRESS):
    data = sagitta.pack_solution(sagitta.Solution(1, 2_000_000, wxyz, valid))
    return sagitta.encode(Packet(sagitta.SUBSCRIBED, sagitta.SOLUTION, data, address))


def error(code):
    return vn.encode_sentence(vn.Sentence(("VNERR", code)))


@pytest.mark.parametrize(
    ("name", "heard", "diagnosis"),
    [
        ("imu", [], "is silent"),
        ("imu", [b"\xf8\x78"], "baud rate (115200 when new)"),
        ("imu", [gyro(1)], "no valid reply"),
        ("imu", [FIRST], "does not finish"),
        ("imu", [error("0C")], "too low for rate_hz"),
        ("imu", [error("07")], "refuses its settings: error 07"),
        ("imu", [error("03"), TAKEN], "check serial_port"),
        ("imu", [TAKEN, gyro(1, without=vn.RAW_GYRO)], "sends no data"),
        ("imu", [TAKEN, gyro(1, without=vn.QUATERNION)], "sends no data"),
        ("tracker", [], "is silent"),
        ("tracker", [b"\xf8\x78"], "check the baud rate"),
        ("tracker", [SUBSCRIBE], "no valid reply"),
        ("tracker", [solution(address=0x22)], "and the address"),
        ("tracker", [sagitta.encode(Packet(0x83, 1, b"\0"))], "may not have booted"),
        ("tracker", [sagitta.encode(Packet(0x80, 18, b"\1"))], "does not take a subscription"),
        ("tracker", [sagitta.encode(Packet(0x80, 18, b"\0"))], "check its firmware"),
    ],
)
def test_a_sensor_that_is_not_ready_says_why(name, heard, diagnosis):
    sensor, link = scripted(name)
    link.arrive(*heard)
    assert sensor.read() == []
    assert diagnosis in sensor.waiting_for()


def test_the_imu_is_asked_again_until_it_streams():
    imu, link = scripted("imu")
    for wait_s in (0, 0.1, 0.5):
        link.clock.sleep(wait_s)
        imu.read()
    assert link.sent == [FIRST] * 2
    link.clock.sleep(1)
    link.arrive(TAKEN + gyro(5))
    (sample,) = imu.read()
    assert (sample.valid, sample.rate_rad_s) == (True, (0.5, -0.25, 0.125))
    assert (imu.waiting_for(), len(link.sent), link.sent[-1]) == ("", 6, LAST)


def test_a_rate_that_is_not_a_number_is_not_valid():
    imu, link = scripted("imu")
    link.arrive(TAKEN, gyro(1, (0, math.nan, 0)), gyro(2, (math.inf, -math.inf, 0)))
    assert [sample.valid for sample in imu.read()] == [False, False]


@pytest.mark.parametrize("burst", [2, 16])
def test_bursts_lose_no_samples_and_keep_their_spacing(burst):
    """vectornav issue 87 (samples in pairs) and Xsens ROS issue 53 (bursts overflow a queue)."""
    imu, link = scripted("imu")
    link.arrive(TAKEN)
    for start in range(0, 20 * burst, burst):
        link.clock.sleep(0.005 * burst)
        link.arrive(b"".join(gyro(0.005 * count) for count in range(start, start + burst)))
    steps = np.diff([sample.time_s for sample in imu.read()])
    assert len(steps) == 20 * burst - 1
    assert steps.min() > -1e-9
    assert steps[burst:] == pytest.approx(0.005, abs=2e-5)


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"imu": {"rate_hz": 150}}, "divides 800 Hz"),
        ({"links": {"imu": {"baud": 115200}}}, "116000 bit/s is needed"),
        ({"links": {"tracker": {"baud": 4800}}}, "too slow for tracker"),
    ],
)
def test_rates_that_cannot_be_had_are_refused(changes, refusal):
    """vectornav issue 21: 200 Hz did not fit the baud rate."""
    with pytest.raises(BadKeyError, match=refusal):
        scripted("imu", bench_data(changes))


@pytest.mark.parametrize("name", ["imu", "tracker"])
def test_the_wrong_baud_rate_never_gives_a_reading(make_loop, name):
    """vectornav issue 21: raising only the host's baud rate ended in a bare timeout."""
    loop = make_loop(links={name: {"baud": 460800}})
    loop.run(1.2)
    assert (loop.rates if name == "imu" else loop.fixes) == []
    assert "baud rate" in getattr(loop, name).waiting_for()


def test_the_wrong_port_of_the_imu_is_named(make_loop):
    loop = make_loop(host=bench_data({"imu": {"device": {"serial_port": 2}}}))
    loop.run(0.1)
    assert "check serial_port" in loop.imu.waiting_for()


def test_a_tracker_is_booted_only_if_it_ignores_a_subscription():
    tracker, link = scripted("tracker")
    for _ in range(17):
        tracker.read()
        link.clock.sleep(0.2001)
    assert link.sent == [SUBSCRIBE, BOOT, *[SUBSCRIBE] * 14, BOOT]

    tracker, link = scripted("tracker")
    tracker.read()
    link.arrive(sagitta.encode(Packet(0x80, 18, b"\0")))
    link.clock.sleep(1)
    tracker.read()
    assert link.sent == [SUBSCRIBE]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_solution_turns_sensor_axes_into_reference_axes(sign):
    """vectornav pull 33 (a convention in doubt) and ros_vrpn_client pull 29 (q and -q).

    The Tokyo flight driver puts inertial X at (0.28, -0.96, 0) for this quaternion.
    """
    tracker, link = scripted("tracker")
    link.arrive(solution((sign * 0.8, 0, 0, sign * 0.6)))
    (sample,) = tracker.read()
    turned = Rotation.from_quat(sample.attitude_xyzw).apply([0.28, -0.96, 0])
    assert turned == pytest.approx([1, 0, 0], abs=1e-6)
    assert (sample.valid, sample.time_s) == (True, pytest.approx(link.clock() - 0.1))


@pytest.mark.parametrize(
    "frame",
    [solution(valid=False), *(solution((w, 0, 0, 0)) for w in (0, 1.01, math.nan, math.inf))],
    ids=["flag", "zero", "long", "nan", "inf"],
)
def test_a_solution_that_is_no_attitude_is_not_valid(frame):
    tracker, link = scripted("tracker")
    link.arrive(frame)
    assert [sample.valid for sample in tracker.read()] == [False]


def test_a_tracker_that_turns_too_fast_stays_up_without_a_lock(make_loop):
    loop = make_loop(scenario={"initial": {"rate_deg_s": [4, 0, 0]}})
    loop.come_up()
    assert [fix.valid for fix in loop.fixes] == [False]


def test_noise_on_every_line_is_passed_over(make_loop):
    loop, rng = make_loop(), np.random.default_rng(1)
    loop.arm()
    loop.rates.clear()
    loop.fixes.clear()
    for _ in range(10):
        for line in loop.emulator.lines.values():
            line.pty.write(rng.bytes(50))
        loop.run(0.1, [0.0] * 4)
    assert (len(loop.rates), len(loop.fixes)) == (200, 5)
    assert np.abs([sample.rate_rad_s for sample in loop.rates]).max() < 0.02
    assert {(s.valid, s.armed, s.fault, s.speed_rad_s) for s in loop.speeds} == {(1, 1, "", 0)}
    assert loop.links["can0"].bad_frames >= 10


def test_a_tracker_that_has_never_solved_is_told_of_the_parameters_that_it_was_not_sent():
    tracker, link = scripted("tracker")
    assert tracker.describe().problems == ()
    link.arrive(solution(valid=False))
    tracker.read()
    assert "uploads no parameters" in tracker.describe().problems[0]
    link.arrive(solution(), solution(valid=False))
    tracker.read()
    assert tracker.describe().problems == ()
