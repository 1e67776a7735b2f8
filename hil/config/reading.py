"""Text files as editors on any system save them."""

from __future__ import annotations

import codecs
import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.limits import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins with the UTF-16 mark, so it goes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {
    "^```": "remove the Markdown fence",
    "[\u201c\u201d\u2018\u2019]": 'use straight quotes (")',
    "[\u2212\u2013]": "use a plain minus sign (-)",
    "\u00a0": "replace the non-breaking space with a plain one",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"[=\[,]\s*-?\.\d": "write a 0 before the decimal point",
    r'"[A-Za-z]:\\|"\.{1,2}\\': "write paths with / or in 'single quotes'",
}


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 with no mark: the first character is ASCII
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    # By lines, so that one comment from an old editor does not garble the rest of a UTF-8 file.
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    return "".join(map(_decode_line, lines))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252")


def read_text(path: Path, most_bytes: int = MAX_FILE_BYTES, *, sheet: bool = False) -> str:
    """The file's text with Unix line ends. Raises InputError."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if sheet and data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
    if len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes >> 20} MiB")
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in (text := _decode(data)):
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252")


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Raises InputError with the line, and advice where the mistake is a common one."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None
    except ValueError as error:
        message = f"{path}: not valid TOML: {error}"
        if where := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(where[1]) - 1].strip()[:200]
            fixes = [advice for pattern, advice in _LOOKALIKES.items() if re.search(pattern, line)]
            message += f": {line}" + "".join(f"; {advice}" for advice in fixes[:1])
        raise InputError(message) from None
