"""All that a campaign's runs read, in one piece, for workers that cannot see the user's files."""

from __future__ import annotations

import hashlib
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import tomlkit
from msgspec import Struct

from hil import __version__
from hil.analysis.campaign.draws import Draws
from hil.config.bench import Bench, parse_bench
from hil.config.reading import parse_toml
from hil.config.rewriting import name_files_in_full
from hil.config.setup import Setup
from hil.errors import InputError
from hil.executive.scenario_file import parse_scenario
from hil.gnc.control.envelope import envelope_of
from hil.runtime.lockstep import require_lockstep
from hil.safety.core import gains_for
from hil.software.identity import hashes_of
from hil.software.law_runner import make_law

BENCH = "bench.toml"
TIMED_FIELD = "compute_s"  # the one that depends on the machine, even in lockstep
_HARNESS_MODULES = ("hil", "firmware_iface", "__main__")


class CampaignInputs(Struct, frozen=True):
    scenario: dict[str, Any]  # it names its bench, targets and law as they are named in `files`
    files: dict[str, bytes]
    versions: str
    untimed: bool  # bounds on TIMED_FIELD were left out
    # Hosted software stays where it is, since it may need any file there. These are its hashes.
    software: dict[str, str] = {}

    @property
    def bench(self) -> Bench:
        return parse_bench(parse_toml(self.files[BENCH].decode(), Path(BENCH)))

    @property
    def draws(self) -> Draws:
        return Draws(self.scenario, parse_scenario(self.scenario), self.bench)

    @property
    def identity(self) -> dict[str, str]:
        """What must be the same for runs to belong together. Comments and places need not."""
        bench = parse_toml(self.files[BENCH].decode(), Path(BENCH))
        for table in (*bench["wheels"], bench["imu"], *bench.get("trackers", ())):
            table.get("device", {}).pop("file", None)  # the simulation never reads it
        scenario = {**self.scenario, "seed": None}
        if "software" in scenario:
            scenario["software"] = {**self.scenario["software"], "folder": None}
        return {
            "scenario": _sha256(scenario),
            "bench": _sha256(bench),
            "seed": str(self.scenario["seed"]),
            "law or target file": _sha256({**self.files, BENCH: None}),
            "version": self.versions,
            **({"flight software": _sha256(self.software)} if self.software else {}),
        }


def _sha256(data: object) -> str:
    return hashlib.sha256(msgspec.json.encode(data, order="sorted")).hexdigest()


def versions() -> str:
    """Of all that decides a run's figures."""
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "clarabel"))
    return ", ".join([f"gyrostat-hil {__version__}", *libraries])


def modules_from(folder: Path) -> dict[str, Path]:
    """Those that were imported by way of this folder, with their places in it."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and name.partition(".")[0] not in _HARNESS_MODULES:
            stem = name.replace(".", "/")
            for place in (Path(f"{stem}.py"), Path(stem, "__init__.py")):
                if Path(file) == folder / place:
                    found[name] = place
    return found


def _law_files(path: Path) -> dict[str, bytes]:
    places = [Path(path.name), *modules_from(path.parent).values()]
    try:
        return {place.as_posix(): (path.parent / place).read_bytes() for place in places}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def _drop_timed_bounds(data: dict[str, Any]) -> bool:
    dropped = False
    for checks in (table.get("checks", {}) for table in (data, *data["steps"])):
        kept = [bound for bound in checks.get("bounds", ()) if bound["field"] != TIMED_FIELD]
        if kept != checks.get("bounds", []):
            checks["bounds"], dropped = kept, True
    return dropped


def pack(setup: Setup) -> CampaignInputs:
    """Raises InputError for what would stop every run."""
    gains_for(setup, envelope_of(setup.bench, setup.control.reserve))
    make_law(setup)
    require_lockstep(setup)
    path, text = setup.scenario_source
    data = parse_toml(text, path)
    data.update(bench=BENCH, seed=setup.scenario.seed)
    name_files_in_full(bench := tomlkit.parse(setup.bench_source.text), setup.bench)
    files = {BENCH: tomlkit.dumps(bench).encode()}
    targets = {name: f"target-{number}.csv" for number, name in enumerate(setup.target_texts)}
    files |= {targets[name]: text.encode() for name, text in setup.target_texts.items()}
    for target in (step.get("target", {}) for step in data["steps"]):
        if "file" in target:
            target["file"] = targets[target["file"]]
    place, _, name = setup.scenario.law.source.rpartition(":") if setup.scenario.law else ("",) * 3
    if place.endswith(".py"):
        law = (path.parent / place).resolve()
        data["law"]["source"] = f"{law.name}:{name}"
        files |= _law_files(law)
    if setup.scenario.software:
        data["software"]["folder"] = str(setup.software_folder.absolute())
    software = hashes_of(setup) if setup.scenario.software else {}
    return CampaignInputs(data, files, versions(), _drop_timed_bounds(data), software)
