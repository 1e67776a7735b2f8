"""ODrive 0.5's gimbal motor type takes a torque as a voltage."""

import pytest

from tests.commissioning.checking import fault, one_wheel, run_check, tilted, with_wheel

pytestmark = pytest.mark.usefixtures("brief_survey")


def check(ohm, host_scale=1.0, command="torque", faults=None, **options):
    true = with_wheel(one_wheel(), 0, command=command, device={"firmware": "0.5", **options})

    def fit_motor(run):
        run.loop.devices["rw1"].gimbal_ohm = ohm

    host = with_wheel(true, 0, torque_scale=host_scale)
    return run_check(true, host, tilted(**faults or {}), meanwhile=fit_motor)


@pytest.mark.parametrize("ohm", [0.1, 1.0, 15.0])
def test_it_is_named_whatever_the_scale(ohm):
    """The pulses alone pass the first two, where the back-EMF hides or leaves no error of scale."""
    run = check(ohm)
    assert sum("gimbal motor type" in line for line in run.problems) == 1, run.problems


def test_it_is_named_when_the_check_is_stopped():
    run = check(5.0, faults=fault("imu", "error", 1.8))
    assert run.status == 3
    assert "gimbal motor type" in run.problems[-1]


def test_it_is_named_under_speed_commands():
    run = check(5.0, command="speed", torque_constant_nm_a=0.04, bemf_feedforward=True)
    assert ["gimbal motor type" in line for line in run.problems] == [True]


def test_with_feedforward_only_the_scale_is_wrong_and_torque_scale_fixes_it():
    (problem,) = check(4.0, bemf_feedforward=True).problems
    assert "it gets 0.25 of the torque asked for" in problem
    run = check(4.0, host_scale=0.25, bemf_feedforward=True)
    assert (run.status, run.problems) == (0, [])


@pytest.mark.parametrize("command", ["torque", "speed"])
def test_a_motor_under_current_control_passes(command):
    run = check(None, command=command, torque_constant_nm_a=0.04)
    assert (run.status, run.problems) == (0, [])
