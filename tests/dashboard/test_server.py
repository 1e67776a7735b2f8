import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from hil.dashboard.access import Options
from hil.dashboard.relay import target_of
from hil.dashboard.run_state import RunState
from hil.errors import InputError
from tests.commanding import accept, make_keys, serving
from tests.dashboard.feeding import message, served
from tests.processes import wait_for


@pytest.fixture
def rig():
    """A dashboard that shows a stand-in run, and the commands which that run has had."""
    with serving() as (endpoint, seen), served() as dashboard:
        dashboard.begin(commands=endpoint)
        yield dashboard, seen


def test_each_button_reaches_the_run(rig):
    dashboard, seen = rig
    for verb in ("hold", "slew", "resume", "abort"):
        assert dashboard.command(verb) == {"kind": "accepted", "text": f"did {verb}"}
    assert [request.verb for request in seen] == ["hold", "slew", "resume", "abort"]
    assert tuple(seen[1].step.to.direction) == (1, 0, 0)


@pytest.mark.parametrize(
    ("guard", "attempts"),
    [
        ("token", [{"Authorization": given} for given in (None, "Bearer ", "Bearer x", "é")]),
        ("Origin", [{"Origin": given} for given in (None, "null", "http://127.0.0.1:1")]),
        # As a page would ask whose own name had been pointed at us.
        ("Host", [{"Host": name, "Origin": f"http://{name}"} for name in ("other.test", "[", "")]),
    ],
)
def test_each_guard_alone_stops_a_command(rig, guard, attempts):
    dashboard, seen = rig
    for headers in attempts:
        response = dashboard.ask("/command", dashboard.order("hold"), **headers)
        assert response.status == 403
        assert f"wrong {guard}" in json.loads(response.body)["text"]
    assert not seen
    tunnel = {"Host": "localhost:8000", "Origin": "http://localhost:8000"}
    assert dashboard.ask("/command", dashboard.order("hold"), **tunnel).status == 200
    assert len(seen) == 1


def test_watching_needs_our_host_but_no_token(rig):
    dashboard, _ = rig
    for path in ("/", "/news"):
        assert dashboard.ask(path, Host="other.test").status == 403
        response = dashboard.ask(path, Authorization=None)
        assert response.status == 200
        assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]
        assert dashboard.token.encode() not in response.body
    assert dashboard.ask("/../server.py").status == 404
    assert "watching only" in dashboard.news(Authorization=None)["obstacle"]
    assert dashboard.news()["obstacle"] == ""


def test_bad_commands_are_refused_with_the_reason(rig):
    dashboard, seen = rig
    for body in ("{", "[]", dashboard.order("reset"), dashboard.order("hold", extra=1)):
        assert dashboard.ask("/command", body).status == 400
    assert dashboard.ask("/command", " " * 5000).status == 413
    nowhere = {"to": {"boresight": [0, 0, 1], "direction": [0, 0, 0]}}
    assert "step.to.direction" in dashboard.command("slew", step=nowhere)["text"]
    assert not seen


def test_only_abort_is_taken_from_a_page_that_is_out_of_date(rig):
    dashboard, seen = rig
    old_s = dashboard.news()["clock_s"] - 5
    assert "out of date" in dashboard.command("slew", seen_s=old_s)["text"]
    assert dashboard.command("abort", seen_s=old_s)["kind"] == "accepted"
    assert [request.verb for request in seen] == ["abort"]


def test_a_command_goes_only_to_the_run_that_the_page_shows():
    with serving(run_id="next") as (endpoint, seen), served() as dashboard:
        dashboard.begin(commands=endpoint)  # it has died, and another has its port
        assert "this is run next" in dashboard.command("abort")["text"]
        dashboard.begin("next", commands=endpoint)  # the server knows, but not yet the page
        assert "another run" in dashboard.command("abort")["text"]
        assert not seen
        assert dashboard.command("abort", run_id="next")["kind"] == "accepted"


