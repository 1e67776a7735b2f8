"""Text from files, devices and the network, made safe to show on a terminal or in a log."""

from __future__ import annotations

import re

# C0 and C1 controls, line and paragraph separators, and what reorders text. Joiners stay, as some
# scripts need them.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


def escaped(text: str) -> str:
    """On one line, with each control character written as Python would write it."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def escaped_lines(text: str, lead: str = "  | ") -> str:
    """For a message that may have several lines. `lead` keeps each from passing for a new one."""
    return f"\n{lead}".join(map(escaped, text.split("\n")))
