"""`hil check` without --arm."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_iface import odrive
from hil.commissioning import survey
from hil.commissioning.findings import Level
from hil.commissioning.rig import wire_for_check
from hil.config.bench import parse_bench
from hil.ports import AttitudeSample, Description, GyroSample
from tests.commissioning.checking import lines, quick, run_check, turn, with_wheel
from tests.support import bench_data

BENCH = parse_bench(bench_data())


def test_it_reports_each_device_and_sends_the_drives_only_requests():
    heard = []

    def listen(run):
        drive = run.loop.devices["rw1"]  # which hears the whole bus
        if "receive" not in vars(drive):
            receive = drive.receive
            drive.receive = lambda frame, now_s: (heard.append(frame), receive(frame, now_s))

    run = run_check(bench_data(), arm=False, meanwhile=listen)
    assert (run.status, run.problems) == (0, [])
    for words in (
        "rw4: ODrive node 4, firmware 0.6.10",
        "rw4: arming sets a speed limit of 6000 rpm",
        "rw4: 100 Hz",
        "imu: VN-100T-CR",
        "imu: 200 Hz (bench 200), delivery jitter",
        "imu: noise 0.2",
        "tracker: Sagitta at address 33",
        "tracker: 5 Hz (bench 5)",
        "links.imu: 921600 baud",
    ):
        assert words in run.text
    assert heard
    assert all(frame.remote for frame in heard)


@pytest.mark.usefixtures("brief_survey")
def test_it_leaves_a_running_wheel_running_and_says_so():
    def running(run):
        if run.seconds < 0.02:
            run.loop.devices["rw2"].state = odrive.CLOSED_LOOP

    run = run_check(bench_data(), arm=False, meanwhile=running)
    assert run.problems == [
        "rw2: node 2 is already in closed-loop control; it must be idle at the start"
    ]
    assert run.states[1] == odrive.CLOSED_LOOP


def test_it_goes_on_past_silent_devices_and_finds_the_others_problems(monkeypatch):
    monkeypatch.setattr(survey, "_START_UP_S", 1.0)
    monkeypatch.setattr(survey, "_POLL_S", 0.01)
    true = quick(each_tracker={"rate_hz": 5, "noise_arcsec": [200, 200, 200]})
    host = with_wheel(quick(), 0, device={"node": 9})
    run = run_check(true, host, arm=False, links={"imu": {"baud": 115200}})
    assert run.status == 2
    for words in (
        "rw1: no heartbeat from node 9",
        "imu: no valid reply; the unit's baud rate",
        "tracker: its rate is not the bench's; set rate_hz = 5",
        "tracker: it is noisier than the bench says",
    ):
        assert any(line.startswith(words) for line in run.problems), run.problems
    assert "rw2: 100 Hz" in run.text


@pytest.mark.usefixtures("brief_survey")
def test_a_driver_need_not_describe_itself():
    def plain(run):
        driver = run.rig.devices["imu"]
        methods = {"read": driver.read, "waiting_for": driver.waiting_for}
        run.rig.devices["imu"] = type(
            "Plain", (), {k: staticmethod(m) for k, m in methods.items()}
        )()

    run = run_check(arm=False, meanwhile=lambda run: run.seconds < 0.015 and plain(run))
    assert run.status == 0
    assert "imu: 100 Hz" in run.text
    assert "VN-100" not in run.text


def test_only_bad_frames_since_the_start_count():
    assert not lines(survey.judge_description("imu", Description(bad_frames=3), 3))
    found = lines(survey.judge_description("imu", Description(problems=("a",), bad_frames=7), 3))
    assert found[0] == "imu: a"
    assert found[1].startswith("imu: 4 bad frames")


def test_lost_samples_and_bursts_are_told_apart():
    times_s = np.arange(400) * 0.005
    assert not lines(survey.judge_timing(BENCH.imu, times_s, times_s + 0.1), Level.WARNING)
    kept_s = np.delete(times_s, np.s_[5::10])
    (lost,) = lines(survey.judge_timing(BENCH.imu, kept_s, kept_s), Level.WARNING)
    assert "40 samples were lost" in lost
    bursts_s = np.ceil(times_s / 0.016) * 0.016
    (late,) = lines(survey.judge_timing(BENCH.imu, times_s, bursts_s), Level.WARNING)
    assert "latency timer" in late
    assert "do not advance" in lines(survey.judge_timing(BENCH.imu, times_s * 0, times_s))[0]


@pytest.mark.parametrize(("scale", "words"), [(1, ""), (5, "deg_rt_h = 1"), (0, "never changes")])
def test_gyro_noise_is_measured_through_a_swing(scale, words):
    noise = np.random.default_rng(1).normal(0, BENCH.imu.sample_noise_rad_s, (400, 3))
    rates = 0.01 + scale * (noise + 0.02 * np.sin(np.arange(400) / 200)[:, None])
    found = lines(survey.judge_gyro(BENCH.imu, [GyroSample(0, True, tuple(r)) for r in rates]))
    assert len(found) == bool(words)
    assert words in "".join(found)


def test_the_attitude_that_is_shown_is_the_bodys():
    spec = parse_bench(bench_data(each_tracker={"mounting_xyzw": turn("x", 90)})).trackers[0]
    body = Rotation.from_quat([0, 0, 0.6, 0.8])
    fix = AttitudeSample(0, True, tuple((body * Rotation.from_quat(turn("x", 90))).as_quat()))
    (found,) = survey.judge_tracker(spec, [fix])
    assert found.text.endswith("attitude_xyzw = [0, 0, 0.6, 0.8]")


def test_a_tracker_with_no_lock_is_a_problem():
    fixes = [AttitudeSample(tick / 5, False, (0, 0, 0, 1)) for tick in range(10)]
    assert (
        "10 of 10 samples have no attitude"
        in lines(survey.judge_tracker(BENCH.trackers[0], fixes))[0]
    )


def test_a_slow_bus_is_checked_at_a_rate_that_it_carries():
    assert (
        wire_for_check(parse_bench(bench_data({"links": {"can0": {"bitrate": 125000}}})))[1] == 50
    )
