"""The `hil` command. Each subcommand imports its work when it runs, so that `--help` is quick."""

from __future__ import annotations

import contextlib
import enum
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hil import __version__
from hil.cli.bridge import bridge
from hil.cli.ending import run_to_exit
from hil.cli.identify import identify
from hil.cli.lines import say
from hil.cli.send import keygen, send
from hil.errors import InputError
from hil.telemetry.dictionary import DEFAULT_ENDPOINT

app = typer.Typer(
    help="Run scenarios on reaction-wheel testbeds, in simulation or on hardware.",
    epilog="The exit status is 0 for a pass, 1 for a failed check or no safe plan, "
    "2 for bad input or a device that does not work, and 3 for an aborted run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Backend(enum.StrEnum):
    SIM = "sim"
    EMULATED = "emulated"
    HARDWARE = "hardware"


class SoftwareKind(enum.StrEnum):
    PYTHON = "python"
    C = "c"
    FMU = "fmu"
    PROCESS = "process"
    FIRMWARE = "firmware"


ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A path or a bundled name.")]
BenchName = Annotated[
    str | None, Option("--bench", metavar="BENCH", help="Use this bench, not the scenario's.")
]
Seed = Annotated[
    int | None, Option(min=0, max=2**63 - 1, metavar="N", help="Use this seed, not the scenario's.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write here instead of under runs/.")]
RunPath = Annotated[Path, Argument(metavar="RUN.mcap", help="A recording, or the run's folder.")]
RealLinks = Annotated[
    list[str] | None,
    Option(
        "--link",
        metavar="NAME=PORT",
        help="Serve this emulated link on a real port, such as imu=/dev/ttyUSB0 or "
        "can0=socketcan:can0. It can be repeated.",
    ),
]
Stream = Annotated[str, Option(metavar="ENDPOINT", help="Where the run publishes its telemetry.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gyrostat-hil {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", is_eager=True, callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    scenario: ScenarioName,
    bench: BenchName = None,
    true_bench: Annotated[
        str | None,
        Option(metavar="BENCH", help="Simulate this bench, while control uses the other."),
    ] = None,
    backend: Annotated[Backend, Option(help="Which devices to run on.")] = Backend.SIM,
    arm: Annotated[bool, Option("--arm", help="Let the hardware backend move the rig.")] = False,
    realtime: Annotated[bool, Option("--realtime", help="Simulate in real time.")] = False,
    seed: Seed = None,
    out: Out = None,
    telemetry: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help=f"Where to publish telemetry. A real-time run defaults to {DEFAULT_ENDPOINT}.",
        ),
    ] = None,
    no_record: Annotated[
        bool, Option("--no-record", help="Skip the recording and report.")
    ] = False,
    commands: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where a real-time run takes commands.")
    ] = None,
    command_keys: Annotated[
        Path | None, Option(metavar="DIR", help="The keys for commands from another host.")
    ] = None,
    dashboard: Annotated[
        bool, Option("--dashboard", help="Also serve the dashboard. Implies --realtime.")
    ] = False,
    no_timeouts: Annotated[
        bool, Option("--no-timeouts", help="Wait for your software for ever, for a debugger.")
    ] = False,
    link: RealLinks = None,
) -> None:
    """Run a scenario and check the result."""
    from hil.analysis.report.of_run import verdict_page
    from hil.cli.run import run_and_show
    from hil.config.setup import with_true_bench
    from hil.executive.scenario_file import load_setup
    from hil.runtime.running import prepare

    beside: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if dashboard:
        from hil.cli.dashboard import beside_run, options_for_run

        beside = beside_run(options_for_run(telemetry))
    setup = load_setup(scenario, bench, seed)
    job = prepare(
        setup if true_bench is None else with_true_bench(setup, true_bench),
        backend=backend.value,
        arm=arm,
        realtime=realtime or dashboard,
        out=out,
        telemetry=telemetry,
        record=not no_record,
        commands=commands,
        command_keys=command_keys,
        report=verdict_page,
        debugging=no_timeouts,
        links=link or (),
    )
    with beside:
        raise typer.Exit(run_and_show(job))


