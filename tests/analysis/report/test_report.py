import base64
import html
import json
import math
import os
import re
import shlex
import signal
from xml.etree import ElementTree

import matplotlib
import msgspec
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.analysis.report import drawing, panels, plan_plot, run_data
from hil.analysis.report.page import verdict_html
from hil.analysis.report.run_data import read_run_data
from hil.executive.planning import initial_situation, plan_steps
from hil.executive.scenario_file import load_setup
from hil.telemetry.recording import Recorder, Recording
from hil.verdict.result import Check, as_json
from tests.runs import SHORT, run_to_end
from tests.support import SAMPLES, bench_data, scenario_data, write_files

NAME = "<script>$\\x{$&日\x01"
SUN = SHORT["keep_out"][0]
BUSY = SHORT | {
    "name": NAME,
    "rate_hz": 50,
    "keep_out": [SUN | {"name": NAME, "axis": [0, 1, 0], "rate_deg_s": -2}],
    "keep_in": [SUN | {"name": "_mast", "boresight": [1, 0, 0], "half_angle_deg": 60}],
}


@pytest.fixture(scope="module")
def run():
    bench = bench_data()
    bench["wheels"][0]["name"] = "<b>$_$"
    return run_to_end(BUSY, bench)


def record(path, run, change=lambda topic, message: message, *, result=True, **header):
    """`change` returns each message as it is to be recorded, or None."""
    recorder = Recorder(path, run.job.recording_header | header)
    for topic, message in run.messages:
        if changed := change(topic, dict(message)):
            recorder.send(topic, changed)
    recorder.close(as_json(run.result).decode() if result else None)
    return path


def without_truth(topic, message):
    if topic != "state":
        return message
    late = {"t_s": message["t_s"] + 1.5}
    return {key: value for key, value in message.items() if "truth" not in key} | late


def words_of(path):
    page = re.sub(r"<style.*?</style>", "", path.read_text(encoding="utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_figures_agree_with_scipy_and_the_checks(run, tmp_path, monkeypatch):
    monkeypatch.setattr(run_data, "_BATCH", 37)
    data = read_run_data(Recording(record(tmp_path / "run.mcap", run)))
    truth, estimate = (Rotation.from_quat(run.column(f"{n}_xyzw")) for n in ("truth", "estimate"))
    misses = 3600 * (truth.inv() * estimate).as_rotvec(degrees=True)
    bounds = 3 * 3600 * np.degrees(run.column("sigma_rad"))
    assert data.series["miss"].values[::2] == pytest.approx(misses, abs=1e-6)
    assert data.within_3_sigma.tolist() == (abs(misses) <= bounds).sum(axis=0).tolist()
    checked = [check.value for check in run.result.checks[:2]]
    assert data.scene.least_deg == pytest.approx(checked, abs=0.2)  # the sun moves between messages
    moving = data.series["clearance"].values[::2, 0]
    assert moving[0] - moving[-1] > 5
    nearest = data.series["clearance"].values[::2].min(axis=1)
    assert nearest[:-5] == pytest.approx(run.column("clearance_deg")[:-5], abs=0.05)
    assert data.timing["compute_s"].sum() == data.ticks == run.result.ticks
    speed = next(panel for panel in panels.motion_panels(data) if panel.unit == "rpm")
    peak_rpm = abs(run.column("wheel_speed_rad_s")).max() * 30 / math.pi
    assert max(line.peak for line in speed.lines) == pytest.approx(peak_rpm)
    assert speed.lines[0].limit == pytest.approx(6000)


def test_a_run_leaves_one_whole_page_from_which_it_can_be_repeated(hil, plots, tmp_path):
    scenario = write_files(tmp_path, scenario_data(BUSY))
    with matplotlib.rc_context({"text.usetex": True}):  # as a user's matplotlibrc may say
        assert hil("run", scenario, "--out", "out", "--seed", 7)[0] == 0
    page, words = (tmp_path / "out/report.html").read_text(), words_of(tmp_path / "out/report.html")
    for part in ("not been drawn", "NaN"):
        assert part not in words
    for part in ("Boresight +z", "Boresight +x", "Wheel torque", "within 3σ", "Computing time"):
        assert part in words
    assert "<script" not in page
    assert {link[:5] for link in re.findall(r'(?:href|src)="([^#"][^"]*)', page)} == {"data:"}
    svgs = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page, re.S)]
    assert any(text.startswith(NAME[:-1]) for svg in svgs for text in svg.itertext())
    os.mkdir("again")
    os.chdir("again")
    for name, data in re.findall(r'download="(.*?)" href=".*?base64,(.*?)"', page):
        (tmp_path / "again" / name).write_bytes(base64.b64decode(data))
    command = shlex.split(re.search('"command">(.*?)<', page)[1])
    assert hil(*command[1:], "--out", "out", "--no-record")[0] == 0
    first, second = (json.loads(p.read_text()) for p in tmp_path.glob("**/out/result.json"))
    assert first["checks"] == second["checks"]


