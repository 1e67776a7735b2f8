"""Kernels of a small package with our name, each run in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hil import jit, jit_cache

SCRIPT = """
from hil.gain import gain
from hil.jit import bind, kernel, on_first_compile

@kernel
def scaled(value):
    return gain() * value

on_first_compile(lambda: print("compiling"))
BEFORE
print(bind(scaled)(1.0))
"""
GAIN = "from hil.jit import jitable\nfrom .signs import SIGN\n@jitable\ndef gain(): return 2 * SIGN"


class Project:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        (folder / "hil").mkdir()
        for module in (jit, jit_cache):
            shutil.copy(module.__file__, folder / "hil")
        self.write(__init__="", gain=GAIN, signs="SIGN = 1.0")

    def write(self, **sources):
        for name, source in sources.items():
            (self.folder / f"hil/{name}.py").write_text(source)

    def run(self, before=""):
        (script := self.folder / "script.py").write_text(SCRIPT.replace("BEFORE", before))
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(self.cache)}
        command = [sys.executable, "-B", script]
        return subprocess.check_output(command, env=environment, text=True, cwd=self.folder).split()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_the_cache_is_used_until_a_file_that_a_kernel_draws_on_changes(project):
    assert project.run() == ["compiling", "2.0"]
    project.write(unrelated="")
    assert project.run() == ["2.0"]
    project.write(signs="SIGN = -1.0")  # which does not mention the compiler
    assert project.run() == ["compiling", "-2.0"]


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_costs_a_compile_and_gives_no_stale_code(project):
    project.cache.touch()  # which stops even root
    assert project.run() == ["compiling", "2.0"]
    project.write(signs="SIGN = -1.0")
    assert project.run() == ["compiling", "-2.0"]


@pytest.mark.slow
def test_a_write_that_fails_half_way_does_too(project):
    limit = "import resource as r, os; os.getenv('SMALL') and r.setrlimit(r.RLIMIT_FSIZE, (99, 99))"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SMALL", "1")
        assert project.run(limit) == ["compiling", "2.0"]
    assert [project.run(limit) for _ in range(2)] == [["compiling", "2.0"], ["2.0"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:1000] + bytes([data[1000] ^ 1]) + data[1001:],
    ],
)
def test_a_damaged_copy_heals(project, damage):
    project.run()
    (path,) = (project.cache / "gyrostat-hil").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [project.run() for _ in range(2)] == [["compiling", "2.0"], ["2.0"]]


@pytest.mark.slow
def test_code_from_before_an_edit_is_not_kept_as_that_of_the_edit(project):
    edit = "import time; time.sleep(0.05); open('hil/signs.py', 'w').write('SIGN = -1.0')"
    assert [project.run(edit)[-1] for _ in range(2)] == ["2.0", "-2.0"]


def test_every_file_that_a_kernels_module_loads_is_in_its_key():
    """By Python's own record of what was imported."""
    code = (
        "import sys, hil.executive.stages, hil.verdict.tally, hil.bundled.drivers.sim.world\n"
        "for name, module in sys.modules.items():\n"
        "    if name.startswith(('hil.', 'firmware_iface')): print(module.__file__)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    root = Path(jit.__file__).parent.parent
    names = "hil/executive/stages.py", "hil/verdict/tally.py", "drivers/sim/world.py"
    waiting, keyed = [root / name for name in names], set()
    while waiting:
        if (path := waiting.pop()) not in keyed:
            keyed.add(path)
            waiting += filter(Path.is_file, jit_cache._imported(path, path.read_text()))
    assert root / "hil/units.py" in keyed
    missed = {Path(name) for name in loaded if name != "None"} - keyed
    assert {path.name for path in missed} <= {"__init__.py"}  # of the modules' own packages
