import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from hil.analysis.campaign.draws import Draws
from hil.config.bench import parse_bench
from hil.executive.scenario_file import parse_scenario
from tests.support import bench_data, scenario_data

BENCH = parse_bench(bench_data())
START = Rotation.from_rotvec([0.3, -1.0, 0.5])
SUN = np.array(scenario_data()["keep_out"][0]["direction"])


def draws(*dispersions, **changes):
    initial = {"boresight": None, "direction": None, "attitude_xyzw": START.as_quat().tolist()}
    data = scenario_data({"initial": initial, "dispersions": list(dispersions), **changes})
    return Draws(data, parse_scenario(data), BENCH)


def sample(key, **spread):
    draw = draws({"key": key, **spread})
    return np.array([draw(run).values for run in range(400)])


def fits(values, cdf):
    return stats.kstest(values, cdf).pvalue > 0.01


def sun_angles_rad(**spread):
    directions = sample("keep_out[0].direction", **spread)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)
    across = np.cross(directions, SUN)
    assert np.linalg.norm(across.mean(axis=0)) < 0.15 * np.linalg.norm(across, axis=1).mean()
    return np.arccos(directions @ SUN / np.linalg.norm(SUN))


def turns_rad(**spread):
    return (START.inv() * Rotation.from_quat(sample("initial.attitude_xyzw", **spread))).magnitude()


def test_numbers_follow_their_distributions():
    assert fits(sample("keep_out[0].half_angle_deg", sigma=2)[:, 0], stats.norm(13, 2).cdf)
    assert fits(sample("truth.friction_scale", min=1, max=3)[:, 0], stats.uniform(1, 2).cdf)
    assert fits(sample("truth.gyro_misalignment_deg", sigma=2)[:, 0], stats.halfnorm(0, 2).cdf)


def test_directions_follow_theirs():
    assert fits(sun_angles_rad(sigma_deg=5), stats.rayleigh(0, np.radians(5)).cdf)
    assert fits(np.cos(sun_angles_rad(within_deg=120)), stats.uniform(-0.5, 1.5).cdf)


def test_attitudes_follow_theirs():
    assert fits(turns_rad(sigma_deg=5), stats.maxwell(0, np.radians(5)).cdf)
    assert fits(turns_rad(within_deg=180), Rotation.random(4000, 1).magnitude())
    assert 9.9 < np.degrees(turns_rad(within_deg=10).max()) <= 10


def test_an_inertia_stays_symmetric_and_only_the_named_entries_move():
    draw = draws(
        {"key": "truth.inertia_kg_m2[1][0]", "min": 0.011, "max": 0.012},
        {"key": "truth.inertia_kg_m2[2][2]", "sigma": 0.001},
    )(0)
    expected = np.array(BENCH.body.inertia_kg_m2)
    expected[0, 1] = expected[1, 0] = draw.values[0]
    expected[2, 2] = draw.values[1]
    assert draw.data["truth"]["inertia_kg_m2"] == expected.tolist()
    assert parse_scenario(draw.data).dispersions == ()


def test_keys_of_one_dispersion_move_together_and_others_do_not():
    draw = draws(
        {"key": ["truth.sun_direction", "keep_out[0].direction"], "within_deg": 30},
        {"key": "truth.gyro_scale", "sigma": 0.1},
        {"key": "truth.inertia_scale", "sigma": 0.1},
    )(3)
    truth = draw.data["truth"]
    assert truth["sun_direction"] == draw.data["keep_out"][0]["direction"]
    assert truth["gyro_scale"] != truth["inertia_scale"]


def test_a_new_dispersion_leaves_the_others_alone():
    friction = {"key": "truth.friction_scale", "sigma": 0.1}
    both = draws({"key": "truth.gyro_scale", "sigma": 0.1}, friction)(5)
    assert both.values[1:] == draws(friction)(5).values


def test_neighbouring_campaign_seeds_share_no_runs():
    first, second = draws(seed=1), draws(seed=2)
    assert len({draw(run).data["seed"] for draw in (first, second) for run in range(50)}) == 100
