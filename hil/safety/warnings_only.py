"""Fault response for software that handles failing devices itself, in simulation."""

from __future__ import annotations

from hil.errors import FaultError
from hil.safety.detection import findings as found
from hil.safety.response import FaultResponse, Response
from hil.safety.vehicle import Vehicle
from hil.state import DRIVE, IDLE

_STILL_FAULTS = ("body", "loop")  # no device's, so nothing for the software to handle


class WarningsOnly(FaultResponse):
    """The harness's own estimate still does without bad sensors, as the guard relies on it."""

    def __init__(self, vehicle: Vehicle) -> None:
        super().__init__(vehicle)
        self._warned: set[str] = set()

    def _warn(self, response: Response) -> Response:
        if self._vehicle.order not in (DRIVE, IDLE):
            return response
        for error in response.faults:
            if error.source not in (*_STILL_FAULTS, *self._warned):
                self._warned.add(error.source)
                self._vehicle.tell("warning", f"{error}; left to the software", error.source)
        return Response([error for error in response.faults if error.source in _STILL_FAULTS])

    def assess(self) -> Response:
        return self._warn(super().assess())

    def assess_auxiliary(self) -> Response:
        return self._warn(super().assess_auxiliary())

    def driver_failed(self, device: int | None, error: FaultError) -> Response:
        return self._warn(super().driver_failed(device, error))

    def _fail_wheels(
        self, failing: dict[int, tuple[int, FaultError]], may_carry_on: bool
    ) -> Response:
        return Response([error for _, error in failing.values()])

    def require_known_end(self) -> None:
        """The truth shows the final error."""

    def before_stop(self) -> None:
        codes = self._vehicle.core.monitor.findings.code[: len(self._vehicle.bench.wheels)]
        if failing := [wheel for wheel, code in enumerate(codes) if code >= found.SILENT]:
            self._vehicle.lose_wheels(failing)
