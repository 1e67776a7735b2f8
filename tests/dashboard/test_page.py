"""The page itself, in headless Chromium."""

import contextlib
import json
import math
import re
import threading

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.commanding import serving
from tests.dashboard.browsing import Browser
from tests.dashboard.feeding import served
from tests.support import scenario_data, write_files

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"


@pytest.fixture(scope="module")
def browser():
    started = Browser()
    yield started
    started.driver.quit()


@contextlib.contextmanager
def ticking(dashboard, **values):
    stop = threading.Event()

    def tick():
        t_s = 3.0
        while not stop.wait(0.05):
            dashboard.send("state", t_s=(t_s := t_s + 0.05), **values)

    thread = threading.Thread(target=tick)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def enabled(browser):
    names = ("abort", "hold", "resume", "slew")
    return [name for name in names if browser.find(f"#{name}").is_enabled()]


def looks_stale(browser):
    return "grayscale" in browser.read("#rate .plot", "getComputedStyle(node).filter")


@pytest.mark.slow
def test_an_operator_watches_a_real_time_run_and_aborts_it(browser, commands, tmp_path):
    run = commands.run(write_files(tmp_path, scenario_data({"name": MARKUP})), "--dashboard")
    run.wait_to_say("#token=")
    origin, token = re.search(r"(http://127\.0\.0\.1:\d+/)#token=(\S+)", run.output).groups()
    browser.open(f"{origin}#token={token}")
    run.wait_to_say("step 0")
    browser.wait_to_show("#events", "step 0: slew")
    browser.wait_to_show("#headline", "armed")
    assert browser.read("#title") == MARKUP
    assert token not in browser.driver.current_url
    browser.wait_to_change("#speed output")
    browser.wait_to_change("#globe", "node.toDataURL()")
    browser.until(lambda: browser.read("#speed .plot div", "node.data?.[1].y.some((y) => y)"))
    assert run.poll() is None

    browser.find("#abort").click()
    browser.wait_to_show("#headline", "aborted")
    assert "aborted by the operator" in browser.read("#story")
    assert "the wheels are idle" in browser.read("#events")
    assert not enabled(browser)
    assert run.wait(30) == 3
    browser.wait_to_show("#story", "The dashboard has closed")
    assert json.loads((tmp_path / "out/result.json").read_text())["verdict"] == "aborted"
    requests = browser.requests()
    assert {f"{origin}plotly.min.js", f"{origin}command"} <= set(requests)
    assert [url for url in requests if not url.startswith(origin)] == []
    assert browser.errors() == []


@pytest.mark.slow
def test_a_dead_run_and_a_dead_dashboard_are_unmistakable(browser):
    with serving() as (endpoint, seen), served() as dashboard:
        browser.open(dashboard.link)
        browser.wait_to_show("#story", "for a run on")
        assert not enabled(browser)
        dashboard.begin(commands=endpoint)
        with ticking(dashboard):
            browser.wait_to_show("#headline", "armed")
            assert (len(enabled(browser)), looks_stale(browser)) == (4, False)
        browser.wait_to_show("#headline", "No data")
        assert (enabled(browser), looks_stale(browser)) == (["abort"], True)
        browser.find("#abort").click()
        browser.wait_to_show("#reply", "did abort")
        with ticking(dashboard):
            browser.wait_to_show("#headline", "armed")
            assert not looks_stale(browser)
            dashboard.stop()
            browser.wait_to_show("#headline", "No connection")
        assert looks_stale(browser)
        assert browser.driver.title.startswith("NO CONNECTION")
        browser.find("#abort").click()
        browser.wait_to_show("#reply", "Use hil send abort")
        assert len(seen) == 1


@pytest.mark.slow
def test_it_follows_each_run_and_says_why_its_buttons_are_off(browser):
    with serving() as (endpoint, seen), served() as dashboard:
        dashboard.begin(commands=endpoint)
        with ticking(dashboard):
            browser.open(dashboard.origin)
            browser.wait_to_show("#obstacle", "watching only")
            assert not enabled(browser)
            browser.driver.get(dashboard.link)
            browser.until(lambda: len(enabled(browser)) == 4)
            browser.find("#direction").send_keys("1, 0\n")
            browser.wait_to_show("#reply", "three numbers")
            browser.find("#direction").send_keys(", -1")
            browser.find("#max-rate").send_keys("2\n")
            browser.wait_to_show("#reply", "did slew")
            browser.find("#hold").click()
            browser.wait_to_show("#reply", "did hold")
        slew, _ = seen
        assert np.cross(slew.step.to.direction, [1, 0, -1]) == pytest.approx([0, 0, 0])
        assert slew.step.max_rate_deg_s == 2
        dashboard.send("event", text="of the first run")
        dashboard.send("result")
        browser.wait_to_show("#headline", "pass")
        for reason, setup in [("lockstep", {}), ("replay", {"replay": True})]:
            dashboard.begin(reason, **setup)
            browser.wait_to_show("#obstacle", reason)
            assert not enabled(browser)
        assert browser.read("#events") == browser.read("#direction", "node.value") == ""
        dashboard.send("result")
        browser.wait_to_show("#headline", "pass")
    browser.wait_to_show("#headline", "No connection")  # or it would hide the next run
    assert browser.errors() == []


@pytest.mark.slow
def test_names_stay_text_and_nan_stays_blank(browser):
    names = {"wheel_names": [MARKUP] * 4, "device_names": [MARKUP] * 6, "cone_names": [MARKUP]}
    broken = {"estimate_xyzw": [math.nan] * 4, "wheel_speed_rad_s": [1, math.nan, math.inf, 0]}
    with served() as dashboard:
        dashboard.begin(scenario=MARKUP, bench=MARKUP, **names)
        browser.open(dashboard.link)
        dashboard.send("event", text=MARKUP, kind=MARKUP, t_s=math.nan)
        dashboard.send("plan", path_xyzw=[math.nan] * 9)
        dashboard.send("cones", directions=[math.nan] * 3)
        dashboard.send("health", condition=[3, 0, 0, 0, 0, 0])
        with ticking(dashboard, error_deg=math.nan, clearance_deg=-1.0, **broken):
            browser.wait_to_show("#story", f"trouble with {MARKUP}")
            browser.until(lambda: browser.read("#speed .plot div", "node.data?.[1].y.length > 3"))
        for selector in ("#title", "#details", "#events", "#devices", "#speed .legend"):
            assert MARKUP in browser.read(selector)
        assert browser.read("img, b") is None
        assert browser.read("#error output") == browser.read("#speed output") == "\N{EN DASH}"
        assert browser.read("#clearance output", "node.className") == "bad"
        assert browser.errors() == []


@pytest.mark.slow
def test_the_page_turns_vectors_as_scipy_does(browser):
    turn, vector = Rotation.from_rotvec([0.3, -1.1, 0.7]), [0.2, 0.5, -0.9]
    with served() as dashboard:
        browser.open(dashboard.link)
        script = "return import('/space.js').then((space) => space.toReference(...arguments))"
        turned = browser.driver.execute_script(script, turn.as_quat().tolist(), vector)
    assert turned == pytest.approx(turn.apply(vector))


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1366, 650), (1920, 1080), (1024, 768)])
def test_it_all_fits_on_one_screen(browser, size):
    with served() as dashboard:
        dashboard.begin(title="a long title " * 30)
        browser.resize(*size)
        browser.open(dashboard.link)
        browser.wait_to_show("#title", "a long title")
        assert tuple(browser.read("html", "[node.scrollWidth, node.scrollHeight]")) == size
