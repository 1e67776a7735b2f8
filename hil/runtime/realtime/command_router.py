"""The supervisor's end of the operator's commands."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from hil.executive.messages import Reply
from hil.executive.operator import Operator
from hil.outcome import MODES, Event
from hil.telemetry.commands import CommandServer, Request
from hil.verdict.status import Score

_MOST_WAITING = 4  # so that a flood of valid commands stops here


class CommandRouter:
    def __init__(self, server: CommandServer, score: Score, events: list[Event]) -> None:
        self._server, self._score, self._events = server, score, events
        self._tickets = itertools.count()
        self._waiting: dict[int, Request] = {}

    def serve(self, forward: Callable[[Operator], None] | None) -> None:
        """With nowhere to `forward` them, commands are refused."""
        for request in self._server.poll():
            aborting = any(other.verb == "abort" for other in self._waiting.values())
            first_abort = request.verb == "abort" and not aborting
            if request.verb == "status":
                self._give_status(request)
            elif forward is None:
                self._server.reply(request, False, "the loop is not running")
            elif len(self._waiting) >= _MOST_WAITING and not first_abort:
                self._server.reply(request, False, "too many commands are waiting")
            else:
                self._waiting[ticket := next(self._tickets)] = request
                forward(Operator(ticket, request.verb, request.step, request.expires_s))

    def pass_back(self, reply: Reply) -> None:
        self._server.reply(self._waiting.pop(reply.ticket), reply.accepted, reply.text)

    def _give_status(self, request: Request) -> None:
        score = self._score
        faults = (event.text for event in self._events if event.kind == "fault")
        self._server.reply(
            request,
            True,
            MODES[score.mode],
            mode=MODES[score.mode],
            step=score.step if score.ticks else -1,
            t_s=score.t_s,
            error_deg=score.error_deg if score.ticks else math.nan,
            clearance_deg=score.clearance_deg if score.ticks else math.nan,
            fault=next(faults, ""),
        )

    def close(self) -> None:
        for request in self._waiting.values():
            self._server.reply(request, False, "the run has ended")
        self._server.close()
