import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_iface import xsens
from firmware_iface.xsens import Message
from hil.errors import BadKeyError
from tests.sensor_benches import capture, harness, own_attitude_bench, xsens_bench
from tests.support import merged
from tests.wire import scripted

RATE = xsens.RATE_OF_TURN


def replies(outputs):
    """To a whole set-up."""
    held = xsens.pack_outputs({xsens.TIME: 0xFFFF, **outputs, xsens.STATUS: 0xFFFF})
    messages = [(0x31, b""), (0x1D, b"MTi-630  "), (0xC1, b""), (0xC1, held), (0x11, b"")]
    return [xsens.encode(Message(*message)) for message in messages]


def data(ticks, status=xsens.FILTER_VALID, item=RATE, values=(0.5, -0.25, 0.125)):
    items = {
        xsens.TIME: ticks.to_bytes(4, "big"),
        item: xsens.pack_reals(item, values),
        xsens.STATUS: status.to_bytes(4, "big"),
    }
    return xsens.encode(xsens.pack_items(items))


TAKEN = replies({RATE: 100})
REFUSED = xsens.encode(Message(xsens.ERROR, b"\x21"))


@pytest.mark.parametrize(
    ("heard", "diagnosis"),
    [
        ([], "is silent"),
        ([data(1)], "receive line"),
        (TAKEN[:2], "does not finish"),
        (TAKEN, "sends no data"),
        ([*TAKEN[:3], REFUSED, TAKEN[-1], data(1)], "error 0x21"),
        ([*replies({RATE: 50}), data(1)], "at 100 Hz, it offers it at 50 Hz"),
        (replies({}), "it offers none"),
    ],
)
def test_a_unit_that_is_not_ready_says_why(heard, diagnosis):
    imu, link = scripted("imu", xsens_bench())
    link.arrive(*heard)
    assert imu.read() == []
    assert diagnosis in imu.waiting_for()


def test_the_set_up_is_as_the_manual_lays_it_out_and_a_refused_one_is_not_repeated():
    imu, link = scripted("imu", xsens_bench())
    for reply in (b"", *replies({RATE: 50}), b"", b""):
        link.arrive(reply)
        imu.read()
        link.clock.sleep(0.4)
    wanted = "faffc00c 1060ffff 80200064 e020ffff c5"
    sent = ["faff3000d1", "faff1c00e5", "faffc00041", wanted, "faff1000f1"]
    assert link.sent == [bytes.fromhex(text) for text in sent]


def test_a_clipped_gyro_is_no_reading_but_another_clipped_sensor_is_no_matter():
    imu, link = scripted("imu", xsens_bench())
    link.arrive(*TAKEN, *(data(bit, 1 << bit | xsens.ANY_CLIPPED) for bit in range(10, 15)))
    link.arrive(data(20, values=(0, math.nan, 0)), xsens.encode(Message(xsens.ERROR, b"\x1e")))
    assert [sample.valid for sample in imu.read()] == [True, False, False, False, True, False]
    assert imu.describe().identity == "MTi-630"
    clipping, error = imu.describe().problems
    assert "clipped in 3 samples" in clipping
    assert "error 0x1e" in error


def test_an_attitude_needs_a_valid_filter_and_an_unclipped_gyro():
    tracker, link = scripted("imu-attitude", own_attitude_bench("xsens"))
    link.arrive(*replies({xsens.QUATERNION: 10}))
    for status, w in ((2, 0.8), (0, 0.8), (2 | 1 << 12, 0.8), (2, 0.7)):
        link.arrive(data(1, status, xsens.QUATERNION, (w, 0, 0, 0.6)))
    samples = tracker.read()
    assert [sample.valid for sample in samples] == [True, False, False, False]
    assert samples[0].attitude_xyzw == pytest.approx((0, 0, 0.6, 0.8))


@pytest.mark.parametrize("wrap", [864_000_000, 2**32])
def test_bursts_across_a_wrap_lose_nothing_and_keep_their_spacing(wrap):
    """Xsens ROS issue 53: an adapter's bursts overflowed a queue of five."""
    imu, link = scripted("imu", xsens_bench())
    link.arrive(*TAKEN)
    for start in range(-83, 77, 8):
        link.clock.sleep(0.08)
        link.arrive(b"".join(data(100 * count % wrap) for count in range(start, start + 8)))
    steps_s = np.diff([sample.time_s for sample in imu.read()])
    assert len(steps_s) == 159
    assert steps_s[8:] == pytest.approx(0.01, abs=2e-5)


