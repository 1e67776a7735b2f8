"""The list of public names in docs/development.md."""

import importlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PUBLIC = {
    (module, name)
    for module, names in re.findall(
        r"^\| `(hil\.[\w.]+)` \|(.*?)\|", (ROOT / "docs/development.md").read_text(), re.MULTILINE
    )
    for name in re.findall(r"`(\w+)`", names)
}


def test_every_listed_name_can_be_imported():
    assert ("hil.law", "Tick") in PUBLIC
    assert {
        (m, name) for m, name in PUBLIC if not hasattr(importlib.import_module(m), name)
    } == set()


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
    assert used - PUBLIC == set()
