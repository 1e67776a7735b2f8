"""Finding a scenario and its bench, by path or bundled name, and reading them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from hil.bundled import FOLDER
from hil.config.bench import DEVICE_KINDS, Bench, ControlSpec, check_bench
from hil.config.criteria import criteria_of
from hil.config.doubts import bench_doubts, quaternion_doubts
from hil.config.fit import check_fit, require_fit
from hil.config.reading import parse_toml, read_text
from hil.config.scenario import Scenario, tilt_cone
from hil.config.steps import TrackSpec
from hil.config.target import MAX_TARGET_BYTES, TabledTarget, parse_target
from hil.config.wiring import wire_up
from hil.devices.kinds import AuxiliarySpec
from hil.errors import SPOILT, BadKeyError, InputError, Mistakes, under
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
    def warnings(self) -> list[str]:
        """Of figures that are allowed, but are probably slips."""
        found = _warnings(self.scenario_source, quaternion_doubts(self.scenario))
        found += _warnings(self.bench_source, bench_doubts(self.bench))
        if self.true_bench and self.true_bench_source:
            found += _warnings(self.true_bench_source, bench_doubts(self.true_bench))
        return list(dict.fromkeys(found))

    @property
    def control(self) -> ControlSpec:
        """The bench's control settings with the scenario's on top."""
        ours = structs.asdict(self.scenario.control)
        return structs.replace(
            self.bench.control, **{key: value for key, value in ours.items() if value is not None}
        )


def _warnings(source: Source, doubts: list[str]) -> list[str]:
    return [f"{source.path}: {doubt}" for doubt in doubts]


def _refusal(errors: list[str], warnings: list[str]) -> InputError:
    """A slip that is only warned of may be the errors' real cause."""
    return InputError("\n".join([*errors, *(f"warning: {text}" for text in warnings)]))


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


def _read_bench(source: Source, mistakes: Mistakes) -> Bench:
    """Raises InputError if it cannot be read at all."""
    data = parse_toml(source.text, source.path)
    if "steps" in data and "wheels" not in data:
        raise InputError(f"{source.path}: this is a scenario, where a bench was expected")
    with blaming(source.path):
        bench = check_bench(data, mistakes)
    for _, spec in bench.devices():  # a device's `file` is found from the bench's folder
        device = {} if spec is SPOILT else spec.device or {}
        if isinstance(file := device.get("file"), str) and file:
            device["file"] = str(source.path.absolute().parent / file.replace("\\", "/"))
    return bench


def load_bench(name: str, folder: Path = Path()) -> tuple[Bench, Source]:
    source, mistakes = find("bench", name, folder), Mistakes()
    bench = _read_bench(source, mistakes)
    if mistakes.found:
        raise _refusal(mistakes.lines(source.path), _warnings(source, bench_doubts(bench)))
    return bench, source


def with_targets(
    scenario: Scenario, read: Callable[[str], Source], mistakes: Mistakes
) -> tuple[Scenario, dict[str, str]]:
    """The scenario with its targets' rows, and their files' texts."""
    steps, texts = [] if scenario.steps is SPOILT else list(scenario.steps), {}
    tables: dict[str, TabledTarget] = {}
    unreadable: set[str] = set()
    for index, step in enumerate(steps):
        if not (isinstance(step, TrackSpec) and (name := step.target.file)) or name in unreadable:
            continue
        try:
            if name not in tables:
                source = read(name)
                texts[name] = source.text
                tables[name] = parse_target(name, source.text, source.path)
            if sum(map(len, texts.values())) > MAX_TARGET_BYTES:
                cause = f"target files are limited to {MAX_TARGET_BYTES >> 20} MiB in all"
                mistakes.add(f"steps[{index}].target.file", cause)
                break
            if (first_s := tables[name].times_s[0]) >= step.duration_s:
                raise InputError(
                    f"{name}: its first time, {first_s:g} s, is past the step's end; "
                    "times count from the step's start"
                )
            steps[index] = structs.replace(step, target=tables[name])
        except InputError as error:
            mistakes.add(f"steps[{index}].target.file", str(error))
            unreadable.add(name)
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


def _find_bench(scenario: Scenario, folder: Path) -> Source:
    if scenario.bench is None:
        raise BadKeyError("bench", "is missing; name one there or with --bench")
    with under("bench"):
        return find("bench", scenario.bench.replace("\\", "/"), folder)


def setup_for(
    scenario: Scenario,
    source: Source,
    bench_name: str | None,
    seed: int | None,
    mistakes: Mistakes | None = None,
) -> Setup:
    """Raises InputError with both files' mistakes, after any `mistakes` of the scenario's."""
    if seed is not None:
        if not 0 <= seed <= MAX_WHOLE:
            raise InputError(f"--seed: must be from 0 to {MAX_WHOLE}, not {seed}")
        scenario = structs.replace(scenario, seed=seed)
    mistakes, of_bench = mistakes or Mistakes(), Mistakes()
    bench, bench_source, errors = SPOILT, source, []
    try:
        given = None if bench_name is None else find("bench", bench_name, Path())
        with mistakes.noting():
            bench_source = given or _find_bench(scenario, source.path.parent)
            bench = _read_bench(bench_source, of_bench)
    except InputError as error:
        errors.append(str(error))
    sound_bench = SPOILT if of_bench.found else bench
    with of_bench.noting():
        wire_up(bench, float(scenario.rate_hz), complete=False)
    setup = _combine(scenario, source, sound_bench, bench_source, None, mistakes)
    if errors := [*mistakes.lines(source.path), *errors, *of_bench.lines(bench_source.path)]:
        raise _refusal(errors, replace(setup, bench=bench).warnings)
    return setup


def _combine(
    scenario: Scenario,
    source: Source,
    bench: Bench,
    bench_source: Source,
    read_target: Callable[[str], Source] | None,
    mistakes: Mistakes,
) -> Setup:
    def read_beside(name: str) -> Source:
        path = source.path.parent / name.replace("\\", "/")
        return Source(path, read_text(path, MAX_TARGET_BYTES, sheet=True))

    if bench is not SPOILT:
        check_fit(scenario, bench, mistakes)
        mistakes.sift(scenario, criteria_of, bench)
    scenario, target_texts = with_targets(scenario, read_target or read_beside, mistakes)
    return Setup(scenario, bench, source, bench_source, target_texts)


def combine(
    scenario: Scenario,
    source: Source,
    bench: Bench,
    bench_source: Source,
    read_target: Callable[[str], Source] | None = None,
) -> Setup:
    """Targets are read from beside the scenario by default. Raises InputError."""
    with blaming(source.path), Mistakes() as mistakes:
        return _combine(scenario, source, bench, bench_source, read_target, mistakes)
