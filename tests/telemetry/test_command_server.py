import contextlib
import json
import math
import random
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from hil.config.pose import Pose
from hil.errors import InputError
from hil.executive.steps.slew import Slew
from hil.telemetry import commands
from hil.telemetry.command_wire import VERBS
from hil.telemetry.commands import CommandServer
from tests.commanding import ANY_PORT, RUN, make_keys

NOW_S = 1000.0
GOAL = {"to": {"attitude_xyzw": [0, 0, 1, 1]}}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=NOW_S)
    monkeypatch.setattr(commands, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


@pytest.fixture
def server(clock):
    with contextlib.closing(CommandServer(ANY_PORT, RUN)) as server:
        yield server


@pytest.fixture
def connect(server):
    context, sockets = zmq.Context(), []

    def connect(**options):
        sockets.append(socket := context.socket(zmq.DEALER))
        for name, value in {"sndhwm": 0, "rcvtimeo": 3000, **options}.items():
            setattr(socket, name, value)
        socket.connect(server.endpoint)
        return socket

    yield connect
    context.destroy(linger=0)


def command(verb="hold", **changes):
    whole = {"id": "a", "verb": verb, "run_id": RUN, "expires_s": NOW_S + 2, **changes}
    return json.dumps({k: v for k, v in whole.items() if v is not None}).encode()


def ask(server, socket, *frames):
    """The request if it was handed on, and otherwise the server's own reply."""
    socket.send_multipart(frames)
    for _ in range(3000):
        if requests := server.poll():
            (request,) = requests
            return request
        if socket.poll(1):
            return json.loads(socket.recv())
    raise AssertionError("neither handed on nor refused")


@pytest.mark.parametrize("verb", [verb for verb in VERBS if verb not in ("status", "slew")])
def test_a_sound_command_is_handed_on(server, connect, verb):
    request = ask(server, connect(), command(verb))
    assert (request.verb, request.step, request.expires_s) == (verb, None, NOW_S + 2)


def test_a_slew_comes_as_a_step(server, connect):
    request = ask(server, connect(), command("slew", step={**GOAL, "max_rate_deg_s": 3}))
    assert request.step == Slew(to=Pose(attitude_xyzw=(0, 0, 1, 1)), max_rate_deg_s=3)


def test_status_needs_no_run_or_expiry_and_its_reply_gives_both(server, connect):
    socket = connect()
    request = ask(server, socket, command("status", run_id=None, expires_s=None))
    assert request.expires_s == math.inf
    server.reply(request, True, "fine", error_deg=np.float64(2), clearance_deg=math.nan)
    assert json.loads(socket.recv()) == {
        "id": "a",
        "accepted": True,
        "text": "fine",
        "run_id": RUN,
        "clock_s": NOW_S,
        "fields": {"error_deg": 2, "clearance_deg": None},
    }


REFUSALS = [
    (command("hodl"), "did you mean 'hold'"),
    (command(run_id="run-6"), "meant for run run-6"),
    (command("status", run_id="run-6"), "meant for run run-6"),
    (command(run_id=None), "run_id is missing"),
    (command(expires_s=None), "expires_s is missing"),
    (command(expires_s=NOW_S), "expired"),
    (command("abort", expires_s=NOW_S - 1), "expired 1 s ago"),
    (command(expires_s=NOW_S + 10.1), "more than 10 s"),
    (command(expires_s="soon"), "malformed"),
    (command(expires_s=10**400), "malformed"),
    (command(force=True), "unknown field"),
    (command(step=GOAL), "no other verb"),
    (command("slew"), "needs a step"),
    (command("slew", step={"to": {}}), "step.to: give either"),
    (command("slew", step={"to": {"attitude_xyzw": [0] * 4}}), "zero quaternion"),
    (command("slew", step={**GOAL, "max_rate_deg_s": -1}), "above 0"),
    (command("slew", step={**GOAL, "max_rate_deg_s": 1e300}), "too large"),
    (command("slew", step={**GOAL, "do": "torque"}), "unknown value 'torque'"),
    (command("slew", step={**GOAL, "x": 1}), "unknown key 'x'"),
]


@pytest.mark.parametrize(("payload", "reason"), REFUSALS, ids=[why for _, why in REFUSALS])
def test_refusals_give_their_reason(server, connect, payload, reason):
    reply = ask(server, connect(), payload)
    assert reason in reply["text"]
    assert [reply[k] for k in ("id", "accepted", "run_id", "clock_s")] == ["a", False, RUN, NOW_S]


def test_what_is_not_a_command_is_refused(server, connect):
    socket = connect()
    junk = [b"", b"\xff", b'{"id":"\xff"}', b'{"id":"\\ud800"}', b"[" * 1024, b"[]", b"null"]
    junk += [command(id=None), command(id=5), command(id=""), command(id="x" * 65)]
    junk += [command(expires_s=math.nan), command(expires_s=math.inf)]
    for frames in [*([one] for one in junk), [command(), b""], [b"", command()]]:
        assert ask(server, socket, *frames)["text"].startswith("malformed"), frames
    assert "too many lists" in ask(server, socket, b"[" * 33 + b"]" * 33)["text"]


def test_every_damaged_command_is_refused_or_sound(server, connect):
    socket, rng, refused = connect(), random.Random(1), 0
    for number in range(300):
        payload = bytearray(command("slew", id=str(number), step=GOAL))
        payload[rng.randrange(len(payload))] = rng.choice(b'[]{}",:-e.09\\\x00\xff')
        if isinstance(answer := ask(server, socket, payload), dict):
            refused += not answer["accepted"]
        else:
            assert any(answer.step.to.attitude_xyzw)
            assert NOW_S < answer.expires_s <= NOW_S + 10
    assert refused > 200


def test_a_command_that_expires_in_the_queue_is_refused(server, connect, clock):
    socket = connect()
    socket.send(command())
    clock.now_s += 2.5
    assert "expired" in ask(server, socket, b"")["text"]


def test_a_repeat_is_refused_even_over_a_new_connection(server, connect):
    assert ask(server, connect(), command()).verb == "hold"
    assert "repeated" in ask(server, connect(), command())["text"]


def test_a_full_memory_of_ids_forgets_no_live_one_and_lets_abort_in(
    server, connect, clock, monkeypatch
):
    monkeypatch.setattr(commands, "_REMEMBERED_IDS", 3)
    socket = connect()
    assert [ask(server, socket, command(id=name)).id for name in "abc"] == list("abc")
    assert "too many" in ask(server, socket, command(id="d"))["text"]
    assert ask(server, socket, command("abort", id="e")).verb == "abort"
    assert "repeated" in ask(server, socket, command(id="a"))["text"]
    clock.now_s += 10
    assert ask(server, socket, command(id="d", expires_s=clock.now_s + 1)).id == "d"
    assert list(server._forget_s) == list("bcd")


def test_an_oversized_command_costs_its_sender_the_connection(server, connect):
    socket = connect()
    with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        socket.send(command().ljust(1025))
        for _ in range(3000):
            assert server.poll() == []
            if dropped := monitor.poll(1):
                break
        socket.disable_monitor()
    assert dropped
    assert ask(server, connect(), command().ljust(1024)).verb == "hold"


def test_a_message_of_many_frames_is_read_over_several_polls(server, connect):
    socket = connect()
    socket.send_multipart([command("abort")] * (3 * commands._FRAMES_PER_POLL))
    assert server._socket.poll(3000)
    assert server.poll() == server.poll() == []
    assert not socket.poll(20)
    assert "one frame" in ask(server, socket, b"")["text"]


@pytest.mark.parametrize("frames", [[b"junk"], [command("status")], [b""] * 10])
def test_a_flood_from_a_client_that_never_reads_does_not_starve_an_abort(server, connect, frames):
    flooder, operator = connect(rcvhwm=1, rcvbuf=1024), connect()
    ask(server, operator, command("status"))
    for _ in range(2000):
        flooder.send_multipart(frames)
    assert server._socket.poll(3000)
    operator.send(command("abort"))
    verbs = []
    for _ in range(20):  # enough for a sixth of the flood
        time.sleep(0.01)
        requests = server.poll()
        assert len(requests) <= 16
        verbs += [request.verb for request in requests]
        if "abort" in verbs:
            break
    assert "abort" in verbs


def test_replies_to_a_client_that_never_reads_are_dropped(server, connect):
    socket = connect(rcvhwm=1)
    request = ask(server, socket, command())
    for _ in range(2000):
        server.reply(request, True, "x" * 50_000)
    kept = 0
    while socket.poll(50):
        kept += bool(socket.recv())
    assert 0 < kept < 1000


@pytest.fixture
def no_sockets(monkeypatch):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("went on to open a socket"))


