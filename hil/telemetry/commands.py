"""The run's end of the command socket: it hands on only commands that are sound and in time."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import socket
import stat
import time
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec
import zmq

from hil.errors import BadKeyError, InputError
from hil.executive.steps.slew import Slew
from hil.schema import convert, suggestion
from hil.telemetry.command_wire import (
    DEFAULT_ENDPOINT,
    LARGEST_COMMAND,
    LONGEST_LIFE_S,
    VERBS,
    Reply,
    parse_endpoint,
)
from hil.telemetry.keys import read_server_folder
from hil.telemetry.sockets import cannot_bind

_QUEUE = 64  # messages for each client, each way
_MESSAGES_PER_POLL = 16
_FRAMES_PER_POLL = 2048
_HANDSHAKES_PER_POLL = 16
_REMEMBERED_IDS = 20_000  # more than polls 10 ms apart can take in a command's longest life
_LONGEST_ID = 64
_MOST_BRACKETS = 32  # deep nesting is slow to decode, and sets off the garbage collector
_EXAMPLE = "--commands 'tcp://127.0.0.1:*'"
_LINGER_MS = 200  # for the last acknowledgement, which may be an abort's


@dataclass(frozen=True)
class Request:
    verb: str
    step: Slew | None
    expires_s: float  # on time.monotonic; infinite for status
    id: str
    client: bytes


class _Command(msgspec.Struct, forbid_unknown_fields=True):
    id: Annotated[str, msgspec.Meta(min_length=1, max_length=_LONGEST_ID)]
    verb: str
    run_id: str | None = None
    expires_s: float | None = None
    step: dict[str, Any] | None = None


def parse_slew(table: dict[str, Any]) -> Slew:
    """Checked as a scenario's step is. Raises BadKeyError."""
    step = convert({"do": "slew", **table}, Slew)
    step.require(has_partner=True)  # which the run checks, as only it knows
    if step.checks is not None:
        raise BadKeyError("checks", "only the steps of a scenario are checked")
    return step