@pytest.mark.parametrize("form", ["float32", "fixed12.20", "fixed16.32", "float64"])
def test_each_format_is_set_once_and_gives_the_true_rate(stack, form):
    rig = harness(stack, xsens_bench(number_format=form), "imu")
    for _ in range(2):
        rig.connect()
        rig.come_up()
    rates = [sample.rate_rad_s for sample in rig.run(0.5)]
    assert np.mean(rates, axis=0) == pytest.approx(rig.truth.rate_rad_s, abs=5e-4)
    assert rig.emulator.devices["imu"].settings.flash_writes == 1


def test_the_emulated_gyro_clips_at_its_range(stack):
    bench = merged(xsens_bench(), {"imu": {"max_rate_deg_s": 20}})
    rig = harness(stack, bench, "imu", rate_deg_s=(0, 0, -25))
    assert {sample.valid for sample in rig.run(0.4)} == {False}


@pytest.mark.parametrize(
    ("bench", "refusal"),
    [
        (xsens_bench(62.5), "whole number"),
        (xsens_bench(800), "up to 400"),
        (xsens_bench(number_format="float16"), "number_format"),
        (merged(xsens_bench(400), {"links": {"imu": {"baud": 115200}}}), "136000 bit/s"),
    ],
)
def test_what_cannot_be_had_is_refused(bench, refusal):
    with pytest.raises(BadKeyError, match=refusal):
        scripted("imu", bench)


def test_a_unit_that_streams_but_does_not_listen_is_not_blamed_on_the_baud_rate(stack):
    rig = harness(stack, xsens_bench(), "imu")
    rig.emulator.devices["imu"].receive = lambda data, now_s: None
    assert rig.run(0.7) == []
    advice = rig.driver.waiting_for()
    assert ("receive line" in advice, "power" in advice, "baud" in advice) == (True, True, False)


def test_a_filter_that_is_never_valid_is_explained():
    tracker, link = scripted("imu-attitude", own_attitude_bench("xsens"))
    link.arrive(*replies({xsens.QUATERNION: 10}), data(1, 0, xsens.QUATERNION, (1, 0, 0, 0)))
    tracker.read()
    assert "indoors" in tracker.describe().problems[0]
    link.arrive(data(2, xsens.FILTER_VALID, xsens.QUATERNION, (1, 0, 0, 0)))
    tracker.read()
    assert tracker.describe().problems == ()


def test_a_restart_is_reported_and_a_unit_that_resumes_is_left_alone(stack):
    rig = harness(stack, xsens_bench(), "imu")
    rig.come_up()
    rig.emulator.devices["imu"].restart(rig.now_s)
    assert len(rig.run(2.0)) == pytest.approx(150, abs=1)
    assert "restarted" in rig.driver.describe().problems[0]


def test_a_device_error_is_not_blamed_on_the_baud_rate():
    imu, link = scripted("imu", xsens_bench())
    link.arrive(*TAKEN, data(1), xsens.encode(Message(xsens.ERROR, b"\x28" + bytes(5))))
    imu.read()
    assert imu.describe().problems == ("it reported error 0x28; update its firmware",)


@pytest.mark.parametrize("number", [1, 3, 4])
def test_a_recorded_rate_is_the_mean_over_one_period(number):
    """Each message also holds the turn that the unit integrated since the last one."""
    messages = xsens.Parser().feed(capture(f"xsens_mtdata2/{number}.bin"))
    found = [
        {item & ~15: xsens.reals(item, value) for item, value in items.items() if item >> 8 == 0x80}
        for items in (xsens.items_in(message.data) for message in messages)
    ]
    rates, turns = zip(*((each[RATE], each[0x8030]) for each in found if each), strict=True)
    means = Rotation.from_quat(np.roll(turns, -1, axis=1)).as_rotvec() / 0.01
    assert len(rates) > 90
    assert means == pytest.approx(np.array(rates), abs=1e-6)
