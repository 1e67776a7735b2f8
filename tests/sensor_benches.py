"""The sample bench with other sensors, and other people's recordings of them."""

from pathlib import Path

import pytest

from hil.config.bench import parse_bench
from hil.config.scenario import Initial
from hil.testing.harness import Harness
from tests.support import bench_data

CAPTURES = Path(__file__).parents[2] / "shared/data/captures"
TILTED = (0.1, -0.2, 0.3, 0.9)


def capture(name):
    if not (CAPTURES / name).is_file():
        pytest.skip(f"{name} is someone else's recording, and is not in ../shared/data/captures")
    return (CAPTURES / name).read_bytes()


def xsens_bench(rate_hz=100, **options):
    return bench_data({"imu": {"rate_hz": rate_hz, "device": {"driver": "xsens", **options}}})


def own_attitude_bench(driver, latency_s=0.0, **options):
    imu = {
        "mounting_xyzw": [0.5, 0.1, -0.3, 0.8],
        "attitude": {"noise_arcsec": [20, 20, 40], "latency_s": latency_s},
        "device": {"driver": driver, **options},
    }
    return bench_data({"imu": imu, "trackers": None, "links": {"tracker": None}})


def nos3_bench(**tracker):
    return bench_data(each_tracker={"device": {"driver": "nos3"}, **tracker})


def natnet_bench(link=None, **options):
    device = {"driver": "natnet", "link": "mocap", "body": 2, "up_axis": "z", **options}
    udp = {"kind": "udp", "host": "127.0.0.1", "port": 1510, **(link or {})}
    tracker = {"rate_hz": 120, "latency_s": 0.006, "max_rate_deg_s": 30, "device": device}
    return bench_data({"links": {"tracker": None, "mocap": udp}}, each_tracker=tracker)


def harness(stack, bench, name, faults=(), rate_deg_s=(0.6, -0.8, 1.0)):
    return Harness(stack, parse_bench(bench), name, Initial(TILTED, rate_deg_s=rate_deg_s), faults)


def take_settings(driver, link):
    """Echo each request, as a VN-100 does, until no more come."""
    driver.read()
    count = 0
    while count < len(link.sent):
        count = len(link.sent)
        link.arrive(link.sent[-1])
        driver.read()
