"""Running a scenario on any backend."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec import structs

from hil.config.criteria import require_no_truth_needed
from hil.config.setup import Setup, blaming
from hil.config.wiring import require_watchdogs, wire_up
from hil.errors import BadKeyError, InputError
from hil.escaping import escaped
from hil.gnc.control.envelope import envelope_of
from hil.outcome import Event
from hil.runtime.job import Job, Watcher, claim_run_folder, describe_run
from hil.runtime.real_ports import real_ports
from hil.runtime.watching import terms
from hil.runtime.watching.launch import require_launchable
from hil.safety.core import gains_for
from hil.software.identity import hashes_of
from hil.software.law_runner import make_law
from hil.verdict.result import Result


def prepare(
    setup: Setup,
    *,
    backend: str = "sim",
    arm: bool = False,
    realtime: bool = False,
    out: Path | None = None,
    telemetry: str | None = None,
    record: bool = True,
    commands: str | None = None,
    command_keys: Path | None = None,
    report: Callable[[Job, Result], bytes] | None = None,
    debugging: bool = False,
    links: Sequence[str] = (),
    served_bench: Path | None = None,
) -> Job:
    """Check what can be checked without the devices, and take a folder. Raises InputError."""
    gains_for(setup, envelope_of(setup.bench, setup.control.reserve))
    watched, ports = terms.has_firmware(setup), real_ports(setup, links)
    if ports and not (watched and backend == "emulated"):
        raise InputError("--link is for a scenario with firmware = true, on --backend emulated")
    if watched:
        terms.require_watchable(setup, backend)
        require_launchable(setup, ports, may_open_links=arm or backend != "hardware")
    elif backend != "sim":
        with blaming(setup.bench_source.path):
            wires = wire_up(setup.bench, setup.scenario.rate_hz)
            if arm or backend != "hardware":
                require_watchdogs(setup.bench, wires)
    if backend == "hardware":
        if setup.true_bench:
            raise InputError("--true-bench is for the simulated backends; a rig is its own truth")
        with blaming(setup.scenario_source.path):
            require_no_truth_needed(setup.scenario, setup.bench)
            if (hosted := setup.scenario.hosted) and hosted.own_fault_handling:
                cause = "is for simulation; on a rig, the harness always acts on a fault"
                raise BadKeyError("software.own_fault_handling", cause)
    make_law(setup)
    info = describe_run(setup, backend, realtime=realtime or backend != "sim")
    info = structs.replace(info, software_sha256=hashes_of(setup), watched=watched)
    if debugging and info.realtime:
        raise InputError("timeouts can be lifted only in lockstep, where the simulation waits")
    job = Job(
        setup,
        info,
        None,
        record,
        telemetry,
        arm or backend != "hardware",
        commands,
        command_keys,
        report,
        debugging,
        ports,
        served_bench,
    )
    if (commands or command_keys) and not info.realtime:
        raise InputError("a lockstep run takes no commands; add --realtime")
    cautions = tuple(_cautions(job)) if backend == "hardware" else ()
    return dataclasses.replace(job, folder=claim_run_folder(out, info), cautions=cautions)


def _cautions(job: Job) -> Iterator[str]:
    bench, scenario = job.setup.bench, job.setup.scenario
    if job.info.watched:
        yield "the harness only watches: it cannot stop the table, even when the run ends"
    else:
        wheels = wire_up(bench, scenario.rate_hz)[: len(bench.wheels)]
        if names := ", ".join(wire.spec.name for wire in wheels if not wire.needs.watchdog_s):
            risk = "if this computer dies, each keeps its last torque"
            yield f"no watchdog is known on {escaped(names)}: {risk}"
    if scenario.faults:
        yield "the hardware backend injects no faults"


def run(job: Job, watcher: Watcher) -> Result:
    for text in job.cautions:
        watcher.event(Event(0.0, "warning", text))
    if job.info.watched:
        from hil.runtime.watching.supervisor import run_watched  # needs a POSIX system

        return run_watched(job, watcher)
    if job.info.realtime:
        from hil.runtime.realtime.supervisor import run_realtime  # needs a POSIX system

        return run_realtime(job, watcher)
    from hil.runtime.lockstep import run_lockstep

    return run_lockstep(job, watcher)
