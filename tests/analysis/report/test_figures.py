"""What a report's pictures are drawn from."""

import math
import re

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from scipy.spatial.transform import Rotation

from hil.analysis.report.charts import PanelPlotter
from hil.analysis.report.differences import differences, terms
from hil.analysis.report.page import Run, as_html
from hil.analysis.report.panels import Line, Panel
from hil.analysis.report.sky import Chart
from hil.analysis.report.style import styled
from hil.analysis.report.thinning import MOST_POINTS, MOST_SPANS, Peaks, Trail
from hil.runtime.job import describe_run
from tests.runs import angles_deg
from tests.support import make_setup


@pytest.mark.parametrize(("count", "batch"), [(1, 1), (700, 33), (200_003, 2048), (9000, 9000)])
def test_thinning_keeps_every_lone_peak_at_its_own_time(count, batch):
    random = np.random.default_rng(count)
    times_s, values = np.arange(count) / 100, random.normal(size=(count, 2))
    spikes = [(row, row % 2) for row in range(count // 77, count, max(1, count // 41) | 1)]
    for number, place in enumerate(spikes):
        values[place] = (10 + number) * random.choice([-1, 1])
    peaks = Peaks(2)
    for start in range(0, count, batch):
        peaks.add(times_s[start : start + batch], values[start : start + batch])
    assert len(peaks.values) <= 2 * MOST_SPANS
    assert (np.diff(peaks.times_s, axis=0) >= 0).all()
    rows = np.rint(100 * peaks.times_s).astype(int)
    assert np.array_equal(np.take_along_axis(values, rows, axis=0), peaks.values)
    assert all(row in rows[:, column] for row, column in spikes)


def test_thinning_leaves_a_gap_for_nan_and_keeps_a_peak_beside_it():
    values = np.zeros(10_000)
    values[3000:6000], values[2999], values[8000] = np.nan, 7, np.inf
    peaks = Peaks(1)
    peaks.add(np.arange(10_000.0), values)
    assert np.nanmax(peaks.values) == 7
    assert np.isnan(peaks.values[(peaks.times_s >= 3000) & (peaks.times_s < 6000)]).all()
    assert np.isnan(peaks.values).sum() > 100


def test_a_trail_is_bounded_and_keeps_a_short_move_in_a_long_rest():
    def about_z(angles_deg):
        return Rotation.from_rotvec(np.outer(angles_deg, [0, 0, 1]), degrees=True).as_quat()

    trail = Trail()
    for angles in (np.zeros(50_000), 20 * np.sin(np.linspace(0, np.pi, 99)), np.zeros(50_000)):
        trail.add(about_z(angles))
    assert len(trail.attitudes) < 110
    assert np.degrees(Rotation.from_quat(trail.attitudes).magnitude().max()) == pytest.approx(20)
    for _ in range(10):
        trail.add(about_z(np.linspace(0, 3600, 5000)))
    assert MOST_POINTS / 2 <= len(trail.attitudes) <= MOST_POINTS + 2


@pytest.mark.parametrize("half_angle_deg", [10, 80, 130, 172])
def test_the_shaded_side_of_a_cone_is_its_inside_wherever_the_map_is_centred(half_angle_deg):
    directions = Rotation.random(400, random_state=half_angle_deg).apply([0, 0, 1])
    for centre, axis in zip([*directions[:3], -directions[6]], directions[3:7], strict=True):
        chart, canvas = Chart(centre[None]), FigureCanvasAgg(Figure(figsize=(3.7, 3.7), dpi=100))
        region = chart.region(axis, math.radians(half_angle_deg), 181)
        shifted = region.deepcopy()
        shifted.vertices += 185
        canvas.figure.add_artist(PathPatch(shifted, transform=None, color="black", linewidth=0))
        canvas.draw()
        x, y = (chart.place(directions) + 185).astype(int).T
        shaded = np.asarray(canvas.buffer_rgba())[::-1][y, x, 0] < 128
        depths_deg = half_angle_deg - angles_deg(directions, axis)
        clear = (abs(depths_deg) > 2) & (angles_deg(directions, centre) < 178)
        assert np.array_equal(shaded[clear], depths_deg[clear] > 0)


def test_the_map_is_seen_from_inside_with_z_up():
    places = Chart(np.array([[1.0, 0, 0]])).place(np.eye(3))
    assert places == pytest.approx(np.array([[0, 0], [-90, 0], [0, 90]]), abs=1e-5)


def test_two_runs_differ_by_their_keys_and_not_by_their_comments():
    info = describe_run(make_setup(), "sim", realtime=False)
    first = terms(info, {"scenario": "a = 1\n[[steps]]\nb = 2", "target:t.csv": "1"})
    second = terms(info, {"scenario": "# new\na = 1\n[[steps]]\nb = 3", "target:t.csv": "2"})
    step, target = differences(first, second)
    assert (step, target[0]) == (("scenario.steps[0].b", "2", "3"), "target:t.csv")


@pytest.mark.parametrize(
    ("backend", "rows"),
    [("sim", [("b", "2", "3")]), ("hardware", [("a", "\u2013", "1"), ("b", "\u2013", "3")])],
)
def test_a_true_bench_is_compared_with_what_the_other_run_simulated(backend, rows):
    info, header = describe_run(make_setup(), backend, realtime=False), {"bench": "a = 1\nb = 2"}
    plain = Run(info, None, header, "", [], 0, 0.0)
    page = as_html([plain, plain._replace(header={**header, "true-bench": "a = 1\nb = 3"})], None)
    assert re.findall(r"<tr><td>true-bench\.(\w)<td>(.)<td>(.)", page.decode()) == rows


@pytest.mark.parametrize("least", [-0.0015, -2.5e-9, -3e7, -40.0])
def test_a_tick_label_is_whole_and_within_its_picture(least, monkeypatch):
    monkeypatch.setattr("hil.analysis.report.charts.inline_svg", lambda figure: figure)
    line = Line("", "black", np.array([0.0, 1.0]), np.array([0.0, least]))
    with styled():
        figure = PanelPlotter((0, 1), []).svg(Panel("bias", "", [line]))
        figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert min(label.get_window_extent().x0 for label in labels) >= 0
    shown = [float(label.get_text().replace("\u2212", "-")) for label in labels]
    assert shown == pytest.approx(figure.axes[0].get_yticks(), abs=1e-15)
