"""How `hil check` and `hil doctor` print."""

from __future__ import annotations

import contextlib
import shutil
import sys
import textwrap

from hil.commissioning.findings import Finding, Level, exit_status
from hil.escaping import escaped

_LABELS = {
    Level.FACT: "",
    Level.WARNING: "warning: ",
    Level.PROBLEM: "PROBLEM: ",
    Level.UNREACHABLE: "ERROR: ",
    Level.STOPPED: "STOPPED: ",
}


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have hung up
        print(text, flush=True)


class Printer:
    def __init__(self) -> None:
        self._found: list[Finding] = []

    def show(self, heading: str, findings: list[Finding]) -> None:
        self._found += findings
        width = max((len(escaped(finding.subject)) for finding in findings), default=0)
        columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
        lines, last = [escaped(heading)], None
        for level, name, text in findings:
            subject = escaped(name)
            lead = f"  {subject if subject != last or level > Level.FACT else '':{width}}  "
            lines += textwrap.wrap(
                _LABELS[level] + escaped(text.replace("\n", " ")),
                max(columns, width + 40),
                initial_indent=lead,
                subsequent_indent=" " * (len(lead) + 2),
                break_long_words=False,
                break_on_hyphens=False,
            )
            last = subject
        _say("\n".join(lines) + "\n")

    def conclude(self, *, interrupted: bool = False) -> int:
        """Returns the exit status."""
        status = int(Level.STOPPED) if interrupted else exit_status(self._found)
        warnings = sum(finding.level is Level.WARNING for finding in self._found)
        problems = sum(finding.level > Level.WARNING for finding in self._found)
        verdict = ("OK", "NOT OK", "NOT OK", "STOPPED")[status]
        counts = (problems, "problem"), (warnings, "warning")
        _say(f"{verdict}: " + ", ".join(f"{n} {noun}{'s' * (n != 1)}" for n, noun in counts))
        return status
