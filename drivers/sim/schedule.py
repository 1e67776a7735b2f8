"""Which of a scenario's faults are in force on each device and link."""

from __future__ import annotations

import bisect
from collections import deque

import numpy as np
from msgspec import structs

from hil.config.bench import Bench
from hil.config.faults import Fault, Kind
from hil.config.scenario import Scenario
from hil.geometry.vectors import Vec3, unit, vec3

INSTANT_S = 1e-9  # so that a time of a whole number of ticks falls on that tick


class InjectedFault:
    """A fault with its own generator, so that it changes neither the noise nor another fault."""

    def __init__(self, fault: Fault, seed: int, index: int) -> None:
        self.fault = fault
        self.random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        self.direction = self.any_direction()
        self._has_affected = False

    def any_direction(self) -> Vec3:
        return unit(vec3(self.random.standard_normal(3)))

    def affects_next(self, default_share: float) -> bool:
        # An outlier always takes its first sample, so that a short fault is never an empty one.
        first, self._has_affected = self.fault.kind == "outlier" and not self._has_affected, True
        return first or self.random.random() < (self.fault.share or default_share)


class ActiveFaults:
    """The faults in force on one device or link."""

    def __init__(self) -> None:
        self.active: list[InjectedFault] = []

    def of(self, kind: Kind) -> list[InjectedFault]:
        return [each for each in self.active if each.fault.kind == kind]

    def has(self, *kinds: Kind) -> bool:
        return any(each.fault.kind in kinds for each in self.active)

    @property
    def cut_off(self) -> bool:
        return self.has("unplugged", "bus-off")


class Schedule:
    """`devices` and `links` hold only the names that some fault reaches."""

    def __init__(self, bench: Bench, scenario: Scenario) -> None:
        self.devices: dict[str, ActiveFaults] = {}
        self.links: dict[str, ActiveFaults] = {}
        self._link_of = {s.name: (s.device or {}).get("link") for _, s in bench.devices()}
        self._seed, self._count, self._now_s = scenario.seed, 0, 0.0
        self._changes: deque[tuple[float, InjectedFault, list[ActiveFaults]]] = deque()
        for fault in scenario.faults:
            self._add(fault)

    def _add(self, fault: Fault) -> None:
        if fault.device in self._link_of:
            names, reached = [fault.device], []
        else:
            names = [name for name, link in self._link_of.items() if link == fault.device]
            reached = [self.links.setdefault(fault.device, ActiveFaults())]
        reached += [self.devices.setdefault(name, ActiveFaults()) for name in names]
        injected, self._count = InjectedFault(fault, self._seed, self._count), self._count + 1
        for time_s in (fault.at_s, fault.until_s):
            bisect.insort(self._changes, (time_s, injected, reached), key=lambda change: change[0])

    def inject(self, fault: Fault) -> None:
        """From now, whatever its `at_s`. It reaches only those who hold their `ActiveFaults`."""
        self._add(structs.replace(fault, at_s=self._now_s))
        self.advance(self._now_s)

    def advance(self, since_arming_s: float) -> None:
        self._now_s = since_arming_s
        while self._changes and self._changes[0][0] <= since_arming_s + INSTANT_S:
            _, injected, reached = self._changes.popleft()
            for faults in reached:
                if injected in faults.active:
                    faults.active.remove(injected)
                else:
                    faults.active.append(injected)
