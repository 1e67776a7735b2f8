"""The projects as a lab gets them: from a wheel, with no checkout on the path."""

import os
import site
import sys
import venv
from pathlib import Path

import pytest

from tests.cli.templates.projects import KINDS, require_tools, result_in, succeed
from tests.processes import ROOT, free_endpoint


def install(folder):
    """Into a new environment, which borrows the other packages. Returns its scripts' folder."""
    succeed(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    (wheel,) = folder.glob("*.whl")
    venv.create(folder / "venv", symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", folder / "venv/bin/python")
    succeed(*pip, "install", "--no-deps", "--no-index", wheel)
    # The .pth files in those folders are not read, so an editable install stays out.
    (packages,) = folder.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return folder / "venv/bin"


@pytest.mark.slow
def test_every_project_builds_and_passes(tmp_path, monkeypatch):
    """They share a test, because a new installation takes a minute to compile its kernels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    scripts = install(tmp_path)
    where = succeed(scripts / "python", "-c", "import hil; print(hil.__file__)")
    assert Path(where.strip()).is_relative_to(tmp_path / "venv")

    for kind in KINDS:
        require_tools(kind)
        succeed(scripts / "hil", "init", kind, "--software", kind)
        if os.path.exists(f"{kind}/Makefile"):
            succeed("make", "-C", kind)
        backend = ["--backend", "emulated", "--telemetry", free_endpoint()] * (kind == "firmware")
        succeed(scripts / "hil", "run", f"{kind}/scenario.toml", "--out", f"{kind}/out", *backend)
        result, checks = result_in(tmp_path / kind / "out")
        assert (result["verdict"], result["judged_by"]) == ("pass", "truth")
        assert {"sun_clearance_deg", "max_final_error_deg"} <= checks.keys()
