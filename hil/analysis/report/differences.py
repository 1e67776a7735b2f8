"""What was changed between two runs."""

from __future__ import annotations

import json
import tomllib
import zlib
from collections.abc import Iterator
from typing import Any

from hil.verdict.result import RunInfo


def _leaves(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _leaves(f"{key}[{index}]", item)
    else:
        yield key, json.dumps(value, ensure_ascii=False, default=str).strip('"')


def terms(info: RunInfo, header: dict[str, str], *, with_truth: bool = False) -> dict[str, str]:
    """All that a run was given, by key. `with_truth` is for comparing with a `--true-bench` run."""
    if with_truth and info.backend != "hardware":  # with no other, it simulated its own bench
        header = {"true-bench": header.get("bench", ""), **header}
    names = ("backend", "realtime", "seed", "version", "host", "software_sha256")
    found = dict(leaf for name in names for leaf in _leaves(name, getattr(info, name)))
    for name in ("scenario", "bench", "true-bench"):
        try:
            found.update(_leaves(name, tomllib.loads(header.get(name, ""))))
        except tomllib.TOMLDecodeError:
            found[name] = "cannot be read"
    found.pop("scenario.seed", None)  # the run's own stands above
    for key, text in header.items():
        if key.startswith("target:"):
            found[key] = f"CRC {zlib.crc32(text.encode()):08x}"
    return found


def differences(first: dict[str, str], second: dict[str, str]) -> list[tuple[str, str, str]]:
    """Each key whose values differ, with both; a dash stands for none."""
    return [
        (key, first.get(key, "\u2013"), second.get(key, "\u2013"))
        for key in first | second
        if first.get(key) != second.get(key)
    ]
