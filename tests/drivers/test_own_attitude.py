"""A bench with no tracker, which runs on its IMU's own attitude."""

import struct

import numpy as np
import pytest
from hil.bundled.drivers.sensors.vectornav import VectorNav
from scipy.spatial.transform import Rotation

from firmware_iface import vectornav as vn
from hil import plugins
from hil.config.bench import parse_bench
from hil.config.wiring import wire_up
from hil.errors import BadKeyError
from tests.runs import SHORT, run_to_end
from tests.sensor_benches import TILTED, own_attitude_bench, take_settings
from tests.support import bench_data, merged
from tests.wire import scripted

BOTH = pytest.mark.parametrize("driver", ["xsens", "vectornav"])


@BOTH
def test_gyro_and_attitude_share_one_line_each_at_its_rate(make_loop, driver):
    bench = own_attitude_bench(driver)
    loop = make_loop(
        bench, {"initial": {"attitude_xyzw": TILTED, "boresight": None, "direction": None}}
    )
    loop.come_up()
    loop.rates.clear()
    loop.fixes.clear()
    loop.run(1.0)
    assert (len(loop.rates), len(loop.fixes)) == (200, 10)
    assert all(sample.valid for sample in loop.rates + loop.fixes)
    sensor = Rotation.from_quat(TILTED) * Rotation.from_quat(bench["imu"]["mounting_xyzw"])
    read = Rotation.from_quat([fix.attitude_xyzw for fix in loop.fixes])
    assert np.degrees((sensor.inv() * read).magnitude()).max() < 0.05
    for device in (loop.imu, loop.tracker):
        assert device.describe()[2:] == ((), 0)


def test_a_vn_100s_north_east_down_becomes_east_north_up():
    """vectornav pull 33: that conversion was left in doubt."""
    tracker, link = scripted("imu-attitude", own_attitude_bench("vectornav"))
    take_settings(tracker, link)
    assert link.sent[-1].startswith(b"$VNWRG,76,1,80,11,0001,0004*")
    heading_east = Rotation.from_euler("z", 90, degrees=True).as_quat()
    fields = {vn.UPTIME_NS: bytes(8), vn.QUATERNION: struct.pack("<4f", *heading_east)}
    link.arrive(vn.encode_binary(vn.Binary(fields)))
    (sample,) = tracker.read()
    east_south_down = np.array([[1, 0, 0], [0, -1, 0], [0, 0, -1]])
    axes = Rotation.from_quat(sample.attitude_xyzw).apply(np.eye(3))
    assert axes == pytest.approx(east_south_down, abs=1e-6)


@pytest.mark.parametrize(
    ("bench", "refusal"),
    [
        (bench_data({"trackers": None}), r"trackers: .*\[imu.attitude\]"),
        (
            bench_data({"imu": {"attitude": {"noise_arcsec": [1, 1, 1]}}}),
            "imu.attitude: cannot be used with a tracker",
        ),
        (own_attitude_bench("xsens", latency_s=3), "imu.attitude.latency_s"),
        (
            merged(own_attitude_bench("xsens"), {"imu": {"attitude": {"noise_arcsec": None}}}),
            "imu.attitude: .*noise_arcsec",
        ),
        (
            merged(own_attitude_bench("vectornav"), {"links": {"imu": {"baud": 117_000}}}),
            "too slow for imu, imu-attitude",
        ),
    ],
)
def test_refusals(bench, refusal):
    with pytest.raises(BadKeyError, match=refusal):
        wire_up(parse_bench(bench), 50)


def test_a_driver_with_no_attitude_is_refused_under_the_key_in_the_file(monkeypatch):
    family = plugins.family
    monkeypatch.setattr(
        plugins, "family", lambda kind, name: (VectorNav,) if name == "lab" else family(kind, name)
    )
    with pytest.raises(BadKeyError, match=r"^imu\.attitude: the IMU's driver cannot give"):
        wire_up(parse_bench(own_attitude_bench("lab")), 50)


def test_it_runs_a_slew():
    run = run_to_end(SHORT, own_attitude_bench("xsens"))
    assert (run.result.verdict, run.troubles) == ("pass", [])
    goal = Rotation.from_quat(SHORT["steps"][0]["to"]["attitude_xyzw"])
    assert np.degrees((goal.inv() * Rotation.from_quat(run.rig.truth.attitude)).magnitude()) < 0.1
