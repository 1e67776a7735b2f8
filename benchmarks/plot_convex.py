"""Draw docs/img/convex.png from two bundled runs on the sim backend, with the guard off."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from tests.gnc.guidance.convex.convex_runs import NO_GUARD, clearances_deg, run_bundled


def main() -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    names = ("convex-two-spacecraft", "convex-mixed")
    for axes, name in zip(figure.subplots(1, 2), names, strict=True):
        times_s, clearances = clearances_deg(run_bundled(name, NO_GUARD))
        for cone, angles_deg in clearances.items():
            axes.plot(times_s, angles_deg, label=cone + (" (soft)" if cone == "earth" else ""))
        axes.axhspan(0, 2, color="0.85", label="margin")
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=name, xlabel="Time since arming, s", ylabel="True clearance, deg")
        axes.set(xlim=(0, times_s[-1]), ylim=(-5, 45))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=5, fontsize=7)
    path = Path(__file__).parent.parent / "docs/img/convex.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
