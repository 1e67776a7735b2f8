"""Opening a bench's real drivers on its links."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from hil.config.bench import Bench
from hil.config.wiring import Wire, open_link
from hil.errors import DeviceError, FaultError
from hil.ports import Clock, Rig


class NamedLink:
    """Turns a link's errors into faults with its name, so that no device is blamed for them."""

    def __init__(self, name: str, link: Any) -> None:
        self.pump, self.send = _naming(name, link.pump), _naming(name, link.send)
        self.listen, self.close = link.listen, link.close
        self.each_pump = getattr(link, "each_pump", None)


def _naming(name: str, method: Callable[..., None]) -> Callable[..., None]:
    def call(*arguments: Any) -> None:
        try:
            method(*arguments)
        except DeviceError as error:
            raise FaultError(name, str(error)) from None

    return call


def open_rig(bench: Bench, wires: Sequence[Wire], clock: Clock, *, named: bool = False) -> Rig:
    """Raises DeviceError, naming every link that fails, and leaves none open."""
    links: dict[str, Any] = {}
    failures = []
    with contextlib.ExitStack() as stack:
        for name in dict.fromkeys(wire.link_name for wire in wires):
            try:
                links[name] = stack.enter_context(contextlib.closing(open_link(bench, name, clock)))
            except DeviceError as error:
                failures.append(str(error))
        if failures:
            raise DeviceError("\n".join(failures))
        if named:
            links = {name: NamedLink(name, link) for name, link in links.items()}
        devices: list[Any] = [w.connect(links[w.link_name], clock) for w in wires]
        stack.pop_all()
    return Rig.of(devices, len(bench.wheels), len(bench.trackers), list(links.values()))