@app.command()
def plan(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Paths or bundled names.")
    ],
    bench: BenchName = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, a line per scenario.")] = False,
    samples: Annotated[bool, Option("--samples", help="Print JSON with the attitudes.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the plan, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Show a scenario's plan without running it."""
    from hil.cli.plan import show_plans

    as_json = as_json or samples
    raise typer.Exit(show_plans(scenarios, bench, as_json=as_json, samples=samples, plot=plot))


@app.command()
def check(
    bench: Annotated[str, Argument(metavar="BENCH", help="A path or a bundled name.")],
    arm: Annotated[
        bool, Option("--arm", help="Also pulse each wheel gently, to find wiring mistakes.")
    ] = False,
) -> None:
    """Check a real rig's links and devices against its bench."""
    from hil.cli.check import check_bench

    raise typer.Exit(check_bench(bench, arm=arm))


@app.command()
def doctor(
    seconds: Annotated[
        int, Option(min=1, max=86400, metavar="N", help="How long to measure.")
    ] = 10,
) -> None:
    """Measure this host's timing, and say which loop rates it can hold."""
    from hil.cli.doctor import examine_host

    raise typer.Exit(examine_host(seconds))


@app.command()
def compare(
    scenario: ScenarioName,
    bench: BenchName = None,
    seed: Seed = None,
    out: Out = None,
) -> None:
    """Simulate a scenario with each guidance method, and compare them in a table and a plot."""
    from hil.cli.compare import compare_methods
    from hil.executive.scenario_file import load_setup

    raise typer.Exit(compare_methods(load_setup(scenario, bench, seed), out))


@app.command()
def campaign(
    scenario: ScenarioName,
    runs: Annotated[int, Option(min=1, max=10**9, metavar="N", help="The total number of runs.")],
    out: Annotated[
        Path,
        Option(metavar="DIR", help="Where to write. A campaign that is already there is resumed."),
    ],
    workers: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="How many processes. Default: one per CPU."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    bench: BenchName = None,
    seed: Seed = None,
) -> None:
    """Simulate a scenario many times, varying what its dispersions name."""
    from hil.cli.campaign import run_campaign
    from hil.executive.scenario_file import load_setup

    raise typer.Exit(run_campaign(load_setup(scenario, bench, seed), runs, workers, scheduler, out))


@app.command()
def emulate(
    scenario: ScenarioName,
    write_bench: Annotated[Path, Option(metavar="FILE", help="Where to write the emulated bench.")],
    bench: BenchName = None,
    seed: Seed = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Record and judge whatever flies the devices, and write here."),
    ] = None,
    link: RealLinks = None,
    telemetry: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help="Where to publish with --out. Default: a free port."),
    ] = None,
) -> None:
    """Emulate the bench's devices until Ctrl-C, or with --out until the last step's end."""
    from hil.cli.emulate import serve_and_judge, serve_bench
    from hil.executive.scenario_file import load_setup

    setup = load_setup(scenario, bench, seed)
    if out is not None:
        raise typer.Exit(serve_and_judge(setup, write_bench, link or (), out, telemetry))
    if telemetry:
        raise InputError("--telemetry needs --out, as nothing is published without it")
    serve_bench(setup, write_bench, link or ())


@app.command()
def export(
    recording: RunPath,
    csv: Annotated[Path, Option(metavar="FILE", help="The file to write, a row per tick.")],
) -> None:
    """Export a recording as a table. This works even if the recording was cut short."""
    from hil.cli.export import export_csv

    export_csv(recording, csv)


@app.command()
def report(
    recording: RunPath,
    other: Annotated[
        Path | None, Argument(metavar="[OTHER.mcap]", help="A second run, to overlay on the first.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write here instead of beside RUN.mcap."),
    ] = None,
) -> None:
    """Write a run's report again, or compare two runs in one report."""
    from hil.analysis.report.writing import write_report

    target = write_report([recording, other] if other else [recording], out)
    say(f"wrote {target}", stderr=True)


@app.command()
def replay(
    recording: RunPath,
    speed: Annotated[float, Option(metavar="X", help="A multiple of real time, or inf.")] = 1.0,
    telemetry: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to publish the telemetry.")
    ] = DEFAULT_ENDPOINT,
    verify: Annotated[
        bool, Option("--verify", help="Recompute each command and compare, without publishing.")
    ] = False,
    scenario: Annotated[
        str | None,
        Option("--scenario", metavar="SCENARIO", help="Verify with this scenario instead."),
    ] = None,
    bench: Annotated[
        str | None, Option("--bench", metavar="BENCH", help="Verify with this bench instead.")
    ] = None,
    tolerance_nm: Annotated[
        float, Option(metavar="X", help="How far a recomputed torque may differ, in N m.")
    ] = 0.0,
) -> None:
    """Publish a recording again, or check it against the installed control code."""
    from hil.cli import replay as replaying

    if verify:
        raise typer.Exit(replaying.verify(recording, scenario, bench, tolerance_nm))
    if scenario or bench or tolerance_nm:
        raise InputError("--scenario, --bench and --tolerance-nm need --verify")
    replaying.publish(recording, speed, telemetry)


@app.command()
def monitor(telemetry: Stream = DEFAULT_ENDPOINT) -> None:
    """Show a run's telemetry as a live table, until Ctrl-C."""
    from hil.cli.monitor import watch

    watch(telemetry)


@app.command()
def dashboard(
    telemetry: Stream = DEFAULT_ENDPOINT,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to serve the page.")] = "127.0.0.1",
    port: Annotated[
        int | None,
        Option(
            min=0, max=65535, metavar="N", help="The page's port. Default: 9874, or a free one."
        ),
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="Your secret key.")] = None,
    server_key: Annotated[Path | None, Option(metavar="FILE", help="The run's public key.")] = None,
) -> None:
    """Serve a live web page for watching and commanding runs, until Ctrl-C."""
    from hil.cli.dashboard import show

    show(telemetry, host, port, key, server_key)


@app.command("list")
def list_bundled() -> None:
    """List the bundled scenarios and benches, and the installed drivers."""
    from hil.cli.starting import show_bundled

    show_bundled()


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    software: Annotated[
        SoftwareKind | None, Option(help="Also write working flight software of this kind.")
    ] = None,
) -> None:
    """Write a commented bench and scenario to start from."""
    from hil.cli.starting import write_templates

    write_templates(folder, software.value if software else None)


app.command()(identify)
app.command()(send)
app.command()(keygen)
app.add_typer(bridge, name="bridge")


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are tiny
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    run_to_exit(app)
