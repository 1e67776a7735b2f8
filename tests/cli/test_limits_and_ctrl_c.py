import resource
import subprocess
from pathlib import Path

import pytest

from tests.processes import free_endpoint
from tests.runs import SHORT
from tests.support import scenario_data, write_files

OLD = Path(__file__).parents[1] / "samples/format1/run.mcap"
# Ctrl-C comes while a module is imported, whose own code then treats it in some way.
INTERRUPTING = """
import runpy, signal, sys, time
class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                Finalized() if {how!r} == "lost" else exec("signal.raise_signal(signal.SIGINT)")
            except KeyboardInterrupt:
                if {how!r} == "disguised":
                    raise ImportError("initialization failed") from None
                raise
            time.sleep(100)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
runpy.run_module("hil", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("module", "how"),
    [
        ("typer", "raised"),
        ("numpy", "raised"),
        ("numpy", "disguised"),
        pytest.param("typer", "lost", marks=pytest.mark.slow),
    ],
)
def test_an_early_ctrl_c_is_an_abort_in_one_line(commands, module, how):
    (commands.folder / "early.py").write_text(INTERRUPTING.format(module=module, how=how))
    command = commands.python("-m", "early", "run", "z-slew")
    assert (command.wait(60), command.output) == (3, "error: interrupted by SIGINT\n")


def limited(size):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


def under_limit(commands, size, *arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = commands.hil(*arguments, **pipes, **limited(size))
    said = command.communicate(timeout=300)[0].decode()
    assert "Traceback" not in said
    return command.returncode, said


def test_output_that_has_no_room_is_an_error(commands):
    command = commands.hil("--version", stderr=subprocess.PIPE, **limited(0))
    assert command.communicate()[1] == b"error: cannot write the output: File too large\n"
    assert command.returncode == 2
    assert commands.hil("--version", **limited(0)).wait() == 2


def test_no_bytecode_is_cut_short(commands, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path / "cache"))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    source = "from hil import __main__; __main__._spare_bytecode(); import colorsys"
    assert commands.python("-S", "-c", source, **limited(1 << 20)).wait() == 0
    names = {path.name.partition(".")[0] for path in tmp_path.glob("cache/**/*.pyc")}
    assert names & {"colorsys", "__main__"} == {"__main__"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "status", "arguments"),
    [
        (0, 2, "run scenario.toml"),
        (1024, 2, "run scenario.toml"),
        (40_000, 3, "run scenario.toml"),
        (1024, 2, "run scenario.toml --realtime --telemetry tcp://127.0.0.1:*"),
        (100_000, 2, "run scenario.toml --backend emulated --telemetry tcp://127.0.0.1:*"),
        (0, 2, "emulate scenario.toml --write-bench served.toml"),
        (1024, 2, "emulate scenario.toml --write-bench served.toml --out out"),
        (0, 2, "campaign scenario.toml --runs 2 --workers 1 --out out"),
        (1024, 2, "campaign scenario.toml --runs 2 --workers 1 --out out"),
        (1024, 2, "plan scenario.toml --plot plan.png"),
        (1024, 2, "export run.mcap --csv run.csv"),
        (1024, 2, "report run.mcap"),
        (1024, 2, "init new"),
        (0, 2, "keygen key"),
        (1024, 2, "bridge ccsds --telemetry {free} --to {udp}"),
    ],
)
def test_a_limit_on_file_size_is_named(commands, tmp_path, size, status, arguments):
    write_files(tmp_path, scenario_data(SHORT))
    (tmp_path / "run.mcap").write_bytes(OLD.read_bytes())
    free = free_endpoint()
    found, said = under_limit(
        commands, size, *arguments.format(free=free, udp=free.removeprefix("tcp://")).split()
    )
    assert (found, "File too large" in said or "ulimit -f" in said) == (status, True), said
