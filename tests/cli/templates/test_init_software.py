"""What `hil init --software` writes."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from hil.cli.starting import write_templates
from hil.software.c_header import c_header
from tests.cli.templates.projects import KINDS, require_tools


def test_the_projects_in_c_have_the_same_core(hil, tmp_path):
    for kind in KINDS:
        status, output, _ = hil("init", kind, "--software", kind)
        assert status == 0
        assert (f"make -C {kind}" in output) == (kind != "python")
        assert ("--backend emulated" in output) == (kind == "firmware")
    for name in ("adcs.c", "adcs.h", "vectors.h"):
        assert len({(tmp_path / kind / name).read_bytes() for kind in KINDS[1:]}) == 1
    assert (tmp_path / "c/hil_software.h").read_text() == c_header()


@pytest.mark.parametrize("kind", KINDS)
def test_the_readme_names_every_file(kind, tmp_path):
    write_templates(tmp_path, kind)
    readme = (tmp_path / "README.md").read_text()
    unnamed = {name for name in os.listdir(tmp_path) if f"`{name}`" not in readme}
    assert unnamed <= {"README.md", "Makefile"}


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir, lambda path: path.symlink_to("nowhere")])
def test_nothing_is_written_if_a_name_is_taken(make, hil, tmp_path):
    make(tmp_path / "vectors.h")
    status, _, errors = hil("init", "--software", "c")
    assert (status, "vectors.h exists already" in errors) == (2, True)
    assert os.listdir(tmp_path) == ["vectors.h"]


@pytest.mark.parametrize("folder", [".", "new/lab"])
def test_a_full_disk_leaves_only_what_was_there(folder, hil, tmp_path, monkeypatch):
    (tmp_path / "mine").touch()
    real_open = Path.open

    def open_until_full(path, mode="r", *arguments, **options):
        if (path.name, mode) == ("scenario.toml", "xb"):
            assert (path.parent / "adcs.c").exists()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_until_full)
    status, _, errors = hil("init", folder, "--software", "c")
    assert (status, "No space left" in errors) == (2, True)
    assert os.listdir(tmp_path) == ["mine"]


def test_make_says_what_to_install_without_the_cross_compiler(tmp_path):
    require_tools("c")
    write_templates(tmp_path, "firmware")
    done = subprocess.run(["make", "CROSS=absent-"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert "absent-gcc is not installed" in done.stderr
    assert "apt install gcc-arm-none-eabi" in done.stderr


@pytest.mark.parametrize(
    ("missing", "switch"),
    [("cc", "HIL_REQUIRE_COMPILER"), ("qemu-system-arm", "HIL_REQUIRE_DEVICES")],
)
def test_a_missing_tool_fails_only_where_it_is_required(missing, switch, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda tool: tool != missing)
    for value, outcome in (("", pytest.skip.Exception), ("1", pytest.fail.Exception)):
        monkeypatch.setenv(switch, value)
        with pytest.raises(outcome, match=missing):
            require_tools("firmware")
