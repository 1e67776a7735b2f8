"""Writing, changing and building the projects of `hil init --software`."""

import json
import os
import shutil
import subprocess

import pytest

from hil.cli.starting import write_templates

HOSTED = ("python", "c", "fmu", "process")
KINDS = (*HOSTED, "firmware")
STRICT = "-O2 -Wall -Wextra -Wpedantic -Werror"
SANITIZED = f"{STRICT} -g -fsanitize=address,undefined -fno-sanitize-recover=all"
# The boresight starts and ends outside this cone, and the straight way is through its middle.
CONE_ACROSS_THE_PATH = """
[[keep_out]]
name = "moon"
boresight = [1, 0, 0]
direction = [1, 0.12, 0.06]
half_angle_deg = 3
"""


def require_tools(kind):
    needs = {"make": "COMPILER", "cc": "COMPILER"} if kind != "python" else {}
    if kind == "firmware":
        needs |= {"arm-none-eabi-gcc": "DEVICES", "qemu-system-arm": "DEVICES"}
    for tool, switch in needs.items():
        if not shutil.which(tool):
            give_up = pytest.fail if os.environ.get(f"HIL_REQUIRE_{switch}") else pytest.skip
            give_up(f"{tool} is not installed, so the {kind} project is not tested")


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make(folder, flags=STRICT):
    if (folder / "Makefile").exists():
        succeed("make", "-C", folder, f"CFLAGS={flags}")


def built(kind, parent, flags=STRICT):
    require_tools(kind)
    write_templates(folder := parent / kind, kind)
    make(folder, flags)
    return folder


def replace(path, old, new):
    text = path.read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))


def append(path, text):
    path.write_text(path.read_text() + text)


def result_in(folder):
    """The result, and its checks by name."""
    result = json.loads((folder / "result.json").read_text())
    return result, {check["name"]: check for check in result["checks"]}
