"""The fields of `interface` as an FMU has them, with their default names.

An FMU has no records and no lists of varying length. So each field of a wheel, a tracker or a cone
is an array with a row for each, and the samples of a step are reduced to one for each sensor.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from hil.software import interface
from hil.software.interface import EACH_SAMPLE, EACH_TRACKER, FLAG, INTEGER, NUMBER, Field, Message

PARAMETER, INPUT, OUTPUT = "parameter", "input", "output"

_SAMPLED = (
    Field(
        "gyro_rate_rad_s",
        "The mean of the valid samples since the last step, in the sensor's axes, with its bias. "
        "Without any, it keeps its value",
        (3,),
    ),
    Field("gyro_t_s", "The mean of the times when they were measured"),
    Field("gyro_count", "How many there were", kind=INTEGER),
    Field("gyro_valid", "Whether there was at least one", kind=FLAG),
    Field(
        "tracker_attitude_xyzw",
        "Its newest valid sample, from the sensor's axes to reference axes",
        (EACH_TRACKER, 4),
    ),
    Field("tracker_t_s", "When that was measured", (EACH_TRACKER,)),
    Field("tracker_new", "Whether that came since the last step", (EACH_TRACKER,), FLAG),
    Field(
        "tracker_valid", "Whether it has a sample, and the last was valid", (EACH_TRACKER,), FLAG
    ),
    Field(
        "harness_estimate_xyzw",
        "The input `estimate_xyzw`, for an FMU that has an output of that name",
        (4,),
    ),
)


def _numeric(message: Message) -> list[Field]:
    return [field for field in message.fields if field.kind in (NUMBER, INTEGER, FLAG)]


def _parameters() -> Iterator[Field]:
    yield from _numeric(interface.CONFIG)
    for outer in interface.CONFIG.fields:
        if not isinstance(part := outer.kind, Message):
            continue
        if outer.shape:
            yield Field(f"{part.name}_count", f"How many {outer.name} there are", kind=INTEGER)
        for field in _numeric(part):
            yield field._replace(name=f"{part.name}_{field.name}", shape=outer.shape + field.shape)


FIELDS: dict[str, tuple[Field, ...]] = {
    PARAMETER: tuple(_parameters()),
    INPUT: (*(f for f in _numeric(interface.INPUTS) if EACH_SAMPLE not in f.shape), *_SAMPLED),
    OUTPUT: tuple(field for field in _numeric(interface.OUTPUTS) if field.shape),
}


def parameters_of(config: dict[str, Any]) -> dict[str, Any]:
    """The value of each of `FIELDS[PARAMETER]`."""
    values = {field.name: config[field.name] for field in _numeric(interface.CONFIG)}
    for outer in interface.CONFIG.fields:
        if not isinstance(part := outer.kind, Message):
            continue
        given = config[outer.name]
        if outer.shape:
            values[f"{part.name}_count"] = len(given)
        for name in (field.name for field in _numeric(part)):
            value = [each[name] for each in given] if outer.shape else given[name]
            values[f"{part.name}_{name}"] = value
    return values


class Samples:
    """Holds each sensor's reading from step to step."""

    def __init__(self, tracker_count: int) -> None:
        self._held: dict[str, Any] = {
            "gyro_rate_rad_s": [0.0, 0.0, 0.0],
            "gyro_t_s": 0.0,
            "tracker_attitude_xyzw": [[0.0, 0.0, 0.0, 1.0]] * tracker_count,
            "tracker_t_s": [0.0] * tracker_count,
            "tracker_new": [False] * tracker_count,
            "tracker_valid": [False] * tracker_count,
        }

    def inputs_of(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """The value of each of `FIELDS[INPUT]`, until the next call."""
        held, gyro = self._held, [sample for sample in inputs["gyro"] if sample["valid"]]
        held["gyro_count"], held["gyro_valid"] = (count := len(gyro)), bool(gyro)
        if gyro:
            axes = zip(*[sample["rate_rad_s"] for sample in gyro], strict=True)
            held["gyro_rate_rad_s"] = [sum(axis) / count for axis in axes]
            held["gyro_t_s"] = sum(sample["t_s"] for sample in gyro) / count
        for index, samples in enumerate(inputs["trackers"]):
            held["tracker_new"][index] = False
            for sample in samples:
                held["tracker_valid"][index] = sample["valid"]
                if sample["valid"]:
                    held["tracker_attitude_xyzw"][index] = sample["attitude_xyzw"]
                    held["tracker_t_s"][index], held["tracker_new"][index] = sample["t_s"], True
        held["harness_estimate_xyzw"] = inputs["estimate_xyzw"]
        return inputs | held


def table() -> str:
    """For the manual, in Markdown."""
    lines = ["| Name | Causality | Type | Size | Meaning |", "|---|---|---|---|---|"]
    for causality, fields in FIELDS.items():
        for field in fields:
            sizes = (f"{size}s" if isinstance(size, str) else str(size) for size in field.shape)
            cells = (f"`{field.name}`", causality, field.kind, " by ".join(sizes), field.meaning)
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)
