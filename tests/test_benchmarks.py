"""The benchmarks are not run here, but must keep up with the code that they import."""

import importlib

import pytest

from tests.processes import ROOT


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("benchmarks/*.py")))
def test_it_can_be_imported(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    assert importlib.import_module(f"benchmarks.{name}").__doc__
