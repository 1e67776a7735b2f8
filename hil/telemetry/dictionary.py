"""Every telemetry field with its unit. Schemas and docs are made from this."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from hil.config.bench import DEVICE_KINDS
from hil.devices.kinds import AuxiliarySpec
from hil.fields import COMMON, STATE, TIME, Field, enumerated
from hil.outcome import VERDICTS

DEFAULT_ENDPOINT = "tcp://127.0.0.1:9872"


# ZeroMQ subscribes by prefix, so no topic may begin with another.
TOPICS: dict[str, tuple[Field, ...]] = {
    "state": STATE,
    "event": (
        *COMMON,
        TIME,
        Field(
            "kind", "", "Such as armed, step, warning, degraded, fault, stop or idle", kind="string"
        ),
        Field("text", "", "What happened, for people", kind="string"),
        Field("source", "", "The device or link that it is about, if any", kind="string"),
    ),
    "setup": (
        *COMMON,
        Field("run_id", "", "Differs from run to run", kind="string"),
        Field("scenario", "", "The scenario's name", kind="string"),
        Field("title", "", "Its `name` key, if it has one", kind="string"),
        Field("bench", "", "The bench's name", kind="string"),
        Field("backend", "", "sim, emulated or hardware", kind="string"),
        Field("commands", "", "The endpoint for `hil send`; empty in lockstep", kind="string"),
        Field("rate_hz", "Hz", "Loop rate"),
        Field("replay", "", "Sent only by `hil replay`", kind="boolean", always=False),
        Field(
            "watched",
            "",
            "Sent only when firmware flies. What `state` cannot know of it is then NaN",
            kind="boolean",
            always=False,
        ),
        Field("max_rate_rad_s", "rad/s", "The body's rate limit"),
        Field("device_names", "", "The wheels, the IMU and the trackers", "device", "string"),
        Field("wheel_names", "", "In the order of every list of wheels", "wheel", "string"),
        Field("wheel_max_speed_rad_s", "rad/s", "Speed limit", "wheel"),
        Field("wheel_max_torque_nm", "N m", "Torque limit", "wheel"),
        Field("cone_names", "", "Keep-out, keep-in, then any tilt limit", "cone", "string"),
        Field("cone_keep_in", "", "The boresight must stay inside", "cone", "boolean"),
        Field("cone_soft", "", "It has an exposure budget", "cone", "boolean"),
        Field("cone_boresights", "", "Unit vectors in body axes, end to end", "3 cone"),
        Field("cone_directions", "", "Likewise in reference axes, at the start", "3 cone"),
        Field("cone_half_angle_rad", "rad", "To the edge", "cone"),
        Field("cone_margin_rad", "rad", "On the safe side of the edge", "cone"),
    ),
    "health": (
        *COMMON,
        TIME,
        enumerated("condition", ("good", "doubtful", "failing", "dropped"), "device"),
        Field("silence_s", "s", "Since its last reading that was believed", "device"),
    ),
    "plan": (
        *COMMON,
        TIME,
        Field("step", "", "Index from 0; -1 for a commanded slew", kind="integer"),
        Field("duration_s", "s", "As planned"),
        Field("path_xyzw", "", "Attitudes at even times, end to end", "4 sample"),
    ),
    "cones": (*COMMON, TIME, Field("directions", "", "As in `setup`, but now", "3 cone")),
    "inputs": (
        *COMMON,
        Field("packed", "", "Some ticks' samples and commands, for replay", kind="string"),
        Field("calls", "", "The plans, commands and errors that came between them", kind="string"),
    ),
    "result": (
        *COMMON,
        Field("verdict", "", "pass, fail, error or aborted", kind="string", labels=VERDICTS),
        Field("reason", "", "Why, for people", kind="string"),
        Field("ticks", "", "How many state messages were sent", kind="integer"),
    ),
    "software": (
        *COMMON,
        Field("t_s", "s", "When the answer came, since the first tick"),
        Field("tick", "", "The software's own, from 0 at arming", kind="integer"),
        Field("missed", "", "Steps that it was too busy to be given", kind="integer"),
        Field("wheel_torque_nm", "N m", "As it asked, before the guard", "wheel", always=False),
        Field("body_torque_nm", "N m", "Likewise", 3, always=False),
        Field("dipole_a_m2", "A m^2", "Likewise", 3, always=False),
        Field("estimate_xyzw", "", "Its own estimate of the attitude", 4, always=False),
        Field("estimate_error_deg", "deg", "From the truth, or else our estimate", always=False),
        Field("telemetry", "", "Its own numbers, by name", kind="object"),
    ),
}


def auxiliary_fields(kind: type[AuxiliarySpec]) -> tuple[Field, ...]:
    """Of the topic that has a message for each sample of such a sensor."""
    return (
        *COMMON,
        Field("t_s", "s", "When it was measured, since the first tick"),
        Field("device", "", "The sensor's name", kind="string"),
        Field("valid", "", "As its driver says", kind="boolean"),
        kind.field,
    )


TOPICS |= {
    k.role: auxiliary_fields(k) for k in DEVICE_KINDS.values() if issubclass(k, AuxiliarySpec)
}


def json_schema(topic: str, own_names: Iterable[str] = ()) -> dict[str, Any]:
    """Within the subset that Lichtblick reads: plain types, flat lists, and named members."""
    properties = {}
    for field in TOPICS[topic]:
        one: dict[str, Any] = {"type": field.kind}
        if field.kind == "object":
            one["properties"] = {name: {"type": "number"} for name in own_names}
        shape = one if field.size is None else {"type": "array", "items": one}
        unit = f" ({field.unit})" if field.unit else ""
        properties[field.name] = {**shape, "description": field.meaning + unit}
    required = [field.name for field in TOPICS[topic] if field.always]
    return {
        "title": f"hil.{topic}",
        "type": "object",
        "properties": properties,
        "required": required,
    }