@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example", "127.1", "0"]
)
def test_other_addresses_need_keys(no_sockets, host):
    with pytest.raises(InputError, match="--command-keys"):
        CommandServer(f"tcp://{host}:9873", RUN)


@pytest.mark.parametrize(
    "endpoint",
    [
        "",
        "9873",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:70000",
        "ipc://",
        "ws://127.0.0.1:1",
        "ipc://\0",
    ],
)
def test_malformed_endpoints(no_sockets, endpoint):
    with pytest.raises(InputError, match="not an endpoint"):
        CommandServer(endpoint, RUN)


def test_a_busy_endpoint_is_refused_until_it_is_closed(tmp_path):
    for endpoint in ("tcp://localhost:*", f"ipc://{tmp_path}/s"):
        with contextlib.closing(CommandServer(endpoint, RUN)) as first:
            assert "*" not in first.endpoint
            with pytest.raises(InputError, match="another run"):
                CommandServer(first.endpoint, RUN)
        CommandServer(first.endpoint, RUN).close()


def test_an_ipc_endpoint_does_not_replace_a_file(tmp_path):
    (tmp_path / "f").write_text("kept")
    with pytest.raises(InputError, match="not a socket"):
        CommandServer(f"ipc://{tmp_path}/f", RUN)
    assert (tmp_path / "f").read_text() == "kept"


@pytest.mark.parametrize(
    ("name", "edit", "reason"),
    [
        ("clients/listed.key", None, "holds no keys"),
        ("clients/listed.key", lambda text: "hello", "not a key file"),
        ("clients/listed.key", lambda text: f'public-key = "{"#" * 40}"', "not a key file"),
        ("server.key_secret", None, "no such key file"),
        ("server.key_secret", lambda text: text.partition("secret")[0], "no secret key"),
        ("server.key_secret", lambda text: f'secret-key = "{"1" * 40}"\n{text}', "not a pair"),
    ],
)
def test_bad_keys_are_refused_before_binding(no_sockets, tmp_path, name, edit, reason):
    path = make_keys(tmp_path) / name
    if edit:
        path.write_text(edit(path.read_text()))
    else:
        path.unlink()
    with pytest.raises(InputError, match=reason):
        CommandServer(ANY_PORT, RUN, tmp_path)
