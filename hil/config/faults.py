"""The faults that a scenario can inject on the simulated backends."""

from __future__ import annotations

import math
from typing import Annotated, Literal

from msgspec import Meta

from hil.config.bench import Bench, CanSpec
from hil.errors import BadKeyError
from hil.limits import MAX_DURATION_S
from hil.schema import Positive, Table, suggestion

Kind = Literal[
    "silent", "stuck", "outlier", "corrupt", "reversed", "bias", "loss", "delay", "error",
    "unplugged", "deaf", "seized", "bus-off",
]  # fmt: skip
SERIAL_KINDS = ("unplugged",)
CAN_KINDS = (*SERIAL_KINDS, "bus-off")


class Fault(Table, frozen=True):
    at_s: Annotated[float, Meta(ge=0, le=MAX_DURATION_S)]  # When it begins, after arming.
    device: str  # The name of a device or a link. If both have the name, it means the device.
    kind: Kind  # What goes wrong.
    duration_s: Positive | None = None  # How long it lasts. By default, to the end of the run.
    # The share of samples hit by `"outlier"`, `"corrupt"` or `"loss"`.
    share: Annotated[float, Meta(gt=0, le=1)] | None = None
    delay_s: Annotated[float, Meta(gt=0, le=10)] | None = None  # The length of a `"delay"`.
    size_rpm: float | None = None  # The size of a wheel's `"outlier"` or `"bias"`.
    size_deg_s: float | None = None  # The size of the gyro's `"outlier"` or `"bias"`.
    size_deg: float | None = None  # The size of a tracker's `"outlier"` or `"bias"`.

    @property
    def until_s(self) -> float:
        return self.at_s + (self.duration_s or math.inf)


def kinds_for(bench: Bench) -> dict[str, tuple[str, ...]]:
    """The faults that each name can have. A device hides a link of the same name."""
    links = {
        n: CAN_KINDS if isinstance(s, CanSpec) else SERIAL_KINDS for n, s in bench.links.items()
    }
    return links | {spec.name: spec.fault_kinds for _, spec in bench.devices()}


def require_injectable(fault: Fault, bench: Bench) -> None:
    """Raises BadKeyError, with a key of the fault's table."""
    kinds = kinds_for(bench)
    if fault.device not in kinds:
        known = suggestion(fault.device, kinds)
        raise BadKeyError("device", f"the bench has no device or link '{fault.device}'; {known}")
    if fault.kind not in kinds[fault.device]:
        known = ", ".join(kinds[fault.device])
        raise BadKeyError("kind", f"'{fault.device}' can only have these faults: {known}")
    size = [s.size_key for _, s in bench.devices() if s.name == fault.device and s.size_key]
    taken = {
        "outlier": ["share", *size],
        "bias": size,
        "corrupt": ["share"],
        "loss": ["share"],
        "delay": ["delay_s"],
    }.get(fault.kind, [])
    for key in ("share", "delay_s", "size_rpm", "size_deg_s", "size_deg"):
        if getattr(fault, key) is not None and key not in taken:
            instead = f"; it takes {' and '.join(taken)}" if taken else ""
            raise BadKeyError(key, f"does not apply to this fault{instead}")
