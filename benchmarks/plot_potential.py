"""Runs McInnes's slew with the guard off, and draws docs/img/potential.png."""

import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from benchmarks.potential_slews import Z, rise, run_whole, true_lyapunov
from hil.executive.scenario_file import load_setup
from tests.runs import angles_deg


def run_paper_slew():
    setup = load_setup("mcinnes-sun-and-moon")
    scenario = tomllib.loads(setup.scenario_source.text) | {"safety": {"guard": False}}
    return run_whole(scenario, tomllib.loads(setup.bench_source.text))


def draw_sky(axes, path, cones):
    roll, pitch = np.meshgrid(np.linspace(-90, 90, 181), np.linspace(-100, 100, 201))
    grid = Rotation.from_euler("xy", np.c_[roll.ravel(), pitch.ravel()], degrees=True).apply(Z)
    for cone in cones:
        angles = angles_deg(grid, cone.direction).reshape(roll.shape)
        axes.contourf(roll, pitch, angles, [0, cone.half_angle_deg], colors="#f3c87a")
        axes.text(roll.flat[angles.argmin()], pitch.flat[angles.argmin()], cone.name, ha="center")
    x, y, z = path.apply(Z).T
    rolls, pitches = np.degrees([-np.arcsin(y), np.arctan2(x, z)])
    axes.plot(rolls, pitches)
    for index, name in ((0, "start "), (-1, " goal")):
        axes.plot(rolls[index], pitches[index], "ko")
        axes.text(rolls[index], pitches[index] + 4, name, ha="left" if index else "right")
    axes.set(xlabel="θ₁, deg", ylabel="θ₂, deg", title="True boresight")


def main():
    run = run_paper_slew()
    ticks, published, true = true_lyapunov(run)
    times_s = run.column("t_s")[ticks]
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplot_mosaic([["sky", "v"], ["sky", "rate"], ["sky", "torque"]])
    path = Rotation.from_quat(run.column("truth_xyzw")[ticks])
    draw_sky(axes["sky"], path, run.job.setup.scenario.keep_out)
    axes["v"].plot(times_s, published / 1e3, label="telemetry")
    axes["v"].plot(times_s, true / 1e3, "--", label="from the true state")
    axes["v"].set(ylabel="V, kJ")
    axes["v"].legend()
    axes["rate"].plot(times_s, np.degrees(run.column("truth_rate_rad_s")[ticks]), label=list("xyz"))
    axes["rate"].set(ylabel="True rate, deg/s", ylim=(-3, 4))
    axes["rate"].legend(ncols=3, loc="upper right")
    axes["torque"].plot(times_s, run.column("wheel_torque_nm")[ticks], linewidth=0.5)
    axes["torque"].set(xlabel="Time, s", ylabel="Wheels, N m")
    figure.savefig(Path(__file__).parent.parent / "docs/img/potential.png", dpi=80)
    print(f"{run.result.verdict} in {times_s[-1] - times_s[0]:.1f} s")
    print(f"least clearance {run.least_clearance_deg():.2f} deg")
    print(f"rise over the first V: published {rise(published):.2g}, true {rise(true):.2g}")


if __name__ == "__main__":
    main()
