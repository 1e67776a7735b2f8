"""Idling the wheels when the control process cannot."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from msgspec import structs

from hil import plugins
from hil.config.bench import Bench, CanSpec, WheelSpec
from hil.config.wiring import Wire, link_kind
from hil.errors import DeviceError
from hil.ports import Wheel
from hil.runtime.rigs import open_link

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
            with contextlib.suppress(DeviceError):
                self._link.close()


class Takeover:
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
            threading.Thread(
                target=_idle, args=(wire, links[wire.link_name], left, until_s), daemon=True
            )
            for wire in self._wires
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(until_s + 2 * _REPEAT_S - time.monotonic())
        for link in links.values():
            link.close()
        return [f"{name} ({reason})" for name, reason in dict(left).items()]


def _idle(wire: Wire, link: _SharedLink, left: dict[str, str], until_s: float) -> None:
    wheel: Wheel | None = None
    while time.monotonic() < until_s:
        try:
            wheel = wheel or wire.connect(link, time.monotonic)
            wheel.idle()
            link.pump()
            if (sample := wheel.read()).valid and not sample.armed:
                del left[wire.spec.name]
                return
        except Exception as error:
            left[wire.spec.name] = str(error)
        time.sleep(_REPEAT_S)