def test_margins_and_failures_come_first_among_many_checks(run, tmp_path):
    checks = [Check(f"c{n}", 100.0 + n, 0, True, "min") for n in range(60)]
    checks += [Check("tight", 0.75, 1, True, "max"), Check("over", 3.5, 1, False, "max")]
    checks += [Check("void", None, 1, False, "max")]
    events = [
        {"t_s": n, "kind": "fault" if n == 900 else "step", "text": f"e{n}."} for n in range(2000)
    ]
    result = msgspec.structs.replace(run.result, checks=checks, events=events)
    (page := tmp_path / "page.html").write_bytes(verdict_html(result, {}, ""))
    words = words_of(page)
    assert re.search(r"over ≤ 1 3.5 \u22122.5 ✕ void ≤ 1 no data . ✓ tight ≤ 1 0.75 \+0.25 ", words)
    assert all(part in words for part in ("c59", "400 of 2000", "e0.", "e900.", "e1999."))


def test_an_overlay_lines_up_a_run_that_has_no_truth(run, hil, tmp_path):
    info = msgspec.structs.replace(run.job.info, backend="hardware", realtime=True)
    path = tmp_path / "rig.mcap"
    recorder = Recorder(
        path, run.job.recording_header | {"run": msgspec.json.encode(info).decode()}
    )
    for topic, message in run.messages:
        recorder.send(topic, without_truth(topic, message))
    recorder.close(None)
    assert hil("report", record(tmp_path / "run.mcap", run), path)[0] == 0
    words = words_of(tmp_path / "overlay.html")
    for part in ("shifted by \u22121.5 s", "backend sim hardware", "--arm", "3σ, x", "<b>$_$"):
        assert part in words
    assert re.search(r"Wheel speed, rw2 rpm A peak (\S+) · B peak \1 ", words)


def non_finite(topic, message):
    if topic == "state" and message["seq"] in (10, 11):
        return None
    if topic == "state":
        for key in ("truth_xyzw", "sigma_rad", "wheel_torque_nm", "wheel_speed_rad_s"):
            message[key] = [math.nan if "speed" not in key else 1e300] * len(message[key])
        message["error_deg"] = message["compute_s"] = math.inf
    return message


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            lambda topic, message: topic == "event" and message,
            ["holds no ticks", "wheels are idle"],
        ),
        (non_finite, ["Ticks with NaN", "missing from the recording: 2.", "mN m no data"]),
    ],
)
def test_a_recording_with_no_verdict_and_no_numbers(run, hil, tmp_path, change, expected):
    path = record(tmp_path / "odd.mcap", run, change, result=False)
    os.truncate(path, path.stat().st_size - 100)
    assert hil("report", path)[0] == 0
    words = words_of(tmp_path / "odd-report.html")
    assert all(part in words for part in [*expected, "cut short", "unknown"])


def test_the_verdict_beside_a_recording_counts_only_if_it_is_that_runs(run, tmp_path):
    recording = Recording(record(tmp_path / "run.mcap", run))
    aborted = msgspec.structs.replace(run.result, verdict="aborted")
    (tmp_path / "result.json").write_bytes(as_json(aborted))
    assert read_run_data(recording).result.verdict == "aborted"
    (tmp_path / "result.json").write_bytes(as_json(aborted).replace(aborted.run.id.encode(), b"0"))
    assert read_run_data(recording).result.verdict == "pass"


def test_only_a_report_is_ever_overwritten(run, hil, tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "report_html", lambda _: verdict_html(run.result, {}, "new"))
    path, notes = record(tmp_path / "run.mcap", run), tmp_path / "report.html"
    notes.write_text("<html>my notes")
    before = path.read_bytes()
    for options in ([], ["--out", path], ["--out", tmp_path]):
        status, _, errors = hil("report", tmp_path, *options)
        assert (status, "not overwritten" in errors) == (2, True)
    assert (notes.read_text(), path.read_bytes()) == ("<html>my notes", before)
    notes.write_bytes(verdict_html(run.result, {}, "old"))
    assert hil("report", tmp_path)[0] == 0
    assert "new" in words_of(notes).split()
    assert hil("report", notes)[0] == hil("report", path, "--out", "no/such.html")[0] == 2
    lacking = record(tmp_path / "bad.mcap", run, lambda _, m: {k: m[k] for k in m if k != "step"})
    assert "cannot be read" in hil("report", lacking)[2]


