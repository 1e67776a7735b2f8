"""Friction and torque scale in the command, through whole runs and judged by the truth."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.bench import parse_bench
from hil.errors import BadKeyError
from hil.units import RPM
from tests.runs import Run, run_to_end
from tests.safety.hostile import bench_of, law, run_guarded
from tests.support import bench_data, merged

DRY_NM, MOST_NM = 3e-4, 0.004
SLIGHT_NM = 7e-5  # about z, which is a tenth of the dry friction for each wheel
ROUGH = {"coulomb_friction_nm": DRY_NM, "viscous_friction_nm_s": 3e-7, "torque_lag_s": 0.005}
QUIET = {"imu": {"angle_random_walk_deg_rt_h": 0.01}, "control": {"bandwidth_rad_s": 2.5}}
BARE = {"initial": None, "keep_out": None, "checks": None}
YAW = {"do": "slew", "to": {"attitude_xyzw": [0, 0, 0.2, 1]}, "max_accel_deg_s2": 1}


def scenario(*steps, speeds_rpm=None, **more):
    initial = speeds_rpm and {"boresight": None, "direction": None, "wheel_speeds_rpm": speeds_rpm}
    return BARE | {"initial": initial, "steps": list(steps)} | more


def hold(duration_s, do="hold"):
    return {"do": do, "duration_s": duration_s}


def bench_with(count=4, **wheel):
    bench = bench_data(QUIET, each_wheel=ROUGH | {"device": None} | wheel)
    return bench | {"wheels": bench["wheels"][:count]}


def during(run, name, step=0):
    return run.column(name)[run.column("step") == step]


def errors_deg(run):
    """From the first row's, which is the tracker's own error."""
    truth, wanted = (Rotation.from_quat(during(run, f"{n}_xyzw")) for n in ("truth", "reference"))
    errors = (wanted.inv() * truth).as_rotvec(degrees=True)
    return np.linalg.norm(errors - errors[0], axis=1)


def crossing_error_deg(believed):
    """The bench states this share of the true friction."""
    run = Run(scenario(YAW, speeds_rpm=[150] * 4), bench_with())
    run.executive.core.friction.coulomb_nm[:] *= believed
    run.executive.core.friction.viscous_nm_s[:] *= believed
    run.finish()
    crossings = np.abs(np.diff(np.sign(during(run, "wheel_speed_rad_s")), axis=0)).sum(axis=0)
    assert (crossings >= 4).all()
    assert not run.troubles
    return errors_deg(run).max()


def test_an_old_rate_is_not_taken_for_falling_behind():
    """Uncorrected, a rate that is 10 ms old on average leaves 0.04 deg in this slew."""
    bench = bench_with(coulomb_friction_nm=0, viscous_friction_nm_s=0)
    bench["imu"] |= {"rate_hz": 47}
    quick = YAW | {"max_accel_deg_s2": 5}
    assert errors_deg(run_to_end(scenario(quick), bench)).max() < 0.007


def test_compensation_cuts_the_error_of_a_slew_through_zero_speed():
    without, right, low, high = map(crossing_error_deg, (0, 1, 0.7, 1.3))
    print(f"deg: none {without:.3f}, right {right:.3f}, 30% low {low:.3f}, 30% high {high:.3f}")
    assert right < without / 5
    assert max(low, high) < without / 2


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("resolution_rpm", [0, 10])
def test_too_high_a_figure_leaves_no_chatter_or_limit_cycle(count, resolution_rpm):
    bench = bench_with(count, speed_resolution_rpm=resolution_rpm, stribeck_friction_nm=5e-5)
    run = run_to_end(scenario(YAW, hold(30), truth={"friction_scale": 1 / 1.3}), bench)
    torques_nm, rates = (during(run, n, 1)[-1000:] for n in ("wheel_torque_nm", "truth_rate_rad_s"))
    assert np.abs(np.diff(torques_nm, axis=0)).mean() < 0.15 * DRY_NM  # a flip is 2
    assert np.degrees(np.abs(rates).max()) < 0.02


@pytest.mark.parametrize("scale", [0.7, 1, 1.3])
def test_limits_hold_with_too_high_a_figure_and_no_guard(scale):
    push = {"do": "torque", "body_nm": [0, 0, 1], "duration_s": 25}
    bench = merged(bench_with(torque_scale=scale), {"body": {"max_rate_deg_s": 200}})
    run = run_to_end(scenario(push, safety={"guard": False}, truth={"friction_scale": 0.5}), bench)
    assert np.abs(run.column("wheel_torque_nm")).max() == pytest.approx(MOST_NM / max(1, scale))
    top_rad_s = bench["wheels"][0]["max_speed_rpm"] * RPM
    assert 0.97 < np.abs(run.column("wheel_speed_rad_s")).max() / top_rad_s < 0.981


@pytest.mark.parametrize("scale", [0.3, 1, 3])
def test_a_torque_step_gives_its_torque_whatever_the_scale_and_friction(scale):
    push = {"do": "torque", "body_nm": [0, 0, 5e-4], "duration_s": 4}
    bench = bench_with(torque_scale=scale)
    run = run_to_end(scenario(push, speeds_rpm=[-300] * 4), bench)
    rates = during(run, "truth_rate_rad_s")
    gained_nms = np.dot(bench["body"]["inertia_kg_m2"], rates[-1] - rates[-301])
    assert gained_nms[2] / 3 == pytest.approx(5e-4, rel=0.01)
    assert not run.troubles


class Steady:
    def torque_nm(self, tick):
        return (0, 0, SLIGHT_NM)


@pytest.mark.parametrize("rpm", [0, 25])  # from rest, and through zero
@pytest.mark.parametrize("by_law", [False, True])
def test_a_torque_far_below_the_dry_friction_is_given(by_law, rpm):
    push = scenario({"do": "torque", "body_nm": [0, 0, SLIGHT_NM], "duration_s": 12})
    steady = scenario(hold(12), law={"source": f"{__name__}:Steady"})
    start = {"initial": scenario(speeds_rpm=[rpm] * 4)["initial"]}
    bench = bench_with(stribeck_friction_nm=5e-5, stribeck_speed_rpm=5)
    run = run_to_end((steady if by_law else push) | start, bench)
    gained_nms = during(run, "truth_rate_rad_s") @ bench["body"]["inertia_kg_m2"][2]
    assert (gained_nms[-1] - gained_nms[-201]) / 2 == pytest.approx(SLIGHT_NM, rel=0.02)
    assert gained_nms[-1] > SLIGHT_NM * 9  # each wheel waits for about 2 s at zero
    assert not run.troubles


def test_a_lost_an_idle_and_a_speed_commanded_wheel_get_none():
    faults = [{"at_s": 0.5, "device": "rw2", "kind": "silent"}]
    run = run_to_end(scenario(hold(3), speeds_rpm=[2000, -2000] * 2, faults=faults), bench_with())
    torques_nm = during(run, "wheel_torque_nm")
    assert torques_nm[10, 1]
    assert not torques_nm[-100:, 1].any()
    assert not run.column("wheel_torque_nm")[run.column("mode") == 0].any()

    push = {"do": "torque", "body_nm": [0, 0, 0], "duration_s": 1}
    for command, least_nm in (("speed", 0), ("torque", DRY_NM)):
        run = run_to_end(scenario(push, speeds_rpm=[300] * 4), bench_with(command=command))
        assert during(run, "wheel_torque_nm")[-1] == pytest.approx([least_nm] * 4, abs=3e-5)


@pytest.mark.parametrize(
    ("wheel", "words"),
    [({"command": "speed"}, "takes speeds"), ({"coulomb_friction_nm": 0.003}, "times torque_s")],
)
def test_a_scale_that_cannot_work_is_refused(wheel, words):
    with pytest.raises(BadKeyError, match=words):
        parse_bench(bench_with(torque_scale=0.5, **wheel))


@pytest.mark.parametrize("count", [4, 6])
def test_a_sweep_takes_every_wheel_both_ways_and_back_while_the_body_holds(count):
    bench = bench_with()
    more = [{"name": "x", "axis": [1, 0, 0]}, {"name": "y", "axis": [0, 1, 0.2]}]
    bench["wheels"] += [bench["wheels"][0] | wheel for wheel in more[: count - 4]]
    run = run_to_end(scenario(hold(90, "sweep")), bench)
    shares = during(run, "wheel_speed_rad_s") / (bench["wheels"][0]["max_speed_rpm"] * RPM)
    assert min(shares.max(axis=0).min(), -shares.min(axis=0).max()) > 0.1
    assert np.abs(shares).max() < 0.61
    assert np.abs(shares[-1]).max() < 0.01
    assert errors_deg(run).max() < 0.1
    assert not run.troubles


def test_a_sweep_only_holds_without_a_spare_wheel():
    run = run_to_end(scenario(hold(3, "sweep")), bench_with(3))
    assert "no spare wheel" in run.said
    assert np.abs(run.column("wheel_speed_rad_s")).max() < 1
    faults = [{"at_s": 2, "device": "rw2", "kind": "silent"}]
    run = run_to_end(scenario(hold(20, "sweep"), faults=faults), bench_with())
    assert np.abs(during(run, "wheel_speed_rad_s")[-1]).max() < 5
    assert errors_deg(run).max() < 1


@pytest.mark.parametrize("seed", range(2))
def test_the_guard_holds_against_a_hostile_law_in_a_sweep(seed):
    cone = {"boresight": [0, 0, 1], "direction": [1, 0, 1], "half_angle_deg": 20}
    hostile = law([(cone["boresight"], cone["direction"])], 2, seed, swerve=seed)
    changes = {"keep_out": [cone], "law": hostile, "truth": {"friction_scale": 1 / 1.3}}
    bench = bench_of()
    bench["wheels"] = [wheel | ROUGH for wheel in bench["wheels"]]
    guarded = run_guarded(scenario(hold(40, "sweep")) | changes, bench)
    assert not guarded.trouble
    assert guarded.clearance_deg > 0
    assert guarded.speed_share < 0.9  # the sweep gives way as the law fills the wheels
    assert guarded.guard_nm.any()
