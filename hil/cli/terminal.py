"""How the commands print."""

from __future__ import annotations

import sys

from rich import box
from rich.console import Console
from rich.table import Table


def console(*, stderr: bool = False) -> Console:
    """Names from users' files are never read as markup, and a log's lines are not wrapped."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 200
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def table(*headings: str, numbers: tuple[int, ...] = ()) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        made.add_column(heading, justify="right" if index in numbers else "left", overflow="fold")
    return made


def say_when_compiling() -> None:
    from hil.executive.messages import COMPILING
    from hil.jit import on_first_compile

    on_first_compile(lambda: print(COMPILING.text, file=sys.stderr, flush=True))


def warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
