"""What the import contracts in pyproject.toml do not see."""

import graphlib

import grimp

from tests.processes import ROOT


def test_no_files_import_each_other_in_a_circle(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    graph = grimp.build_graph("hil", "drivers", "firmware_iface", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "drivers.sim.plant" in imports["drivers.sim.world"]
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)
