"""The device end of a link on a real serial port or CAN interface."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from msgspec import structs

from hil.config.bench import CanSpec, LinkSpec, SerialSpec
from hil.errors import DeviceError
from hil.log import logger
from hil.ports import Clock

from ..links.can_link import PythonCanLink
from ..links.serial_link import PySerialLink
from ..links.slcan_adapter import NotTakenError


class RealLine:
    """What the host does not take is lost, as its board may be off. Raises DeviceError."""

    plugged_in = True

    def __init__(self, name: str, spec: LinkSpec, nowhere: Path, clock: Clock) -> None:
        """The host's end is not known, so `host_spec` names `nowhere`, and never a rig's port."""
        self._name, self._logged = name, False
        self._link: PySerialLink | PythonCanLink
        self._arrivals: Any
        self._send: Callable[[Any], None]
        self.host_spec: LinkSpec
        self.fd: int | None = None  # not every CAN interface has one
        with self._naming():
            if isinstance(spec, CanSpec):
                self._link = bus = PythonCanLink(spec, clock)
                self._arrivals, self._send = bus.listen_to_all(), bus.send
                apart = structs.replace(spec, interface="slcan", channel=str(nowhere), options={})
                self.host_spec = spec if spec.interface == "socketcan" else apart  # it is shared
            else:
                assert isinstance(spec, SerialSpec)
                self._link = port = PySerialLink(spec, clock)
                self._arrivals, self._send = port.listen(), port.send_or_lose
                self.fd, self.host_spec = port.fileno(), SerialSpec(str(nowhere), spec.baud)

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except NotTakenError as error:
            if not self._logged:
                self._logged = True
                logger.info("frames on %s are lost until a node takes them: %s", self._name, error)
        except DeviceError as error:
            raise DeviceError(f"--link {self._name}: {error}") from None

    def receive(self) -> list[Any]:
        with self._naming():
            self._link.pump()
        items = [item for _, item in self._arrivals]
        self._arrivals.clear()
        return items

    def encode(self, item: Any) -> Any:
        return item

    def write(self, item: Any) -> None:
        with self._naming():
            self._send(item)

    def close(self) -> None:
        self._link.close()
