"""The failsafe: idling the wheels when the control process cannot."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from msgspec import structs

from hil import plugins
from hil.config.bench import Bench, CanSpec
from hil.config.wiring import Wire, link_kind, open_link
from hil.devices.wheel import WheelSpec
from hil.log import logged
from hil.safety.idling import ask_to_idle, idle_and_confirm, wait_for

_REPEAT_S = 0.05
_PATIENCE_S = 1.5


class _SharedLink:
    """Opened at its first use, and used by one thread at a time."""

    def __init__(self, bench: Bench, name: str) -> None:
        self._bench, self._name = bench, name
        self._link: Any = None
        self._lock = threading.RLock()  # a half-duplex line sends from within a pump

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with self._lock:
                self._link = self._link or open_link(self._bench, self._name, time.monotonic)
                return getattr(self._link, method)(*arguments)

        return call

    def close(self) -> None:
        if self._lock.acquire(timeout=_REPEAT_S) and self._link:
            with logged(f"closing links.{self._name}"):
                self._link.close()


class Failsafe:
    """Made before arming, so that nothing is left to import when it is needed."""

    def __init__(self, bench: Bench, wires: Sequence[Wire]) -> None:
        self._wires = [wire for wire in wires if isinstance(wire.spec, WheelSpec)]
        links = dict(bench.links)
        for name, spec in links.items():
            plugins.load("link", link_kind(spec))
            if isinstance(spec, CanSpec) and spec.interface == "slcan":  # it has booted by then
                links[name] = structs.replace(spec, options={**spec.options, "sleep_after_open": 0})
        self._bench = structs.replace(bench, links=links)

    def idle_wheels(self) -> list[str]:
        """Returns the wheels that have not confirmed it, each with the reason.

        Each has a thread, as the driver that hung the control process may hang here too.
        """
        links = {wire.link_name: _SharedLink(self._bench, wire.link_name) for wire in self._wires}
        left = {wire.spec.name: "no answer" for wire in self._wires}
        until_s = time.monotonic() + _PATIENCE_S
        threads = [
            threading.Thread(target=_idle, args=(wire, links[wire.link_name], left), daemon=True)
            for wire in self._wires
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(until_s + 2 * _REPEAT_S - time.monotonic())
        for link in links.values():
            link.close()
        return [f"{name} ({reason})" for name, reason in dict(left).items() if reason]


def _idle(wire: Wire, link: _SharedLink, left: dict[str, str]) -> None:
    connect = functools.cache(lambda: wire.connect(link, time.monotonic))

    def attempt() -> str:
        try:
            reason = ask_to_idle(connect(), link.pump, time.monotonic)
        except Exception as error:  # from opening the link, or making the driver
            reason = str(error) or repr(error)
        left[wire.spec.name] = reason  # at once, in case the next attempt hangs
        return reason

    rounds = idle_and_confirm({wire.spec.name: attempt}, time.monotonic, _PATIENCE_S)
    wait_for(rounds, lambda: time.sleep(_REPEAT_S))
