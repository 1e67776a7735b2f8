"""Serving a bench's emulated devices in real time."""

from __future__ import annotations

import contextlib
import gc
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hil import plugins
from hil.config.bench import LinkSpec
from hil.config.setup import Setup, blaming
from hil.executive.messages import COMPILING
from hil.jit import on_first_compile
from hil.runtime.pacing import CONTROL_PRIORITY, priority
from hil.runtime.realtime import truth_link
from hil.runtime.realtime.channel import Channel
from hil.runtime.realtime.children import is_cut, mapped
from hil.runtime.watching.sighting import TruthSighter

_STEP_S = 0.001


class EmulatorOrders(NamedTuple):
    setup: Setup
    truth_fd: int
    lifeline_fd: int
    ports: Mapping[str, LinkSpec] = {}  # real ones, in place of ptys
    watched: bool = False  # then the truth is sent to the parent, as sightings


def serve(
    setup: Setup,
    ready: Callable[[dict[str, LinkSpec]], None],
    finished: Callable[[], bool],
    truth_fd: int | None = None,
    faults: Channel | None = None,
    ports: Mapping[str, LinkSpec] | None = None,
    after_step: Callable[[Any, float], None] | None = None,
) -> None:
    """Raises InputError for a bench that cannot be emulated, and DeviceError for a real port.

    Each fault that comes is answered with the time of the first step that it was in force for.
    """
    bench = setup.true_bench or setup.bench
    with blaming((setup.true_bench_source or setup.bench_source).path):
        made = plugins.load("backend", "emulator")(bench, setup.scenario, time.monotonic, ports)
    with contextlib.closing(made) as emulator, priority(CONTROL_PRIORITY - 1):
        memory = None if truth_fd is None else mapped(truth_fd)
        gc.freeze()  # a full collection would silence every device at once
        ready(emulator.links)
        while not finished():
            if faults:
                faults.pump()
            if fault := faults and faults.inbox and faults.inbox.popleft():
                emulator.inject(fault)
            now_s = emulator.step()
            if faults and fault:
                faults.send(now_s)
            if memory is not None:
                truth_link.post(memory, emulator.truth, now_s)
            if after_step:
                after_step(emulator, now_s)
            emulator.wait(_STEP_S)


def main(parent: Channel, orders: EmulatorOrders, _heard: list[str]) -> None:
    on_first_compile(lambda: parent.send(COMPILING))
    setup, truth_fd, lifeline_fd, ports, watched = orders
    sight = TruthSighter(setup, parent.send).look if watched else None
    serve(setup, parent.send, lambda: is_cut(lifeline_fd), truth_fd, parent, ports, sight)
