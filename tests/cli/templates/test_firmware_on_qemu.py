"""The firmware project's failures, on an emulated Cortex-M and in real time."""

import pytest

from tests.cli.templates.projects import (
    CONE_ACROSS_THE_PATH,
    append,
    built,
    make,
    replace,
    result_in,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    return built("firmware", tmp_path)


def fly(commands, folder):
    status = commands.run(folder / "scenario.toml", "--backend", "emulated").wait(300)
    return status, *result_in(commands.folder / "out")


def shorten(folder):
    replace(folder / "scenario.toml", "duration_s = 15", "duration_s = 3")


def test_it_fails_with_the_sign_of_its_gain_flipped(commands, folder):
    replace(folder / "settings.h", ".kp = ", ".kp = -")
    make(folder)
    shorten(folder)
    status, _, checks = fly(commands, folder)
    assert status == 1
    assert checks["max_final_error_deg"]["value"] > 20  # it started at 16


def test_it_fails_on_a_cone_across_its_path_and_the_result_names_it(commands, folder):
    append(folder / "scenario.toml", CONE_ACROSS_THE_PATH)
    shorten(folder)
    status, result, checks = fly(commands, folder)
    assert status in (1, 3)
    assert checks["moon_clearance_deg"]["value"] < 0
    assert "moon" in result["reason"]
