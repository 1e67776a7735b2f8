import contextlib
import math
import signal

import pytest

from hil.cli.monitor import render
from hil.cli.terminal import console
from hil.dashboard.run_state import RunState
from hil.telemetry.sockets import Publisher
from tests.dashboard.feeding import message
from tests.processes import wait_for

WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(aiohttp=None, plotly=None)
from hil.cli.app import main
main()
"""


@pytest.fixture
def shown(capsys):
    """What the monitor prints once it has also heard these, at the time 100 s."""
    run_state = RunState()

    def after(*topics, now_s=100.0, **changes):
        for topic in topics:
            run_state.take(topic, message(topic, **changes), 100.0)
        console().print(render(run_state, "here", now_s))
        return " ".join(capsys.readouterr().out.split())

    return after


def test_it_follows_a_run_to_its_end_and_then_the_next(shown):
    assert shown() == "waiting for a run on here"
    assert shown("setup").endswith("on sim: starting")
    assert "on sim: armed, step 0" in shown("state")
    assert "NO DATA FOR 5 s" in shown(now_s=105.0)
    assert "PASS, every check passed" in shown("result", now_s=105.0)
    following = shown("setup", run_id="next", replay=True)
    assert following.startswith("replay of")
    assert following.endswith("starting")


def test_a_run_that_is_writing_its_files_is_not_stale(shown):
    shown("setup", "state")
    assert "waiting for its verdict" in shown("event", kind="idle", now_s=105.0)


def test_a_run_that_ends_before_its_first_state_shows_why(shown):
    assert "ERROR, no port" in shown("setup", "result", verdict="error", reason="no port")


def test_control_characters_in_telemetry_are_escaped(shown):
    shown("setup", "state", scenario="a\x1b")
    shown("event", text="b\nPASS")
    text = shown("result", reason="c\u202e")
    assert all(part in text for part in (r"a\x1b", r"b\nPASS", r"c\u202e"))


def test_wheels_are_shown_against_their_limits(shown):
    text = shown(
        "setup",
        "state",
        wheel_names=["[b]", "odd"],
        wheel_max_speed_rad_s=[4 * math.tau, 0],
        wheel_max_torque_nm=[0.004, 0],
        wheel_speed_rad_s=[-math.tau, math.nan],
        wheel_torque_nm=[0.002, math.inf],
    )
    assert "[b] -60 25% 2.000 50% odd nan inf" in text


@pytest.mark.slow
def test_it_outlives_foreign_messages_and_needs_no_extra(commands):
    with contextlib.closing(Publisher("tcp://127.0.0.1:*")) as publisher:
        monitor = commands.python(
            "-c", WITHOUT_THE_EXTRA, "monitor", "--telemetry", publisher.endpoint
        )

        def heard():
            publisher.send("setup", message("setup"))
            return "starting" in monitor.output or monitor.poll() is not None

        wait_for(heard)
        for topic in ("setup", "event", "result", "weather"):
            publisher.send(topic, {"seq": 0})
        for changes in ({"mode": 9}, {"wheel_speed_rad_s": []}, {"error_deg": "none"}, {}):
            publisher.send("state", message("state", **changes))
        monitor.wait_to_say("attitude, xyzw")
    monitor.send_signal(signal.SIGINT)
    assert monitor.wait(30) == 0
    assert "6 unusable messages" in monitor.output
