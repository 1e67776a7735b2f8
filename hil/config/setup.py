"""Finding a scenario and its bench, by path or bundled name, and reading them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from hil.bundled import FOLDER
from hil.config.bench import DEVICE_KINDS, Bench, ControlSpec, parse_bench
from hil.config.criteria import criteria_of
from hil.config.fit import require_fit
from hil.config.reading import parse_toml, read_text
from hil.config.scenario import Scenario, tilt_cone
from hil.config.steps import TrackSpec
from hil.config.target import MAX_TARGET_BYTES, TabledTarget, parse_target
from hil.config.wiring import wire_up
from hil.devices.kinds import AuxiliarySpec
from hil.errors import BadKeyError, InputError
from hil.geometry.cones import Cone
from hil.limits import MAX_WHOLE
from hil.schema import suggestion

_BUNDLED = FOLDER / "scenarios"


class Source(NamedTuple):
    path: Path
    text: str


@dataclass(frozen=True)
class Setup:
    """A scenario and the bench that it runs on, both checked."""

    scenario: Scenario
    bench: Bench
    scenario_source: Source
    bench_source: Source
    target_texts: dict[str, str] = field(default_factory=dict)  # by the names that steps give
    true_bench: Bench | None = None  # what is simulated, if it is not what control goes by
    true_bench_source: Source | None = None

    @property
    def software_folder(self) -> Path:
        spec = self.scenario.software
        return self.scenario_source.path.parent / ((spec and spec.folder) or "").replace("\\", "/")

    @property
    def name(self) -> str:
        return self.scenario_source.path.stem

    @property
    def period_s(self) -> float:
        return 1 / self.scenario.rate_hz

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The scenario's, and then the bench's tilt limit."""
        return (*self.scenario.cones, *filter(None, [tilt_cone(self.bench)]))

    @property
    def control(self) -> ControlSpec:
        """The bench's control settings with the scenario's on top."""
        ours = structs.asdict(self.scenario.control)
        return structs.replace(
            self.bench.control, **{key: value for key, value in ours.items() if value is not None}
        )


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Put the file's name on errors about its keys."""
    try:
        yield
    except BadKeyError as error:
        raise error.in_file(path) from None


def bundled(kind: str) -> dict[str, Path]:
    """The shipped files of a kind, "scenario" or "bench", by name."""
    folder = _BUNDLED / "benches" if kind == "bench" else _BUNDLED
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def find(kind: str, name: str, folder: Path) -> Source:
    path, shipped = folder / name, bundled(kind)
    try:
        present = path.exists() and not path.is_dir()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not present:
        if name not in shipped:
            hint = suggestion(name, shipped)
            raise BadKeyError("", f"{path} is neither a file nor a bundled {kind}; {hint}")
        path = shipped[name]
    return Source(path, read_text(path))


def load_bench(name: str, folder: Path = Path()) -> tuple[Bench, Source]:
    source = find("bench", name, folder)
    data = parse_toml(source.text, source.path)
    if "steps" in data and "wheels" not in data:
        raise InputError(f"{source.path}: this is a scenario, where a bench was expected")
    with blaming(source.path):
        bench = parse_bench(data)
    for _, spec in bench.devices():  # a device's `file` is found from the bench's folder
        if spec.device and isinstance(file := spec.device.get("file"), str) and file:
            spec.device["file"] = str(source.path.absolute().parent / file.replace("\\", "/"))
    return bench, source


def with_targets(
    scenario: Scenario, path: Path, read: Callable[[str], Source]
) -> tuple[Scenario, dict[str, str]]:
    """The scenario with its targets' rows, and their files' texts. Raises InputError."""
    steps, texts = list(scenario.steps), {}
    tables: dict[str, TabledTarget] = {}
    for index, step in enumerate(steps):
        if not (isinstance(step, TrackSpec) and (name := step.target.file)):
            continue
        try:
            if name not in tables:
                source = read(name)
                texts[name] = source.text
                tables[name] = parse_target(name, source.text, source.path)
            if sum(map(len, texts.values())) > MAX_TARGET_BYTES:
                raise InputError(f"target files are limited to {MAX_TARGET_BYTES >> 20} MiB in all")
            if (first_s := tables[name].times_s[0]) >= step.duration_s:
                raise InputError(
                    f"{name}: its first time, {first_s:g} s, is past the step's end; "
                    "times count from the step's start"
                )
        except InputError as error:
            raise InputError(f"{path}: steps[{index}].target.file: {error}") from None
        steps[index] = structs.replace(step, target=tables[name])
    return structs.replace(scenario, steps=tuple(steps)), texts


def with_true_bench(setup: Setup, name: str) -> Setup:
    """It lends only its figures: the wiring stays the bench's. Raises InputError."""
    ours, (true, source) = setup.bench, load_bench(name)
    wanted, found = (
        f"wheels {[w.name for w in b.wheels]} and trackers {[t.name for t in b.trackers]}"
        for b in (ours, true)
    )
    if found != wanted:
        raise InputError(f"{source.path}: has {found}, but the bench has {wanted}")
    true = structs.replace(
        true,
        **{
            k: getattr(ours, k)
            for k, kind in DEVICE_KINDS.items()
            if issubclass(kind, AuxiliarySpec)
        },
        links=ours.links,
        imu=structs.replace(true.imu, name=ours.imu.name, device=ours.imu.device),
        wheels=tuple(
            structs.replace(wheel, device=wired.device, command=wired.command)
            for wheel, wired in zip(true.wheels, ours.wheels, strict=True)
        ),
        trackers=tuple(
            structs.replace(tracker, device=wired.device)
            for tracker, wired in zip(true.trackers, ours.trackers, strict=True)
        ),
    )
    with blaming(f"{setup.scenario_source.path}, on {source.path}"):
        require_fit(setup.scenario, true)
    return replace(setup, true_bench=true, true_bench_source=source)


def setup_for(
    scenario: Scenario, source: Source, bench_name: str | None, seed: int | None
) -> Setup:
    """Raises InputError."""
    if seed is not None:
        if not 0 <= seed <= MAX_WHOLE:
            raise InputError(f"--seed: must be from 0 to {MAX_WHOLE}, not {seed}")
        scenario = structs.replace(scenario, seed=seed)
    if bench_name is not None:
        bench, bench_source = load_bench(bench_name)
    elif scenario.bench is None:
        raise InputError(f"{source.path}: bench: is missing; name one there or with --bench")
    else:
        try:
            bench, bench_source = load_bench(scenario.bench.replace("\\", "/"), source.path.parent)
        except BadKeyError as error:
            raise error.under("bench").in_file(source.path) from None
    with blaming(bench_source.path):
        wire_up(bench, scenario.rate_hz, complete=False)
    return combine(scenario, source, bench, bench_source)


def combine(
    scenario: Scenario,
    source: Source,
    bench: Bench,
    bench_source: Source,
    read_target: Callable[[str], Source] | None = None,
) -> Setup:
    """Targets are read from beside the scenario by default. Raises InputError."""

    def read_beside(name: str) -> Source:
        path = source.path.parent / name.replace("\\", "/")
        return Source(path, read_text(path, MAX_TARGET_BYTES, sheet=True))

    with blaming(source.path):
        require_fit(scenario, bench)
        criteria_of(scenario, bench)
    scenario, target_texts = with_targets(scenario, source.path, read_target or read_beside)
    return Setup(scenario, bench, source, bench_source, target_texts)
