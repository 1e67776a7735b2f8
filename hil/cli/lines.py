"""Plain lines of output, with their control characters escaped. It is quick to import."""

from __future__ import annotations

import sys

from hil.escaping import escaped, escaped_lines


def say(*lines: str, stderr: bool = False) -> None:
    for line in lines:
        print(escaped(line), file=sys.stderr if stderr else sys.stdout, flush=True)


def warn(*warnings: str) -> None:
    say(*(f"warning: {warning}" for warning in warnings), stderr=True)


def say_error(error: object) -> None:
    print(f"error: {escaped_lines(str(error))}", file=sys.stderr, flush=True)
