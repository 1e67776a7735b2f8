"""A run's result, and its two files: `result.json` and `junit.xml`."""

from __future__ import annotations

import re
from typing import Any
from xml.etree import ElementTree

import msgspec
from msgspec import Struct

from hil.outcome import VERDICTS

FORMAT = 1
NO_TRUTH = "the hardware backend has no true state"
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class Check(Struct, frozen=True):
    name: str
    value: float | None
    limit: float
    passed: bool
    bound: str  # "max" or "min": which kind of limit it is
    note: str = ""

    @property
    def value_text(self) -> str:
        return "no data" if self.value is None else f"{self.value:.4g}"

    @property
    def margin(self) -> float | None:
        """To spare, in the check's own unit; negative past the limit."""
        if self.value is None:
            return None
        return self.limit - self.value if self.bound == "max" else self.value - self.limit

    @property
    def limit_text(self) -> str:
        return f"{'<=' if self.bound == 'max' else '>='} {self.limit:g}"


class RunInfo(Struct, frozen=True):
    """What is needed to tell a run from others, and to repeat it."""

    id: str
    scenario: str
    bench: str
    backend: str
    realtime: bool
    seed: int
    started: float  # Unix seconds
    version: str
    host: str
    software_sha256: dict[str, str] = {}  # of each file of a lab's software or law
    watched: bool = False  # a flight computer drove the devices, and the harness only watched


class Result(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    verdict: str
    reason: str
    run: RunInfo
    judged_by: str = "estimate"
    ticks: int = 0
    duration_s: float = 0.0
    checks: list[Check] = []
    skipped: list[str] = []  # the names of checks that were left out, as they cannot be measured
    skip_reasons: dict[str, str] = {}  # by those names
    timing: dict[str, Any] = {}
    events: list[dict[str, Any]] = []
    warnings: list[str] = []  # the texts of the events of that kind

    @property
    def exit_status(self) -> int:
        return VERDICTS.index(self.verdict)


def as_json(result: Result) -> bytes:
    return msgspec.json.format(msgspec.json.encode(result)) + b"\n"


def as_junit(result: Result) -> bytes:
    """A test case for the run as a whole, and one for each check."""
    suite = ElementTree.Element("testsuite", name=result.run.scenario)

    def add_case(name: str, trouble: str, message: str) -> None:
        case = ElementTree.SubElement(suite, "testcase", classname=result.run.scenario, name=name)
        if trouble:
            ElementTree.SubElement(case, trouble, message=message).text = message

    trouble = {"pass": "", "fail": "failure"}.get(result.verdict, "error")
    add_case("run", trouble, f"{result.verdict}: {result.reason}")
    for check in result.checks:
        message = f"{check.value_text}, but must be {check.limit_text}"
        message += f" ({check.note})" if check.note else ""
        add_case(check.name, "" if check.passed else "failure", message)
    for name in result.skipped:
        add_case(name, "skipped", result.skip_reasons.get(name, NO_TRUTH))
    if result.warnings:
        text = "".join(f"warning: {warning}\n" for warning in result.warnings)
        ElementTree.SubElement(suite[0], "system-err").text = text
    counted = {"tests": "*", "failures": "*/failure", "errors": "*/error", "skipped": "*/skipped"}
    for attribute, path in counted.items():
        suite.set(attribute, str(len(suite.findall(path))))
    suite.set("time", f"{result.duration_s:.3f}")
    suites = ElementTree.Element("testsuites")
    suites.append(suite)
    ElementTree.indent(suites)
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(suites, "unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'.encode()
