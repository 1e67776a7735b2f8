"""Running a lab's own control law, which may raise, hang or return nonsense."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hil.config.setup import Setup
from hil.errors import BadKeyError, FaultError
from hil.jit import cell, cells
from hil.law import Law, Tick
from hil.log import logger, trace
from hil.safety.vehicle import Activity, Vehicle
from hil.software.importing import import_class, last_words

REAL_TIME_PATIENCE_S = 0.1  # well inside the supervisor's, so that the stop is a controlled one
LOCKSTEP_PATIENCE_S = 3.0  # a busy machine must not change a simulation's result


class _Overdue(BaseException):
    """Not an Exception, so that a law's own handlers let it through."""


def make_law(setup: Setup) -> Law | None:
    """Raises InputError."""
    if (spec := setup.scenario.law) is None:
        return None
    name = spec.source.rpartition(":")[2]
    try:
        law: Law = import_class(spec.source, setup.software_folder)(**spec.options)
    except (Exception, SystemExit) as error:
        cause = f"cannot make {spec.source}: {last_words(error)}"
    else:
        if callable(getattr(law, "torque_nm", None)):
            return law
        cause = f"{name} has no method torque_nm(self, tick)"
    raise BadKeyError("law.source", cause).in_file(setup.scenario_source.path)


def _raise_overdue(*_: object) -> None:
    raise _Overdue


class LawRunner:
    """A `[law]`, as flight software that runs in this process."""

    def __init__(self, vehicle: Vehicle, patience_s: float) -> None:
        setup, core = vehicle.setup, vehicle.core
        self._vehicle, self._setup, self._patience_s = vehicle, setup, patience_s
        self._law: Law | None = None
        state, reference = core.state, core.reference
        self._dt_s, self._step = cell(state, "dt_s"), cell(core, "step")
        speeds = state.wheel_speed_rad_s[: len(setup.bench.wheels)]
        arrays = (state.attitude, state.rate_rad_s, state.momentum_nms, speeds)
        arrays += (reference.attitude, reference.rate_rad_s, reference.accel_rad_s2)  # type: ignore[assignment]
        self._views: list[Any] = [cells(array) for array in arrays]
        self._torque_nm = cells(core.wanted_nm)
        self._timed = False

    def start(self) -> Activity[None]:
        self._law = make_law(self._setup)
        yield from ()

    def stop(self) -> Activity[None]:
        yield from ()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Outside this, and off the main thread, a law that hangs is not interrupted."""
        main = threading.current_thread() is threading.main_thread()
        if not (main and hasattr(signal, "setitimer")):
            yield
            return
        before, self._timed = signal.signal(signal.SIGALRM, _raise_overdue), True
        try:
            yield
        finally:
            signal.signal(signal.SIGALRM, before)
            self._timed = False

    def step(self) -> None:
        assert self._law
        t_s = self._vehicle.now_s - self._vehicle.armed_s
        values: list[Any] = [tuple(view) for view in self._views]
        inertia = self._setup.bench.body.inertia_kg_m2
        tick = Tick(t_s, self._dt_s[0], self._step[0], *values, inertia)  # type: ignore[call-arg]
        try:
            answer = self._call(self._law, tick)
        except _Overdue:
            raise FaultError("law", f"hung for {self._patience_s:g} s") from None
        except (Exception, SystemExit) as error:
            logger.info("the control law raised %s", trace(error))
            raise FaultError("law", f"raised {last_words(error)}") from None
        try:
            x, y, z = map(float, answer)
        except (TypeError, ValueError, OverflowError):
            x = y = z = math.nan
        if not math.isfinite(x * x + y * y + z * z):
            raise FaultError("law", f"returned {answer!r:.80}, not three finite numbers")
        self._torque_nm[0], self._torque_nm[1], self._torque_nm[2] = x, y, z

    def _call(self, law: Law, tick: Tick) -> Any:
        if not self._timed:
            return law.torque_nm(tick)
        signal.setitimer(signal.ITIMER_REAL, self._patience_s)
        try:
            return law.torque_nm(tick)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
