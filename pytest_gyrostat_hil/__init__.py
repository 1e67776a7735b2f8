"""The pytest plug-in's options and its fixture.

pytest loads this in every project of an environment, so it imports the harness only once a test
needs it. It stands outside `hil` because such a project may have a `hil` of its own.
"""

from __future__ import annotations

import glob
import os
import re
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.testing.script import Run

_FOLDER, _SCENARIOS = pytest.StashKey[Path](), pytest.StashKey[set[Path]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("gyrostat-hil", "reaction-wheel testbeds (gyrostat-hil)").addoption
    backends = "sim", "emulated", "hardware"
    add("--hil-backend", choices=backends, default="sim", help="What the devices are.")
    add("--hil-bench", metavar="BENCH", help="In place of each scenario's bench.")
    add("--hil-arm", action="store_true", help="Let the hardware backend move.")
    add("--hil-seed", type=int, metavar="N", help="In place of each scenario's seed.")
    add("--hil-out", metavar="DIR", help="Where the session's folder goes. Default: runs/.")
    add("--hil-plots", action="store_true", help="Draw the plots of runs that pass, too.")
    add("--hil-telemetry", metavar="ENDPOINT", help="Where to publish. Runs then take turns.")
    add("--hil-no-timeouts", action="store_true", help="Wait for your software, for a debugger.")
    parser.addini("hil_scenarios", "Globs of the scenario files that are tests.", type="args")


def pytest_configure(config: pytest.Config) -> None:
    if worker := getattr(config, "workerinput", None):
        config.stash[_FOLDER] = Path(worker["hil_folder"])
    else:
        _require_arming(config)
        out = config.option.hil_out
        parent = config.invocation_params.dir / out if out else config.rootpath / "runs"
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-pytest-{os.urandom(2).hex()}"
        config.stash[_FOLDER] = parent / name
    config.stash[_SCENARIOS] = scenarios = _listed_scenarios(config)
    if scenarios and config.args_source == config.ArgsSource.TESTPATHS:
        roots = [config.rootpath / each for each in config.args]
        config.args += [str(s) for s in sorted(scenarios) if not any(map(s.is_relative_to, roots))]


def _require_arming(config: pytest.Config) -> None:
    option = config.option
    if option.hil_arm and "--hil-arm" not in config.invocation_params.args:
        raise pytest.UsageError(
            "--hil-arm counts only on the command line; take it out of addopts or PYTEST_ADDOPTS"
        )
    if option.hil_backend == "hardware" and not (option.hil_arm or option.collectonly):
        raise pytest.UsageError("--hil-backend hardware moves the rig; add --hil-arm to let it")


def _listed_scenarios(config: pytest.Config) -> set[Path]:
    folder, found = config.inipath.parent if config.inipath else config.rootpath, set()
    for pattern in config.getini("hil_scenarios"):
        names = glob.glob(pattern, root_dir=folder, recursive=True)
        paths = [Path(os.path.normpath(folder / name)) for name in names]
        if not (files := [path for path in paths if path.suffix == ".toml"]):
            raise pytest.UsageError(
                f"hil_scenarios: '{pattern}' matches no .toml file in {folder}; "
                "give a glob like scenarios/*.toml"
            )
        found.update(files)
    return found


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node: Any) -> None:
    """pytest-xdist's workers share the session's folder."""
    node.workerinput["hil_folder"] = str(node.config.stash[_FOLDER])


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if file_path.suffix != ".toml":
        return None
    listed = file_path in parent.config.stash[_SCENARIOS]
    if not (listed or (parent.session.isinitpath(file_path) and _has_steps(file_path))):
        return None
    from hil.testing.collecting import ScenarioFile

    return ScenarioFile.from_parent(parent, path=file_path)


def _has_steps(path: Path) -> bool:
    text = path.read_bytes().replace(b"\0", b"")  # it may be UTF-16
    return bool(re.search(rb"\bsteps\b", text) and re.search(rb"\bformat\s*=\s*\d", text))


@pytest.fixture
def _hil_run_manager(request: pytest.FixtureRequest) -> Iterator[Any]:
    from hil.testing.run_manager import run_manager_for

    with run_manager_for(request.node, request.config.stash[_FOLDER]) as manager:
        yield manager


@pytest.fixture
def hil_run(_hil_run_manager: Any) -> Callable[..., Run]:
    """`hil_run(scenario, **changes)` runs a scenario's steps, and returns the run, holding.

    The run can then `slew`, `hold`, `inject`, `wait_until`, `wait_for_event` and `finish`.
    """
    start: Callable[..., Run] = _hil_run_manager.script
    return start


@pytest.hookimpl(hookwrapper=True)  # the newer kind needs a newer pytest than some projects have
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.longrepr and "_hil_run_manager" in getattr(item, "fixturenames", ()):
        from hil.testing.verdicts import escape_report

        escape_report(report)


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if os.path.isdir(folder := config.stash[_FOLDER]):
        terminalreporter.write_line(f"gyrostat-hil: the runs are in {folder}")