class CommandServer:
    """`poll` and `reply` never wait. Raises InputError for a bad endpoint or bad keys."""

    def __init__(self, endpoint: str, run_id: str, keys: Path | None = None) -> None:
        where = parse_endpoint(endpoint)
        if keys is None and not where.local:
            raise InputError(
                f"other hosts could send commands to {endpoint}: "
                f"give --command-keys DIR, or a loopback endpoint like {DEFAULT_ENDPOINT}"
            )
        secret, self._allowed = (
            (None, frozenset[bytes]()) if keys is None else read_server_folder(keys)
        )
        _require_free_path(where.address)
        self._run_id = run_id
        self._forget_s: OrderedDict[str, float] = OrderedDict()
        self._client, self._payload, self._frames = b"", b"", 0  # of the message being read
        self._encode = msgspec.json.Encoder(enc_hook=lambda array: array.tolist()).encode
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.sndhwm = self._socket.rcvhwm = _QUEUE
        self._socket.maxmsgsize, self._socket.linger = LARGEST_COMMAND, _LINGER_MS
        self._socket.ipv6 = where.ipv6
        self._authenticator: zmq.Socket[bytes] | None = None
        try:
            if secret is not None:
                # Bound first: with no authenticator, CURVE admits any key.
                self._authenticator = self._context.socket(zmq.REP)
                self._authenticator.bind("inproc://zeromq.zap.01")
                self._socket.curve_server, self._socket.curve_secretkey = True, secret
            self._socket.bind(where.address)
        except zmq.ZMQError as error:
            self.close()
            raise cannot_bind("take commands", endpoint, error.errno, _EXAMPLE) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def poll(self) -> list[Request]:
        """Each request needs a `reply`. ZeroMQ takes the clients in turn, a message from each.

        It cannot limit or skip a message's frames, so the others wait while a long one is read.
        """
        self._authenticate()
        requests, messages = [], 0
        for _ in range(_FRAMES_PER_POLL):
            try:
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                break
            if self._frames == 0:
                self._client = frame.bytes
            elif self._frames == 1:
                self._payload = frame.bytes
            self._frames += 1
            if frame.more:
                continue
            frames, self._frames = self._frames - 1, 0
            if request := self._admit(self._client, self._payload, frames):
                requests.append(request)
            if (messages := messages + 1) == _MESSAGES_PER_POLL:
                break
        return requests

    def reply(self, request: Request, accepted: bool, text: str, **fields: Any) -> None:
        """Dropped if the client has gone or does not read. NaN and infinity are sent as null."""
        self._send(request.client, request.id, accepted, text, fields)

    def close(self) -> None:
        self._socket.close()
        if self._authenticator is not None:
            self._authenticator.close(linger=0)
        self._context.term()

    def _send(
        self, client: bytes, id_: str | None, accepted: bool, text: str, fields: dict[str, Any]
    ) -> None:
        reply = Reply(id_, accepted, text, self._run_id, time.monotonic(), fields)
        self._socket.send_multipart([client, self._encode(reply)], zmq.NOBLOCK)

    def _authenticate(self) -> None:
        """Answers ZeroMQ's questions about new connections (ZAP, its RFC 27)."""
        if self._authenticator is None:
            return
        for _ in range(_HANDSHAKES_PER_POLL):
            try:
                version, number, _, _, _, mechanism, *key = self._authenticator.recv_multipart(
                    zmq.NOBLOCK
                )
            except zmq.Again:
                return
            listed = mechanism == b"CURVE" and key[0] in self._allowed
            status = b"200" if listed else b"400"
            self._authenticator.send_multipart(
                [version, number, status, b"", b"", b""], zmq.NOBLOCK
            )

    def _admit(self, client: bytes, payload: bytes, frames: int) -> Request | None:
        data = None
        try:
            if frames != 1:
                raise InputError(f"malformed: a command is one frame, not {frames}")
            if payload.count(b"[") + payload.count(b"{") > _MOST_BRACKETS:
                raise InputError("malformed: too many lists and tables")
            try:
                # JSON has no length prefixes, so a short message cannot ask for much memory.
                data = msgspec.json.decode(payload)
                command = msgspec.convert(data, _Command)
            except (msgspec.DecodeError, ValueError) as error:
                raise InputError(f"malformed: {error}") from None
            return self._check(command, client)
        except InputError as error:
            id_ = data.get("id") if isinstance(data, dict) else None
            self._send(client, id_ if isinstance(id_, str) else None, False, str(error), {})
            return None

    def _check(self, command: _Command, client: bytes) -> Request:
        """Raises InputError with the reason for refusing."""
        verb, now_s = command.verb, time.monotonic()
        if verb not in VERBS:
            raise InputError(f"unknown verb '{verb}'; {suggestion(verb, VERBS)}")
        if command.run_id not in (None, self._run_id):
            raise InputError(f"meant for run {command.run_id}, but this is run {self._run_id}")
        if (verb == "slew") != (command.step is not None):
            raise InputError("a slew needs a step, and no other verb takes one")
        if verb == "status":
            return Request(verb, None, math.inf, command.id, client)
        if command.run_id is None:
            raise InputError("run_id is missing; status gives it")
        if command.expires_s is None:
            raise InputError("expires_s is missing; set it from the clock_s that status gives")
        if command.expires_s <= now_s:
            raise InputError(f"expired {now_s - command.expires_s:.3g} s ago")
        if command.expires_s > now_s + LONGEST_LIFE_S:
            raise InputError(f"expires_s is more than {LONGEST_LIFE_S:g} s past the run's clock_s")
        try:
            step = None if command.step is None else parse_slew(command.step)
        except BadKeyError as error:
            raise error.under("step") from None
        self._remember(command, now_s)
        return Request(verb, step, command.expires_s, command.id, client)

    def _remember(self, command: _Command, now_s: float) -> None:
        """An id is forgotten only once any copy of its command has expired."""
        if command.id in self._forget_s:
            raise InputError(f"repeated: command {command.id} has been received already")
        if len(self._forget_s) >= _REMEMBERED_IDS:
            if next(iter(self._forget_s.values())) > now_s:
                if command.verb == "abort":  # harmless twice, and no flood may shut it out
                    return
                raise InputError("too many commands; try again in a few seconds")
            self._forget_s.popitem(last=False)
        self._forget_s[command.id] = now_s + LONGEST_LIFE_S


def _require_free_path(address: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path, be it a file or another run's socket."""
    path = address.removeprefix("ipc://")
    if path == address or not os.path.exists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise InputError(f"cannot take commands on {address}: {path} exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(OSError):  # taken as in use
        probe.setblocking(False)
        if probe.connect_ex(path) == errno.ECONNREFUSED:
            return  # left by a run that has ended
    raise cannot_bind("take commands", address, zmq.EADDRINUSE, _EXAMPLE)
