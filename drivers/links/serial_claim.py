"""Keeping other programs off a serial port, and naming those that are on it.

pyserial's `exclusive` is an advisory lock. The terminal's own flag, TIOCEXCL, makes every open fail
but root's. It outlasts a killed process for as long as anyone else holds the port, as an emulator
does, and would then shut out the supervisor and the next run. So a child waits to clear it.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import serial

if sys.platform != "win32":  # where a port opens only once in any case
    import fcntl
    import termios

_PROCESSES = Path("/proc")
# Its input ends when we die, and its output is the port. Python is slow to start, so a shell waits.
_WAIT_THEN_CLEAR = 'read -r _; exec "$0" -I -S -c "import fcntl; fcntl.ioctl(1, $1)"'
_CONTROL_FLAGS = 2  # in the terminal's attributes
_children: set[int] = set()


def open_port(port: str, until: contextlib.ExitStack) -> int:
    fd = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    until.callback(os.close, fd)
    return fd


def prepare_for_a_kill(port: str, until: contextlib.ExitStack) -> None:
    """If this process is killed, the port can be opened again, and DTR stays up.

    An Arduino is reset when DTR rises, and would be too long in its bootloader to tell the
    supervisor that its wheels are idle.
    """
    if sys.platform == "win32":
        return
    fd = open_port(port, until)  # of its own, so that the child does not share our lock
    if not os.isatty(fd):
        return
    command = ["/bin/sh", "-c", _WAIT_THEN_CLEAR, sys.executable, str(termios.TIOCNXCL)]
    child = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=fd, stderr=subprocess.DEVNULL, start_new_session=True
    )
    _children.add(child.pid)
    until.callback(_children.discard, child.pid)
    until.enter_context(child)
    until.callback(child.kill)
    until.callback(_release, fd, _set_hang_up(fd, on_close=False))


def _set_hang_up(fd: int, *, on_close: bool) -> bool:
    """Returns what it was."""
    try:
        attributes = termios.tcgetattr(fd)
        flags = attributes[_CONTROL_FLAGS]
        attributes[_CONTROL_FLAGS] = flags | termios.HUPCL if on_close else flags & ~termios.HUPCL
        termios.tcsetattr(fd, termios.TCSANOW, attributes)
    except termios.error as error:
        raise OSError(*error.args) from None
    return bool(flags & termios.HUPCL)


def _release(fd: int, hang_up: bool) -> None:
    with contextlib.suppress(OSError):  # an unplugged port has no settings left
        fcntl.ioctl(fd, termios.TIOCNXCL)
        _set_hang_up(fd, on_close=hang_up)


def exclude_others(port: serial.Serial) -> None:
    """Call `prepare_for_a_kill` first, which also ends the exclusion."""
    if sys.platform != "win32" and type(port) is serial.Serial:  # not one of pyserial's URLs
        fcntl.ioctl(port.fileno(), termios.TIOCEXCL)


def other_holders(port: str) -> list[str]:
    """Each process's name and id. Only Linux shows them, and only root sees other users'."""
    device, holders = os.path.realpath(port), []
    for process in _PROCESSES.glob("[0-9]*"):
        pid = int(process.name)
        with contextlib.suppress(OSError):  # it has ended, or is not ours to see
            if pid != os.getpid() and pid not in _children and _holds(process, device):
                holders.append(f"{(process / 'comm').read_text().strip()} (process {pid})")
    return holders


def _holds(process: Path, device: str) -> bool:
    """Whoever has a pty's far end is the device, and not a rival for it."""
    far_end = f"tty-index:\t{device.removeprefix('/dev/pts/')}\n"
    held = False
    for fd in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # it was closed meanwhile
            target = os.readlink(fd)
            if target.endswith("/ptmx") and far_end in (process / "fdinfo" / fd.name).read_text():
                return False
            held |= target == device
    return held
