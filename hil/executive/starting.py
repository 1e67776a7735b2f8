"""What comes before the steps: a settled estimate, and armed wheels."""

from __future__ import annotations

from hil.errors import DeviceError
from hil.gnc.estimation.estimator import settled
from hil.jit import cell
from hil.limits import MAX_LATENCY_S
from hil.safety.detection.words import estimate_trouble
from hil.safety.response import FaultResponse
from hil.safety.vehicle import Activity, Vehicle
from hil.state import ARM, DRIVE, IDLE, LEAVE, WHEEL_ARMED

_DEVICE_WAIT_S = 8.0
_SETTLE_WAIT_S = 30.0
_ARM_WAIT_S = 3.0


def settle(vehicle: Vehicle, response: FaultResponse, *, may_arm: bool) -> Activity[None]:
    """Raises DeviceError."""
    began_s, estimator = vehicle.now_s, vehicle.core.estimator
    period_s = 1 / max(tracker.rate_hz for tracker in vehicle.bench.trackers)
    started, used_s = cell(estimator, "started"), cell(estimator.gate, "used_s")
    armed, is_settled = vehicle.core.inputs.wheels[:, WHEEL_ARMED].data, settled(estimator)
    while True:
        if vehicle.started_s is None and started[0]:
            vehicle.started_s = vehicle.now_s
        # A drive whose last host died may still be holding its torque.
        stray = any(armed)
        vehicle.order = IDLE if stray and may_arm else LEAVE
        fresh = vehicle.now_s - used_s[0] < 3 * period_s + MAX_LATENCY_S
        ready = fresh and not (stray or vehicle.waiting_for) and is_settled()
        if ready and not response.complaints():
            return
        waited_s = vehicle.now_s - began_s
        if vehicle.waiting_for and waited_s > _DEVICE_WAIT_S + period_s:
            raise DeviceError("\n".join(vehicle.waiting_for))
        if waited_s > _SETTLE_WAIT_S + 10 * period_s:
            complaints = "\n".join(response.complaints())
            raise DeviceError(complaints or estimate_trouble(estimator, vehicle.bench))
        yield


def arm(vehicle: Vehicle) -> Activity[None]:
    """Raises DeviceError."""
    core, began_s, vehicle.order = vehicle.core, vehicle.now_s, ARM
    vehicle.tell("arming", "arming the wheels")
    yield
    while not core.inputs.wheels[: len(vehicle.bench.wheels), WHEEL_ARMED].all():
        if vehicle.now_s - began_s > _ARM_WAIT_S:
            raise DeviceError("\n".join(vehicle.waiting_for) or "a wheel does not arm")
        yield
    vehicle.order, core.monitor.driving, core.surroundings.running = DRIVE, 1, 1
    vehicle.tell("armed", "the wheels are armed")
