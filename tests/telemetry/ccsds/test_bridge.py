import errno
import signal
import socket
from pathlib import Path
from unittest import mock

import pytest
import zmq
from msgpack import packb
from space_packet_parser import load_xtce

from hil.errors import InputError
from hil.telemetry.ccsds import yamcs
from hil.telemetry.ccsds.forwarding import Forwarder, write_missing
from tests.processes import free_endpoint
from tests.support import FakeClock
from tests.telemetry.ccsds.messages import message

FOREIGN = [
    [b"state"],
    [b"state", b"\xc1"],
    [b"state", packb([1, 2])],
    [b"state", b"\x91" * 100_000 + b"\0"],
    [b"state", packb(message(seq=float("inf")))],
    [b"state", packb(message()), b"a third frame"],
    [b"statement", packb(message())],
    [b"state", packb(message(t_s="noon"))],
    [b"state", packb({"seq": 1})],
]


@pytest.fixture
def ground():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        yield listener


def address(listener):
    return f"localhost:{listener.getsockname()[1]}"


def test_the_command_bridges_one_run_after_another_past_foreign_messages(
    commands, ground, tmp_path
):
    endpoint, edited = free_endpoint(), tmp_path / "ccsds/etc/yamcs.yaml"
    edited.parent.mkdir(parents=True)
    edited.write_text("mine")
    bridge = commands.hil("bridge", "ccsds", "--telemetry", endpoint, "--to", address(ground))
    bridge.wait_to_say("bridging")
    decode = load_xtce(tmp_path / "ccsds/hil.xtce").parse_bytes
    for run_id in ("first", "second"):
        with zmq.Context() as context, context.socket(zmq.XPUB) as run:
            run.rcvtimeo, run.linger = 30_000, 0
            run.bind(endpoint)
            topics = {run.recv()[1:] for _ in range(5)}
            assert topics == {b"state", b"health", b"event", b"result", b"setup"}
            run.send_multipart([b"setup", packb(message(run_id=run_id))])
            for frames in FOREIGN:
                run.send_multipart(frames)
            run.send_multipart([b"state", packb(message(seq=5, mode=1))])
            found = [decode(ground.recv(1500)) for _ in range(5)]
        assert (found[1]["setup_run_id"], found[-1]["state_mode"]) == (run_id, "armed")
    bridge.send_signal(signal.SIGINT)
    assert bridge.wait(30) == 0
    assert "10 sent, 0 not sent; messages: 6 missed, 4 malformed" in bridge.output
    assert bridge.output.count("skipped a malformed") == bridge.output.count("kept") == 1
    assert "kept ccsds/etc/yamcs.yaml" in bridge.output
    assert edited.read_text() == "mine"
    assert f"port: {ground.getsockname()[1]}\n" in edited.with_name("yamcs.hil.yaml").read_text()


def test_only_files_that_are_missing_are_written(tmp_path):
    assert write_missing(tmp_path, yamcs.files(5001)) == []
    (tmp_path / "hil.xtce").unlink()
    assert write_missing(tmp_path, yamcs.files(5002)) == [tmp_path / "etc/yamcs.hil.yaml"]
    assert write_missing(tmp_path, yamcs.files(5001)) == []


def test_a_full_disk_leaves_no_half_file(tmp_path, monkeypatch):
    def open_full(path, mode):
        path.touch()
        return mock.MagicMock(**{"write.side_effect": OSError(errno.ENOSPC, "No space left")})

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", open_full)
        with pytest.raises(InputError, match="No space left"):
            write_missing(tmp_path, {"hil.xtce": "text"})
    assert not list(tmp_path.iterdir())


def test_a_network_that_fails_is_reported_once_and_tried_again(ground, decode):
    warnings = []
    forwarder = Forwarder(address(ground), warnings.append)
    with mock.patch.object(socket.socket, "sendto", side_effect=OSError(errno.ENETDOWN, "down")):
        forwarder.forward("event", message())
        forwarder.forward("event", message())
    forwarder.forward("event", message())
    forwarder.close()
    assert decode(ground.recv(1500))["SRC_SEQ_CTR"] == 2
    assert (forwarder.tally, len(warnings)) == ({"unsent": 2, "sent": 1}, 1)


@pytest.mark.parametrize(("every_s", "takes_s"), [(0.001, 0.2), (0.0, 0.095)])
def test_a_burst_is_spread_out_and_the_fastest_loop_is_not_held_up(
    ground, monkeypatch, every_s, takes_s
):
    clock = FakeClock()
    monkeypatch.setattr(
        "hil.telemetry.ccsds.forwarding.time", mock.Mock(monotonic=clock, sleep=clock.sleep)
    )
    forwarder = Forwarder(address(ground), print)
    clock.sleep(60)  # which earns no credit
    for _ in range(200):
        forwarder.forward("health", message())
        clock.sleep(every_s)
    forwarder.close()
    assert clock() - 60 == pytest.approx(takes_s)


def test_a_host_that_is_not_found_is_named():
    with (
        mock.patch("socket.getaddrinfo", side_effect=socket.gaierror(-2, "not known")),
        pytest.raises(InputError, match="--to: cannot reach localhost"),
    ):
        Forwarder("localhost:5001", print)


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        *(("--to", to, "HOST:PORT") for to in ("5001", ":5001", "127.0.0.1:0", "127.0.0.1:65536")),
        ("--to", "udp://127.0.0.1:5001", "HOST:PORT"),
        ("--telemetry", "nonsense", "cannot subscribe"),
        ("--out", "file", "cannot write file/hil.xtce"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(
    hil, ground, tmp_path, option, value, words
):
    (tmp_path / "file").touch()
    options = {"--telemetry": free_endpoint(), "--to": address(ground), option: value}
    status, _, errors = hil("bridge", "ccsds", *(word for pair in options.items() for word in pair))
    assert (status, words in errors) == (2, True), errors
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
