"""The device end of a link: a pty, as a serial line or as an slcan adapter with its bus."""

from __future__ import annotations

import contextlib
import os
import termios
import tty
from pathlib import Path

from firmware_iface import slcan
from hil.config.bench import CanSpec, SerialSpec
from hil.ports import CanFrame

_MOST_BYTES = 65536


class Pty:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.plug_in()

    def plug_in(self) -> None:
        # The host's end stays open here too, so that hosts can come and go with no hang-up.
        self.fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        os.set_blocking(self.fd, False)
        # Through a link, so that an old bench file never names a pty that is now a terminal.
        self.path.symlink_to(os.ttyname(self._host_fd))
        self.plugged_in = True

    def read(self) -> bytes:
        """Until there is no more: one read may leave bytes that the kernel is still moving."""
        data = b""
        with contextlib.suppress(BlockingIOError):
            while len(data) < _MOST_BYTES and (more := os.read(self.fd, _MOST_BYTES)):
                data += more
        return data

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # with no host reading, bytes are lost
            os.write(self.fd, data)

    def host_speed(self) -> int:
        return int(termios.tcgetattr(self._host_fd)[5])

    def close(self) -> None:
        """The host sees a hang-up."""
        if self.plugged_in:
            self.plugged_in = False
            self.path.unlink()
            os.close(self.fd)
            os.close(self._host_fd)


class SerialLine:
    """At the wrong baud rate, each end hears only noise."""

    def __init__(self, spec: SerialSpec, path: Path) -> None:
        self.pty = Pty(path)
        self.host_spec = SerialSpec(str(path), spec.baud)
        self._speed: int | None = getattr(termios, f"B{spec.baud}", None)

    def _as_heard(self, data: bytes) -> bytes:
        if self._speed in (None, self.pty.host_speed()):
            return data
        return bytes(byte | 0x78 for byte in data)

    def receive(self) -> list[bytes]:
        return [self._as_heard(data)] if (data := self.pty.read()) else []

    def plug_in(self) -> None:
        self.pty.plug_in()

    def encode(self, data: bytes) -> bytes:
        return data

    def write(self, data: bytes) -> None:
        self.pty.write(self._as_heard(data))


class CanLine:
    """Frames pass only while the host has the channel open, at the bus's bitrates."""

    def __init__(self, spec: CanSpec, path: Path) -> None:
        self.pty = Pty(path)
        bitrate = min(
            slcan.BITRATES, key=lambda known: (known < spec.bitrate, abs(known - spec.bitrate))
        )
        data_bitrate = bitrate if spec.data_bitrate else None
        self._right_data_setting = b""
        if spec.data_bitrate and spec.data_bitrate > spec.bitrate:
            data_bitrate = 2_000_000 if spec.data_bitrate <= 2_000_000 else 5_000_000
            self._right_data_setting = slcan.DATA_BITRATES[data_bitrate]
        self.host_spec = CanSpec("slcan", str(path), bitrate, {"sleep_after_open": 0}, data_bitrate)
        self._right_setting = b"S%d" % slcan.BITRATES.index(bitrate)
        self.bus_off = False
        self._power_up()

    def _power_up(self) -> None:
        self._open, self._in_step = False, True
        self._data_in_step = False
        self._lines = slcan.Lines()

    def plug_in(self) -> None:
        self.pty.plug_in()
        self._power_up()

    def receive(self) -> list[CanFrame]:
        frames = []
        for line in self._lines.feed(self.pty.read()):
            if (frame := slcan.decode(line)) and self._open and not self.bus_off:
                if self._in_step and (self._data_in_step or line[:1] not in b"bB"):
                    frames.append(CanFrame(*frame))
            else:
                self.pty.write(slcan.OK if self._execute(line) else slcan.REFUSED)
        return frames

    def _execute(self, line: bytes) -> bool:
        if line in (b"O", b"C"):
            self._open = line == b"O"
        elif line.startswith(b"S"):
            self._in_step = line == self._right_setting
        elif line.startswith(b"Y"):
            self._data_in_step = line == self._right_data_setting
        return line[:1] in b"OCSY"

    def encode(self, frame: CanFrame) -> bytes:
        fields = slcan.Frame(frame.can_id, frame.data, frame.extended, frame.remote, frame.fd)
        return slcan.encode(fields, switched=bool(self._right_data_setting))

    def write(self, data: bytes) -> None:
        if self._open and self._in_step and (self._data_in_step or data[:1] not in b"bB"):
            self.pty.write(data)
