"""`hil monitor`: the newest telemetry as a table."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterable

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hil.cli import terminal
from hil.dashboard.messages import SHAPES, Setup, State
from hil.dashboard.run_state import RunState, limits, readings
from hil.escaping import escaped
from hil.outcome import MODES
from hil.runtime import signals
from hil.telemetry.sockets import Subscriber

_EVENTS = 5


def render(run_state: RunState, endpoint: str, now_s: float) -> Group:
    setup, state = run_state.setup, run_state.state
    unusable = [f"{run_state.ignored} unusable messages"] if run_state.ignored else []
    if setup is None:
        return Group(f"waiting for a run on {escaped(endpoint)}", *unusable)
    parts: list[Table | str] = []
    if state:
        loop = f"tick {state.compute_s * 1e6:.0f} us, {state.missed} deadlines missed, "
        loop += f"{run_state.lost} ticks not received"
        parts = ["", _body(state), "", _wheels(setup, state), "", loop]
    events = [f"{event.t_s:7.1f} s  {event.text}" for _, event in list(run_state.events)[-_EVENTS:]]
    return Group(_banner(run_state, setup, now_s), *parts, *unusable, *map(escaped, events))


def _banner(run_state: RunState, setup: Setup, now_s: float) -> Text:
    banner = Text("replay of " if setup.replay else "", "bold")
    banner.append(escaped(f"{setup.scenario} on {setup.backend}: "))
    phase = run_state.phase(now_s)
    if result := run_state.result:
        return banner.append(escaped(f"{result.verdict.upper()}, {result.reason}"))
    if phase == "stale":
        return banner.append(f"NO DATA FOR {now_s - run_state.heard_s:.0f} s", "reverse red")
    if phase == "stopped":
        return banner.append("stopped, and waiting for its verdict")
    if state := run_state.state:
        return banner.append(f"{MODES[state.mode]}, step {state.step}, {state.t_s:.1f} s")
    return banner.append("starting")


def _body(state: State) -> Table:
    body = terminal.table("body", "")
    body.add_row("attitude, xyzw", _figures(state.estimate_xyzw, 5))
    body.add_row("rate, deg/s", _figures(map(math.degrees, state.rate_rad_s), 3))
    body.add_row("error, deg", _figures([state.error_deg], 4))
    if not math.isnan(state.clearance_deg):
        body.add_row("clearance, deg", _figures([state.clearance_deg], 2))
    return body


def _wheels(setup: Setup, state: State) -> Table:
    wheels = terminal.table("wheel", "rpm", "of limit", "mN m", "of limit", numbers=(1, 2, 3, 4))
    now, most = readings(state), limits(setup)
    for index, name in enumerate(setup.wheel_names):
        cells = [name]
        for chart, digits in ("speed", 0), ("torque", 3):
            value, limit = now[chart][index], most[chart][index]
            cells += f"{value:.{digits}f}", f"{abs(value) / limit:.0%}" if limit else ""
        wheels.add_row(*cells)
    return wheels


def _figures(values: Iterable[float], digits: int) -> str:
    return " ".join(f"{value:9.{digits}f}" for value in values)


def watch(endpoint: str) -> None:
    console, run_state = terminal.console(), RunState()
    with contextlib.ExitStack() as stack:
        heard = stack.enter_context(signals.caught())
        subscriber = stack.enter_context(Subscriber(endpoint, SHAPES))
        if console.is_terminal:
            live = stack.enter_context(Live(console=console, auto_refresh=False))
        while not heard:
            until_s = time.monotonic() + (0.1 if console.is_terminal else 1.0)
            while (now_s := time.monotonic()) < until_s:
                if received := subscriber.receive(0.05):
                    run_state.take(*received, now_s)
            if console.is_terminal:
                live.update(render(run_state, endpoint, now_s), refresh=True)
            else:
                console.print(render(run_state, endpoint, now_s))
