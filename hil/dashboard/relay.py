"""Passing a page's commands to the run that it shows, and to no other."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from concurrent.futures import Future
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from hil.dashboard.access import Options
from hil.dashboard.run_state import RunState
from hil.errors import HilError, InputError
from hil.telemetry.command_client import LIFE_S, CommandClient, NoAnswerError
from hil.telemetry.command_wire import parse_endpoint


class PageCommand(Struct, forbid_unknown_fields=True):
    verb: Literal["abort", "hold", "resume", "slew"]
    run_id: str
    seen_s: float  # our clock, as the page last had it
    step: dict[str, Any] | None = None


class Outcome(NamedTuple):
    kind: Literal["accepted", "refused", "unknown"]
    text: str


class Target(NamedTuple):
    run_id: str
    endpoint: str


def target_of(run_state: RunState, options: Options) -> Target:
    """Raises InputError with the reason, if the run that is shown takes no commands from here."""
    setup = run_state.setup
    if setup is None:
        raise InputError("there is no run to command")
    if setup.replay:
        raise InputError("this is a replay, which takes no commands")
    if not setup.commands:
        raise InputError("a lockstep run takes no commands; start it with --realtime")
    if run_state.result:
        raise InputError("the run has ended")
    endpoint, stream = setup.commands, parse_endpoint(options.telemetry)
    if endpoint.startswith(("tcp://0.0.0.0:", "tcp://[::]:")):  # wherever the stream comes from
        by_tcp = stream.address.startswith("tcp:")
        host = stream.address.rpartition(":")[0] if by_tcp else "tcp://127.0.0.1"
        endpoint = f"{host}:{endpoint.rpartition(':')[2]}"
    elif parse_endpoint(endpoint).local and not stream.local:
        raise InputError("the run takes commands only on its own host; see its --commands")
    if not (options.key or parse_endpoint(endpoint).local):
        raise InputError("the run is on another host: give the dashboard --key and --server-key")
    return Target(setup.run_id, endpoint)


class Relay:
    """Each command has a thread and a socket of its own, so none waits for another."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._busy: set[tuple[Target, str]] = set()
        self._answered: Target | None = None
        self._silent: Target | None = None

    async def forward(self, command: PageCommand, target: Target, now_s: float) -> Outcome:
        if command.run_id != target.run_id:
            return Outcome("refused", "the page was showing another run")
        if command.verb == "abort":  # never too late, and never once too often
            return await self._send(target, "abort")
        if not 0 <= now_s - command.seen_s <= LIFE_S:
            return Outcome("refused", "the page was out of date; check the run, and try again")
        if (pending := (target, command.verb)) in self._busy:
            return Outcome("refused", f"the last {command.verb} has not been answered yet")
        self._busy.add(pending)
        try:
            return await self._send(target, command.verb, command.step)
        finally:
            self._busy.discard(pending)

    async def probe(self, target: Target) -> None:
        """So that wrong keys show before Abort is needed."""
        if target != self._answered:
            if (await self._send(target, "status")).kind == "accepted":
                self._answered, self._silent = target, None
            else:
                self._silent = target

    def doubt(self, target: Target) -> str:
        if target != self._silent:
            return ""
        return (
            f"the run does not answer on {target.endpoint}, so these buttons may do nothing. "
            "If it has keys, check the dashboard's --key and --server-key"
        )

    async def _send(self, target: Target, verb: str, step: dict[str, Any] | None = None) -> Outcome:
        future: Future[Outcome] = Future()
        future.set_running_or_notify_cancel()

        def work() -> None:
            outcome = Outcome("unknown", "the dashboard failed; use `hil send`")
            try:
                outcome = self._exchange(target, verb, step)
            finally:
                future.set_result(outcome)

        threading.Thread(target=work, daemon=True).start()  # a pool would queue, and delay exit
        return await asyncio.wrap_future(future)

    def _exchange(self, target: Target, verb: str, step: dict[str, Any] | None) -> Outcome:
        try:
            client = CommandClient(target.endpoint, self._options.key, self._options.server_key)
            with contextlib.closing(client):
                reply = client.send(verb, step, run_id=target.run_id)
        except HilError as error:
            unknown = isinstance(error, NoAnswerError) and error.unknown
            return Outcome("unknown" if unknown else "refused", str(error))
        return Outcome("accepted" if reply.accepted else "refused", reply.text)
