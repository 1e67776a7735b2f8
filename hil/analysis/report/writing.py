"""Writing the report of one recording, or of two overlaid."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from hil.analysis.report.page import is_report
from hil.analysis.report.run_data import read_run_data
from hil.errors import InputError
from hil.files import replacing
from hil.telemetry.recording import Recording


def _require_free(target: Path) -> None:
    try:
        taken = target.is_dir() or (target.is_file() and not is_report(target))
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    if taken:
        raise InputError(
            f"{target} is not a report, so it is not overwritten; choose another --out"
        )


def write_report(sources: Sequence[Path], out: Path | None, heard: list[str] | None = None) -> Path:
    """Returns where it is. Raises InputError, or AbortError once `heard` names a signal."""
    recordings = [Recording(source) for source in sources]
    first, name = recordings[0].path, "report.html" if len(sources) == 1 else "overlay.html"
    target = out or first.with_name(name if first.stem == "run" else f"{first.stem}-{name}")
    _require_free(target)
    datasets = [read_run_data(recording, heard) for recording in recordings]
    from hil.analysis.report.drawing import report_html  # slow to import

    page = report_html(datasets)
    _require_free(target)  # again, since a long run takes minutes to read
    with replacing(target) as draft:
        draft.write_bytes(page)
    return target
