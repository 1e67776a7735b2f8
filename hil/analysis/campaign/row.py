"""What a campaign keeps of one run."""

from __future__ import annotations

from msgspec import Struct

from hil.verdict.result import Check


class Row(Struct, frozen=True):
    run: int
    verdict: str
    reason: str
    checks: list[Check] = []

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"

    @property
    def named_checks(self) -> dict[str, Check]:
        """A name that comes again gets a number."""
        named: dict[str, Check] = {}
        for check in self.checks:
            name, count = check.name, 1
            while name in named:
                name = f"{check.name} ({(count := count + 1)})"
            named[name] = check
        return named
