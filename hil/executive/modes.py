"""The modes of a run, and all the ways from one to another."""

from __future__ import annotations

from enum import Enum

from hil import outcome


class Mode(Enum):
    STARTING = "Waits for the devices and the estimate, and plans every step"
    CANCELLED = "The run has ended without arming"
    ARMING = "Asks the wheels to arm, at zero torque"
    RUNNING = "Runs the scenario's steps"
    MANUAL = "Holds or slews as the operator or a test commands"
    BRAKING = "Brings the body to rest"
    AWAITING_RELEASE = "Holds until the operator has the table in hand"
    SPINNING_DOWN = "Slows the wheels"
    IDLING = "Tells the wheels to idle until they confirm it"
    AWAITING_RESET = "Waits for the operator to reset a fault"
    FINISHED = "The run has ended"


class Trigger(Enum):
    DONE = "its work is done"
    FAULT = "a fault"
    ABORT = "an abort"
    IDLE_NOW = "a second Ctrl-C"
    WHEEL_LOST = "a wheel is lost in a slew"
    TAKE_CONTROL = "`hold` or `slew`"
    RESUME = "`resume`"
    NEEDS_OPERATOR = "it needs the operator"
    RELEASE = "`release`"
    RESET = "`reset`"


_M, _T = Mode, Trigger
_WHILE_DRIVEN = {_T.FAULT: _M.BRAKING, _T.ABORT: _M.BRAKING, _T.TAKE_CONTROL: _M.MANUAL}

# A trigger that a mode does not list leaves it as it is. A mode with none ends the run.
TRANSITIONS: dict[Mode, dict[Trigger, Mode]] = {
    _M.STARTING: {_T.DONE: _M.ARMING, _T.FAULT: _M.CANCELLED, _T.ABORT: _M.CANCELLED},
    _M.CANCELLED: {},
    _M.ARMING: {_T.DONE: _M.RUNNING, _T.FAULT: _M.IDLING, _T.ABORT: _M.IDLING},
    _M.RUNNING: {_T.DONE: _M.BRAKING, **_WHILE_DRIVEN, _T.WHEEL_LOST: _M.RUNNING},
    _M.MANUAL: {**_WHILE_DRIVEN, _T.WHEEL_LOST: _M.MANUAL, _T.RESUME: _M.RUNNING},
    _M.BRAKING: {
        _T.DONE: _M.SPINNING_DOWN,
        _T.NEEDS_OPERATOR: _M.AWAITING_RELEASE,
        _T.IDLE_NOW: _M.IDLING,
    },
    _M.AWAITING_RELEASE: {
        **dict.fromkeys((_T.DONE, _T.RELEASE, _T.FAULT), _M.SPINNING_DOWN),
        _T.IDLE_NOW: _M.IDLING,
    },
    _M.SPINNING_DOWN: {_T.DONE: _M.IDLING, _T.IDLE_NOW: _M.IDLING},
    _M.IDLING: {_T.DONE: _M.FINISHED, _T.NEEDS_OPERATOR: _M.AWAITING_RESET},
    _M.AWAITING_RESET: {_T.DONE: _M.FINISHED, _T.ABORT: _M.FINISHED, _T.RESET: _M.STARTING},
    _M.FINISHED: {},
}

BEFORE_ARMING = (_M.STARTING, _M.CANCELLED)
ARMED = (_M.ARMING, _M.RUNNING, _M.MANUAL)
STOPPING = (_M.BRAKING, _M.AWAITING_RELEASE, _M.SPINNING_DOWN, _M.IDLING)


def published(mode: Mode, *, faulted: bool) -> int:
    """The telemetry's `mode`. A fault after arming has begun shows until it is reset."""
    if faulted and mode not in BEFORE_ARMING:
        return outcome.FAULTED
    if mode in ARMED:
        return outcome.ARMED
    return outcome.STOPPING if mode in STOPPING else outcome.DISARMED
