"""`hil identify`."""

from __future__ import annotations

import contextlib
import enum
import importlib
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hil.cli.lines import say, warn
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.analysis.identify.fit import Fit


class What(enum.StrEnum):
    """Each is a module of `hil.analysis.identify`, with a function `fit(log, bench)`."""

    INERTIA = "inertia"
    BALANCE = "balance"
    WHEELS = "wheels"
    GYRO = "gyro"
    ALIGNMENT = "alignment"


def identify(
    what: Annotated[What, Argument(help="What to fit.")],
    log: Annotated[Path, Argument(metavar="LOG", help="A recording, a run's folder or a CSV.")],
    bench: Annotated[
        str | None, Option("--bench", metavar="BENCH", help="The bench. Default: the recording's.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    write: Annotated[
        Path | None, Option(metavar="FILE", help="Write the updated bench to this new file.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the residuals here, not beside LOG.")
    ] = None,
) -> None:
    """Fit the rig's inertia, balance, wheels, gyro or trackers' alignment to a log."""
    from hil.analysis.identify.fit import UndeterminedError
    from hil.analysis.identify.log import Log
    from hil.analysis.identify.updating import updated, write_new
    from hil.config.setup import load_bench
    from hil.runtime.replay import recorded_bench
    from hil.telemetry.recording import Recording, is_recording

    for path in (write, plot):
        if path and path.exists():
            raise InputError(f"{path} exists, and is never overwritten; name a new file")
    if not (bench or log.is_dir() or is_recording(log)):
        raise InputError(f"{log}: a CSV needs --bench")
    loaded, source = load_bench(bench) if bench else recorded_bench(Recording(log))
    if (data := Log(log, loaded)).is_recording:
        warn(*Recording(log).check())
    try:
        fit: Fit = importlib.import_module(f"hil.analysis.identify.{what}").fit(data, loaded)
    except UndeterminedError as error:
        raise InputError(f"{data.path}: {error}") from None
    print(json.dumps(fit.as_json(), allow_nan=False)) if as_json else _show(fit)
    _draw(fit, what, data.path, plot)
    if write:
        write_new(write, updated(loaded, source, fit.edits, write))
        say(f"the updated bench is in {write}", stderr=True)


def _show(fit: Fit) -> None:
    import numpy as np
    from rich.console import Group

    from hil.cli import terminal

    table = terminal.table("", "value", "95%, plus or minus", numbers=(1, 2))
    for name, value, plus_minus, device in fit.estimates:
        cells = (
            Group(*(" ".join(f"{x:{form}}" for x in row) for row in np.atleast_2d(figures)))
            for figures, form in ((value, "11.5g"), (plus_minus, "8.2g"))
        )
        table.add_row(f"{device} {name}".strip(), *cells)
    console = terminal.console()
    console.print(table)
    for note in fit.notes:
        console.print(note, soft_wrap=True)


def _draw(fit: Fit, what: str, log: Path, asked: Path | None) -> None:
    from hil.analysis.identify.plot import plot_panels

    names = (f"{log.stem}-{what}{f'-{n}' * (n > 1)}.png" for n in itertools.count(1))
    path = asked or next(free for name in names if not (free := log.with_name(name)).exists())
    try:
        with path.open("xb") as file:
            plot_panels(f"The fit of {what} to {log}", fit.panels, file)
    except OSError as error:
        if not isinstance(error, FileExistsError):
            with contextlib.suppress(OSError):
                path.unlink()  # or half a plot would stand in the way of the next try
        if asked:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        say(f"no plot, as {path} cannot be written; name a place with --plot", stderr=True)
    else:
        say(f"the residuals are plotted in {path}", stderr=True)
