import pytest

from hil.config.dispersions import find_setting
from hil.errors import InputError
from hil.executive.scenario_file import load_setup
from tests.support import scenario_data, write_files

FAULTS = [{"at_s": 1, "device": "rw1", "kind": "silent"}]
NORMAL, UNIFORM, TURN = {"sigma": 1}, {"min": 0, "max": 1}, {"within_deg": 1}


def load(folder, *dispersions):
    data = scenario_data({"faults": FAULTS, "dispersions": list(dispersions)})
    return load_setup(str(write_files(folder, data)))


@pytest.mark.parametrize(
    ("key", "spread", "count"),
    [
        ("truth.inertia_scale", NORMAL, 1),
        ("truth.inertia_kg_m2", NORMAL, 6),
        ("truth.inertia_kg_m2[2][0]", UNIFORM, 1),
        ("truth.gyro_bias_deg_s", NORMAL, 3),
        ("truth.sun_direction", TURN, 3),
        ("initial.wheel_speeds_rpm", UNIFORM, 4),
        ("initial.rate_deg_s[1]", NORMAL, 1),
        ("keep_out[0].half_angle_deg", NORMAL, 1),
        ("steps[0].to.direction", {"sigma_deg": 2}, 3),
        ("faults[0].duration_s", UNIFORM, 1),
    ],
)
def test_a_key_names_its_numbers(tmp_path, key, spread, count):
    setup = load(tmp_path, {"key": key, **spread})
    assert len(find_setting(key, setup.scenario, setup.bench).names) == count


@pytest.mark.parametrize(
    ("key", "spread", "words"),
    [
        ("truth.inertia_scael", NORMAL, "did you mean 'inertia_scale'"),
        ("friction_scale", NORMAL, "did you mean 'truth.friction_scale'"),
        ("keepout[0].direction", TURN, "did you mean 'keep_out'"),
        ("truth inertia", NORMAL, "is not a key such as"),
        ("checks.max_final_error_deg", NORMAL, "checks cannot vary"),
        ("keep_out[1].direction", TURN, "is a list of 1, whose first is keep_out[0]"),
        ("keep_out.sun.direction", TURN, "whose first is keep_out[0]"),
        ("keep_in[0].direction", TURN, "the scenario has no keep_in"),
        ("initial.attitude_xyzw", TURN, "the scenario has no initial.attitude_xyzw"),
        ("truth.gyro_scale.x", NORMAL, "there is no truth.gyro_scale.x"),
        ("truth.gyro_scale[0]", NORMAL, "there is no truth.gyro_scale[0]"),
        ("initial.rate_deg_s[3]", NORMAL, "it has [0], [1], [2]"),
        ("faults[0].kind", NORMAL, "is not a real number"),
        ("steps[0]", NORMAL, "is not a real number"),
        ("truth.drag_nm_s", UNIFORM, "needs an [air_bearing]"),
        ("initial.direction[0]", NORMAL, "turns as a whole"),
        ("initial.direction", NORMAL, "either sigma_deg or within_deg"),
        ("keep_out[0].half_angle_deg", {"sigma_deg": 1}, "either sigma, or both min and max"),
        ("truth.gyro_scale", {"min": 1}, "either sigma, or both min and max"),
        ("truth.gyro_scale", {"min": 2, "max": 1}, "min: is above max"),
        ("truth.gyro_scale", {"sigme": 1}, "did you mean 'sigma'"),
        ("truth.inertia_kg_m2", UNIFORM, "one range cannot suit"),
        ("faults[0].duration_s", NORMAL, "has no value to vary about"),
        (["truth.inertia_kg_m2[0][1]", "truth.inertia_kg_m2[1][0]"], NORMAL, "also dispersed"),
    ],
)
def test_a_mistake_is_named_when_the_file_is_loaded(tmp_path, key, spread, words):
    with pytest.raises(InputError, match=r"scenario\.toml: dispersions\[0\]") as caught:
        load(tmp_path, {"key": key, **spread})
    assert words in str(caught.value)
