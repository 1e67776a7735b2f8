"""Fly the bundled Koenig scenarios, draw docs/img/steer-around.png and print their figures."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hil.executive.scenario_file import load_setup
from tests.gnc.guidance.steer_around.passes import bundled_run, lost_deg, path_of, targets_of
from tests.runs import angles_deg

TITLES = {
    "a": "A: 3 deg/s",
    "b": "B: 0.6 deg/s",
    "c": "C: 0.6 deg/s, off centre",
    "d": "D: slowing from 3 to 0.6 deg/s",
    "sequence": "Figure 3: acquisition from the right, then 1.5 deg/s",
}


def on_map(vectors):
    x, y, z = np.transpose(vectors)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def main() -> None:
    figure = Figure(figsize=(9, 7.2), layout="constrained")
    panels = figure.subplot_mosaic(
        [["a", "b"], ["c", "d"], ["sequence"] * 2], height_ratios=[1, 1, 1.5]
    )
    for case, title in TITLES.items():
        run, panel = bundled_run(f"koenig-{case}"), panels[case]
        path, (sun,) = path_of(run), load_setup(f"koenig-{case}").scenario.keep_out
        targets = targets_of(run, path.t_s)
        lon, lat = np.meshgrid(*[np.radians(np.linspace(-30, 30, 121))] * 2)
        grid = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
        levels = [0, sun.half_angle_deg, sun.half_angle_deg + sun.margin_deg]
        angles = angles_deg(grid, sun.direction)
        panel.contourf(*np.degrees([lon, lat]), angles, levels, colors=["#f2b134", "#fbe7bf"])
        panel.plot(*on_map(targets), "--", color="grey", label="target")
        panel.plot(*on_map(path.pointing), color="#1f5fa8", label="true boresight")
        panel.plot(*on_map(path.pointing[::20]), ".", color="#1f5fa8", label="every 2 s")
        panel.set(title=title, aspect=1, xlim=(-62, 42), ylim=(-24, 27))
        print(
            f"{case}: {run.result.verdict}; clearance {run.least_clearance_deg():.2f} deg; "
            f"track given up {lost_deg(path, targets):.1f} deg; peak {path.peak_rate:.1f} deg/s; "
            f"final error {run.check('max_final_error_deg').value:.3f} deg"
        )
    panel.legend(loc="lower left")
    figure.supxlabel("along the track, deg")
    figure.supylabel("across it, deg")
    figure.savefig(Path(__file__).parents[1] / "docs/img/steer-around.png", dpi=90)


if __name__ == "__main__":
    main()
