"""What a ground system should make of a message, worked out without the layout."""

import math

from hil.telemetry.dictionary import TOPICS

MISSING_INTEGER = -(2**63)
BRIDGED = ("state", "health", "event", "result", "setup")
LEFT_OUT = {"commands", "wheel_names", "cone_boresights", "cone_directions", "watched"}
_LABELS = {
    "mode": ["disarmed", "armed", "stopping", "faulted"],
    "condition": ["good", "doubtful", "failing", "dropped"],
}
_SLOTS = {"wheel": 8, "device": 13, "cone": 8}
_MISSING = {"number": math.nan, "integer": MISSING_INTEGER, "string": "", "boolean": "missing"}


def message(**fields):
    return {"timestamp": 1_800_000_000.25, "seq": 0, **fields}


def expected(topic, message):
    """Each parameter's value."""
    values = {"setup_cone_count": len(message["cone_names"])} if topic == "setup" else {}
    for field in TOPICS[topic]:
        if field.name in LEFT_OUT:
            continue
        name, value = f"{topic}_{field.name}", message.get(field.name)
        if field.size is None:
            values[name] = _shown(field, value)
            continue
        suffixes = range(_SLOTS[field.size]) if field.size in _SLOTS else "xyzw"[: field.size]
        given = dict(zip(suffixes, value or [], strict=False))
        values |= {f"{name}_{suffix}": _shown(field, given.get(suffix)) for suffix in suffixes}
    return values


def _shown(field, value):
    if field.name in _LABELS:
        return "missing" if value is None else _LABELS[field.name][value]
    if value is None:
        return _MISSING[field.kind]
    return str(value).lower() if field.kind == "boolean" else value


def differences(found, wanted):
    """Exact, with NaN equal to NaN."""
    pairs = {name: (found.get(name), value) for name, value in wanted.items()}
    return {name: (a, b) for name, (a, b) in pairs.items() if a != b and (a == a or b == b)}
