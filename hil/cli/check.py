"""`hil check`: a real rig against its bench."""

from __future__ import annotations

import contextlib
import time

from hil.cli.findings import Printer
from hil.commissioning.findings import Finding, Level
from hil.commissioning.procedure import check
from hil.commissioning.rig import RigUnderTest, wire_for_check
from hil.config.setup import blaming, load_bench
from hil.config.wiring import open_link
from hil.errors import DeviceError
from hil.runtime import signals
from hil.runtime.lock import rig_lock


def check_bench(name: str, *, arm: bool) -> int:
    bench, source = load_bench(name)
    with blaming(source.path):
        wire_for_check(bench)
    printer, links, failures = Printer(), {}, []
    with signals.caught() as heard, rig_lock(bench), contextlib.ExitStack() as stack:
        for link_name in bench.links:
            try:
                link = open_link(bench, link_name, time.monotonic)
                links[link_name] = stack.enter_context(contextlib.closing(link))
            except DeviceError as error:
                subject = f"links.{link_name}"
                cause = str(error).removeprefix(f"{subject}: ")
                failures.append(Finding(Level.UNREACHABLE, subject, cause))
        if failures:
            printer.show("Links that did not open", failures)
        if links:
            rig = RigUnderTest(bench, links, time.monotonic, time.sleep, heard)
            check(rig, printer.show, arm=arm)
    return printer.conclude(interrupted=bool(heard))