def test_abort_does_not_wait_for_a_slew_that_is_being_planned():
    planning = []

    def answer(server, request):
        if request.verb == "slew":
            planning.append(request)
        else:
            accept(server, request)
        if request.verb == "hold":
            server.reply(planning[0], False, "the run is stopping")

    with serving(answer) as (endpoint, _), served() as dashboard, ThreadPoolExecutor() as pool:
        dashboard.begin(commands=endpoint)
        slew = pool.submit(dashboard.command, "slew")
        wait_for(lambda: planning)
        assert "not been answered" in dashboard.command("slew")["text"]
        assert dashboard.command("abort")["kind"] == "accepted"
        assert not slew.done()
        dashboard.command("hold")
        assert slew.result() == {"kind": "refused", "text": "the run is stopping"}


def test_keys_are_used_and_their_lack_shows_before_a_button_is_pressed(tmp_path, monkeypatch):
    keys = make_keys(tmp_path)
    with serving(keys=keys) as (endpoint, seen):
        with served(key=keys / "listed.key_secret", server_key=keys / "server.key") as dashboard:
            dashboard.begin(commands=endpoint)
            assert dashboard.command("hold")["kind"] == "accepted"
        monkeypatch.setattr("hil.telemetry.command_client.ANSWER_S", 0.05)
        with served() as dashboard:
            dashboard.begin(commands=endpoint)
            wait_for(lambda: dashboard.send("state") or "--key" in dashboard.news()["doubt"])
            assert "was not sent" in dashboard.command("abort")["text"]
    assert len(seen) == 1


def test_a_command_with_no_answer_is_not_called_refused(monkeypatch):
    monkeypatch.setattr("hil.telemetry.command_client.ANSWER_S", 0.5)
    with serving(lambda *_: None) as (endpoint, _), served() as dashboard:
        dashboard.begin(commands=endpoint)
        assert dashboard.command("abort")["kind"] == "unknown"


def target(telemetry="tcp://127.0.0.1:1", key=None, **setup):
    """Nothing is connected to."""
    (run_state := RunState()).take("setup", message("setup", **setup), 0.0)
    return target_of(run_state, Options(telemetry, key=key)).endpoint


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ({"commands": ""}, "lockstep"),
        ({"commands": "tcp://127.0.0.1:2", "replay": True}, "replay"),
        ({"commands": "nonsense"}, "not an endpoint"),
        ({"commands": "tcp://127.0.0.1:2", "telemetry": "tcp://rig.test:1"}, "its own host"),
        ({"commands": "tcp://0.0.0.0:2", "telemetry": "tcp://rig.test:1"}, "--server-key"),
    ],
)
def test_it_says_why_a_run_cannot_be_commanded(case, reason):
    with pytest.raises(InputError, match=reason):
        target(**case)


def test_a_run_on_every_interface_is_sought_where_its_stream_is():
    assert target("tcp://rig.test:1", "key", commands="tcp://0.0.0.0:2") == "tcp://rig.test:2"
    assert target("ipc://stream", commands="tcp://0.0.0.0:2") == "tcp://127.0.0.1:2"


def test_nan_and_foreign_messages_leave_it_serving(rig):
    dashboard, _ = rig
    for topic, foreign in [("state", [1]), ("state", {"seq": math.inf}), ("states", {"seq": 1})]:
        dashboard.publisher.send(topic, foreign)
    dashboard.send("state", t_s=77.0, error_deg=math.nan, rate_rad_s=[math.inf, 0, 0])
    wait_for(lambda: dashboard.news()["now"]["t_s"] == 77)
    news = dashboard.news()
    assert (news["now"]["error"], news["now"]["rate"]) == ([None], [None, 0, 0, None])
    assert news["ignored"] == 1


def test_revisions_count_only_with_the_server_that_gave_them(rig):
    dashboard, seen = rig
    dashboard.send("result")
    wait_for(lambda: dashboard.news()["result"])
    news = dashboard.news()
    assert "run" not in dashboard.news(f"?server={news['server']}&since={news['revision']}")
    assert "run" in dashboard.news(f"?server=earlier&since={news['revision']}")
    assert "run" in dashboard.news(f"?server={news['server']}&since=x")
    assert dashboard.command("abort")["text"] == "the run has ended"
    assert not seen
