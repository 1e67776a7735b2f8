"""`hil emulate`: the devices, a bench file that reaches them, and with `--out` a verdict."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from hil.analysis.report.of_run import verdict_page
from hil.cli import terminal
from hil.cli.lines import say
from hil.cli.run import View, run_and_show
from hil.config.bench import LinkSpec
from hil.config.setup import Setup
from hil.outcome import Event
from hil.runtime import signals
from hil.runtime.real_ports import real_ports
from hil.runtime.realtime.emulator import serve
from hil.runtime.running import prepare
from hil.runtime.served_bench import require_ours, write_served_bench
from hil.runtime.watching.terms import as_firmware, has_firmware

_ANY_PORT = "tcp://127.0.0.1:*"  # the flight computer may be a `hil run`, on the usual one


def _say_serving(setup: Setup, path: Path, until: str) -> None:
    if has_firmware(setup):
        say(f"Serving until {until}. The links are in {path}.")
        return
    say(f"Serving until {until}. Run the scenario against it with:")
    scenario = setup.scenario_source.path
    say(f"  hil run {scenario} --bench {path} --backend hardware --arm")


def serve_bench(setup: Setup, path: Path, links: Sequence[str]) -> None:
    def ready(served: dict[str, LinkSpec]) -> None:
        write_served_bench(setup, served, path)
        _say_serving(setup, path, "Ctrl-C")

    require_ours(path)
    ports = real_ports(setup, links)
    terminal.say_when_compiling()
    with signals.caught() as heard:
        serve(setup, ready, lambda: bool(heard), ports=ports)


def serve_and_judge(
    setup: Setup, path: Path, links: Sequence[str], out: Path, telemetry: str | None
) -> int:
    """Returns the exit status."""

    class ServingView(View):
        def event(self, event: Event) -> None:
            if event.kind == "serving":
                _say_serving(setup, path, "the last step's end")
            super().event(event)

    require_ours(path)
    job = prepare(
        as_firmware(setup),
        backend="emulated",
        out=out,
        telemetry=telemetry or _ANY_PORT,
        report=verdict_page,
        links=links,
        served_bench=path,
    )
    return run_and_show(job, ServingView)
