"""Tables and styled text. What goes through here has its control characters escaped."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Span, Text

from hil.escaping import escaped, escaped_lines


def _safe(item: Any, escape: Callable[[str], str]) -> Any:
    if isinstance(item, str):
        return escape(item)
    if isinstance(item, Text):
        plain, item = item.plain, item.copy()
        spans = [
            Span(len(escape(plain[:start])), len(escape(plain[:end])), style)
            for start, end, style in item.spans
        ]
        item.plain, item.spans = escape(plain), spans
    return item


def _message(text: str) -> str:
    """A newline at its end asks for a blank line."""
    return escaped_lines(text.removesuffix("\n")) + "\n" * text.endswith("\n")


class _Console(Console):
    def print(self, *objects: Any, **options: Any) -> None:
        super().print(*(_safe(item, _message) for item in objects), **options)


class _Table(Table):
    def add_row(self, *cells: RenderableType | None, **options: Any) -> None:
        """A cell of several lines must be a Group."""
        super().add_row(*(_safe(cell, escaped) for cell in cells), **options)


def console(*, stderr: bool = False) -> Console:
    """Names from users' files are never read as markup, and a log's lines are not wrapped."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 200
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def table(*headings: str, numbers: tuple[int, ...] = ()) -> Table:
    made = _Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(map(escaped, headings)):
        made.add_column(heading, justify="right" if index in numbers else "left", overflow="fold")
    return made


def say_when_compiling() -> None:
    from hil.executive.messages import COMPILING
    from hil.jit import on_first_compile

    on_first_compile(lambda: print(COMPILING.text, file=sys.stderr, flush=True))