@pytest.mark.parametrize("mishap", ["SIGINT", "SIGTERM", "MemoryError"])
def test_what_befalls_the_plots_leaves_the_verdict(hil, plots, tmp_path, monkeypatch, mishap):
    def add_plan(*_):
        assert json.loads((tmp_path / "out/result.json").read_text())["verdict"] == "pass"
        if mishap == "MemoryError":
            raise MemoryError
        signal.raise_signal(getattr(signal, mishap))

    monkeypatch.setattr(run_data.RunData, "add_plan", add_plan)
    remarks = []
    monkeypatch.setattr("hil.analysis.report.of_run.say_unbuffered", remarks.append)
    scenario = write_files(tmp_path, scenario_data(SHORT | {"rate_hz": 50}))
    status, output, _ = hil("run", scenario, "--out", "out")
    assert (status, "PASS" in output, mishap in remarks[0]) == (0, True, True)
    assert "every check passed" in (words := words_of(tmp_path / "out/report.html"))
    assert "The plots have not been drawn" in words


def test_a_page_that_cannot_be_made_leaves_the_verdict(hil, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.analysis.report.page.verdict_html", None)
    assert hil("run", "z-slew", "--out", "out")[0] == 0
    assert set(os.listdir(tmp_path / "out")) == {"result.json", "junit.xml", "run.mcap", "run.log"}
    assert "writing the report failed: TypeError" in (tmp_path / "out/run.log").read_text()


def test_a_plan_is_drawn_with_names_as_text(hil, tmp_path):
    steps = [*SHORT["steps"], {"do": "torque", "body_nm": [0, 0, 1e-5], "duration_s": 1}]
    scenario = write_files(tmp_path, scenario_data(BUSY | {"steps": steps}))
    status, output, _ = hil("plan", scenario, "--json", "--plot", "plan.svg")
    assert (status, len(json.loads(output)["slews"])) == (0, 1)
    texts = set(ElementTree.parse(tmp_path / "plan.svg").getroot().itertext())
    assert {NAME[:-1] + "\ufffd", "_mast", "Boresight +x", "Body rate, deg/s"} <= texts
    assert any("ends before step 2" in text for text in texts)
    assert hil("plan", scenario, scenario, "--plot", "two.png")[0] == 2
    before = scenario.read_text()
    assert (hil("plan", scenario, "--plot", scenario)[0], scenario.read_text()) == (2, before)


def test_a_drawn_plan_passes_the_sun_at_its_margin():
    setup = load_setup("sun-avoidance")
    planned = plan_plot._planned_path(setup, list(plan_steps(setup, initial_situation(setup))))
    assert plan_plot._scene(setup, *planned)[0].least_deg == pytest.approx([2], abs=0.01)


@pytest.mark.slow
def test_the_stored_sample_opens(hil, tmp_path):
    assert hil("report", SAMPLES / "format1/run.mcap", "--out", "old.html")[0] == 0
    assert "Wheel speed" in words_of(tmp_path / "old.html")


@pytest.mark.slow
def test_the_published_plan_is_what_is_followed_past_a_moving_cone(hil, tmp_path):
    assert hil("run", "convex-mixed", "--out", "out")[0] == 0
    scene = read_run_data(Recording(tmp_path / "out")).scene
    nearness = abs(scene.plans[0] @ scene.trail.attitudes.T).max(axis=1)
    assert np.degrees(2 * np.arccos(nearness.min())) < 1


@pytest.mark.slow
@pytest.mark.parametrize("case", ["256 cones", "single axis", "partner"])
def test_other_kinds_of_run_and_plan(hil, plots, tmp_path, case):
    directions = Rotation.random(256, random_state=1).apply([0, 0, 1]).tolist()
    cones = [
        {"name": f"s{n}", "boresight": directions[n % 9], "direction": directions[n - 100]}
        | {"half_angle_deg": 0.2, "margin_deg": 0.1, "axis": [0, 0, 1], "rate_deg_s": 0.01}
        for n in range(256)
    ]
    arguments, expected = {
        "256 cones": (
            [write_files(tmp_path, scenario_data(SHORT | {"keep_out": cones}))],
            ["nearest hard cone", "not drawn: 3.", "217 more"],
        ),
        "single axis": (["z-slew", "--bench", "single-axis"], ["Body axis +x", "deg peak 15"]),
        "partner": (["convex-two-spacecraft"], ["thruster-x at", "a moving cone"]),
    }[case]
    assert hil("run", *arguments, "--out", "out")[0] == 0
    words = words_of(tmp_path / "out/report.html")
    assert [part for part in expected if part not in words] == []
    assert hil("plan", *arguments, "--plot", "plan.png")[0] == 0
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
