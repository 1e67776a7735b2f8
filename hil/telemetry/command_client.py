"""The operator's end of the command socket."""

from __future__ import annotations

import math
import time
import uuid
from pathlib import Path
from typing import Any

import msgspec
import zmq

from hil.errors import HilError, InputError
from hil.telemetry.command_wire import DEFAULT_ENDPOINT, LARGEST_COMMAND, Reply, parse_endpoint
from hil.telemetry.keys import read_client_keys

LIFE_S = 2.0
ANSWER_S = 3.0  # past a command's life, so that it cannot start after we have given up
PLANNING_S = 30.0
_LARGEST_REPLY = 1 << 20


class NoAnswerError(HilError):
    """If `unknown`, the command went out and may have been obeyed; otherwise it was not."""

    def __init__(self, text: str, unknown: bool = False) -> None:
        super().__init__(text)
        self.unknown = unknown


class CommandClient:
    """For one thread. It outlives runs: each command goes to the run that is listening then."""

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        key: Path | None = None,
        server_key: Path | None = None,
    ) -> None:
        """`key` is our secret file, `server_key` the run's public one. Raises InputError."""
        where = parse_endpoint(endpoint)
        curve = read_client_keys(key, server_key)
        if key is None and not where.local:
            raise InputError(f"{endpoint} is not loopback, so it needs --key and --server-key")
        self.endpoint = endpoint
        self._key_question = (
            "are both keys right, and ours on its list" if curve else "does it need keys"
        )
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = ours = self._context.socket(zmq.DEALER)
        # Nothing is queued for a run that is not there yet.
        ours.immediate, ours.linger = True, 0
        ours.maxmsgsize, ours.ipv6 = _LARGEST_REPLY, where.ipv6
        try:
            if curve:
                ours.curve_publickey, ours.curve_secretkey, ours.curve_serverkey = curve
            ours.connect(where.address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from None

    def send(
        self,
        verb: str,
        step: dict[str, Any] | None = None,
        *,
        run_id: str | None = None,
        timeout_s: float | None = None,
    ) -> Reply:
        """`step` is a slew's table, as in a scenario. Raises NoAnswerError.

        With `run_id`, any other run refuses. `timeout_s` is for each of the two exchanges.
        """
        asking_s = ANSWER_S if timeout_s is None else timeout_s
        status = self._exchange({"verb": "status", "run_id": run_id}, asking_s)
        if status is None:
            unsent = "" if verb == "status" else f"; the {verb} was not sent"
            raise NoAnswerError(
                f"no answer from {self.endpoint} "
                f"(is a run listening there, and {self._key_question}?){unsent}"
            )
        if verb == "status":
            return status
        command = {
            "verb": verb,
            "run_id": status.run_id if run_id is None else run_id,
            "expires_s": status.clock_s + LIFE_S,
            "step": step,
        }
        wait_s = PLANNING_S if verb == "slew" and timeout_s is None else asking_s
        reply = self._exchange(command, wait_s)
        if reply is None:
            raise NoAnswerError(
                f"no answer from {self.endpoint} in {wait_s:g} s: it is unknown whether the "
                f"{verb} was obeyed; ask for status",
                unknown=True,
            )
        return reply

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def _exchange(self, command: dict[str, Any], timeout_s: float) -> Reply | None:
        id_, deadline_s = uuid.uuid4().hex, time.monotonic() + timeout_s
        payload = msgspec.json.encode({"id": id_, **command})
        if len(payload) > LARGEST_COMMAND:
            raise InputError(f"the command is past the limit of {LARGEST_COMMAND} bytes")
        sent = False
        while (left_s := deadline_s - time.monotonic()) > 0:
            if not self._socket.poll(math.ceil(left_s * 1000), zmq.POLLIN if sent else zmq.POLLOUT):
                continue
            try:
                if not sent:
                    self._socket.send(payload, zmq.NOBLOCK)
                    sent = True
                    continue
                reply = msgspec.json.decode(self._socket.recv(zmq.NOBLOCK), type=Reply)
            except (zmq.Again, msgspec.DecodeError, ValueError, RecursionError):
                continue
            if reply.id == id_:  # others answer commands that we gave up on
                return reply
        return None
