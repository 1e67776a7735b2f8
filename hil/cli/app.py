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
from hil.cli.identify import identify
from hil.cli.send import keygen, send
from hil.errors import AbortError, HilError, InputError
from hil.telemetry.dictionary import DEFAULT_ENDPOINT

app = typer.Typer(
    help="Fly reaction-wheel testbeds, in simulation or over their real links.",
    epilog="Exit status: 0 passed, 1 a check failed or no safe plan, 2 bad input or device, "
    "3 aborted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Backend(enum.StrEnum):
    SIM = "sim"
    EMULATED = "emulated"
    HARDWARE = "hardware"


ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A path or a bundled name.")]
BenchName = Annotated[
    str | None, Option("--bench", metavar="BENCH", help="In place of the scenario's bench.")
]
Seed = Annotated[
    int | None,
    Option(
        min=0,
        max=2**63 - 1,
        show_default=False,
        metavar="N",
        help="In place of the scenario's seed.",
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Default: a new folder in runs/.")]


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
        Option(metavar="BENCH", help="Simulate this one, while control goes by --bench."),
    ] = None,
    backend: Annotated[Backend, Option(help="What the devices are.")] = Backend.SIM,
    arm: Annotated[bool, Option("--arm", help="Let the hardware backend move.")] = False,
    realtime: Annotated[bool, Option("--realtime", help="Pace the sim backend.")] = False,
    seed: Seed = None,
    out: Out = None,
    telemetry: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help=f"Where to publish. In real time, {DEFAULT_ENDPOINT}."),
    ] = None,
    no_record: Annotated[bool, Option("--no-record", help="No run.mcap or report.html.")] = False,
    commands: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where `hil send` reaches a real-time run.")
    ] = None,
    command_keys: Annotated[
        Path | None, Option(metavar="DIR", help="Needed for commands from another host.")
    ] = None,
    dashboard: Annotated[
        bool, Option("--dashboard", help="Serve a live web page. Implies --realtime.")
    ] = False,
) -> None:
    """Fly a scenario and judge it."""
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
    )
    with beside:
        raise typer.Exit(run_and_show(job))


@app.command()
def plan(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Paths or bundled names.")
    ],
    bench: BenchName = None,
    as_json: Annotated[bool, Option("--json", help="A line of JSON for each scenario.")] = False,
    samples: Annotated[bool, Option("--samples", help="JSON with each slew's attitudes.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the plan, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Plan the slews without flying them."""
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
    """Fly a scenario in simulation with each guidance method, and tabulate and plot them."""
    from hil.cli.compare import compare_methods
    from hil.executive.scenario_file import load_setup

    raise typer.Exit(compare_methods(load_setup(scenario, bench, seed), out))


@app.command()
def campaign(
    scenario: ScenarioName,
    runs: Annotated[int, Option(min=1, max=10**9, metavar="N", help="How many in all.")],
    out: Annotated[Path, Option(metavar="DIR", help="A campaign that is there is resumed.")],
    workers: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="Local processes. Default: one a processor."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Fly on this Dask cluster instead.")
    ] = None,
    bench: BenchName = None,
    seed: Seed = None,
) -> None:
    """Fly a scenario many times in simulation, with its dispersions."""
    from hil.cli.campaign import run_campaign
    from hil.executive.scenario_file import load_setup

    raise typer.Exit(run_campaign(load_setup(scenario, bench, seed), runs, workers, scheduler, out))


@app.command()
def emulate(
    scenario: ScenarioName,
    write_bench: Annotated[Path, Option(metavar="FILE", help="Gets the bench that reaches them.")],
    bench: BenchName = None,
    seed: Seed = None,
) -> None:
    """Serve the bench's devices over ptys until stopped."""
    from hil.cli.emulate import serve_bench
    from hil.executive.scenario_file import load_setup

    serve_bench(load_setup(scenario, bench, seed), write_bench)


@app.command()
def export(
    recording: Annotated[Path, Argument(metavar="RUN.mcap", help="Or the run's folder.")],
    csv: Annotated[Path, Option(metavar="FILE", help="Gets a row for each tick.")],
) -> None:
    """Turn a recording into a table, even one that was cut short."""
    from hil.cli.export import export_csv

    export_csv(recording, csv)


@app.command()
def report(
    recording: Annotated[Path, Argument(metavar="RUN.mcap", help="Or the run's folder.")],
    other: Annotated[
        Path | None, Argument(metavar="[OTHER.mcap]", help="A second run, to lay over it.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Default: report.html or overlay.html, beside RUN.mcap."),
    ] = None,
) -> None:
    """Draw a run's report again, or compare two runs in one."""
    from hil.analysis.report.writing import write_report

    target = write_report([recording, other] if other else [recording], out)
    print(f"wrote {target}", file=sys.stderr)


@app.command()
def replay(
    recording: Annotated[Path, Argument(metavar="RUN.mcap", help="Or the run's folder.")],
    speed: Annotated[float, Option(metavar="X", help="Times real time; inf for no pacing.")] = 1.0,
    telemetry: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to publish.")
    ] = DEFAULT_ENDPOINT,
    verify: Annotated[
        bool, Option("--verify", help="Recompute every command instead, and compare.")
    ] = False,
    scenario: Annotated[
        str | None,
        Option("--scenario", metavar="SCENARIO", help="Verify with this, not the recorded one."),
    ] = None,
    bench: Annotated[str | None, Option("--bench", metavar="BENCH", help="Likewise.")] = None,
    tolerance_nm: Annotated[
        float, Option(metavar="X", help="By how much a verified torque may differ.")
    ] = 0.0,
) -> None:
    """Publish a recording again, or check it against today's control code."""
    from hil.cli import replay as replaying

    if verify:
        raise typer.Exit(replaying.verify(recording, scenario, bench, tolerance_nm))
    if scenario or bench or tolerance_nm:
        raise InputError("--scenario, --bench and --tolerance-nm need --verify")
    replaying.publish(recording, speed, telemetry)


@app.command()
def monitor(
    telemetry: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to listen.")
    ] = DEFAULT_ENDPOINT,
) -> None:
    """Show a run's telemetry as a live table, until Ctrl-C."""
    from hil.cli.monitor import watch

    watch(telemetry)


@app.command()
def dashboard(
    telemetry: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to listen.")
    ] = DEFAULT_ENDPOINT,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to serve the page.")] = "127.0.0.1",
    port: Annotated[
        int | None,
        Option(min=0, max=65535, metavar="N", help="Default: 9874, or else a free one."),
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="As for `hil send`.")] = None,
    server_key: Annotated[Path | None, Option(metavar="FILE", help="Likewise.")] = None,
) -> None:
    """Serve a live web page that shows and commands each run, until Ctrl-C."""
    from hil.cli.dashboard import show

    show(telemetry, host, port, key, server_key)


@app.command("list")
def list_bundled() -> None:
    """List the bundled scenarios and benches, and the installed drivers."""
    from hil.cli.starting import show_bundled

    show_bundled()


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put them.")] = Path(),
) -> None:
    """Write a commented bench and scenario to start from."""
    from hil.cli.starting import write_templates

    write_templates(folder)


app.command()(identify)
app.command()(send)
app.command()(keygen)
app.add_typer(bridge, name="bridge")


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are tiny
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        app()
    except HilError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except SystemExit as leaving:
        if leaving.code == 130:  # Typer's status for Ctrl-C
            sys.exit(AbortError.exit_status)
        raise
