"""The public interface, which docs/development.md lists."""

import re

import pytest

from tests.public_surface import NAMES, ROOT, surface
from tests.support import SAMPLES


@pytest.mark.parametrize("release", ["format1"])
def test_all_that_a_release_offered_is_still_there(release):
    offered = set((SAMPLES / release / "public.txt").read_text().splitlines())
    assert {"hil.law.Tick takes t_s in place 0", "hil run --arm"} < offered
    assert offered - set(surface()) == set()


def test_the_manual_and_the_example_import_only_listed_names():
    paths = [*ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/lab/[!.]*/*.py")]
    text = "\n".join(path.read_text() for path in paths)
    used = {
        (module, name)
        for module, names in re.findall(r"from ([\w.]+) import ([\w, ]+)", text)
        if module.split(".")[0] in ("hil", "drivers", "firmware_iface")
        for name in re.findall(r"\w+", names)
    }
    assert ("hil.ports", "Needs") in used
    assert used - NAMES == set()
