"""The link to hosted software: lines of JSON to and from its process, over a local socket."""

from __future__ import annotations

import contextlib
import json
import math
import os
import secrets
import select
import socket
import sys
import time
from collections.abc import Callable

import msgspec

from hil.config.setup import Setup
from hil.errors import AbortError
from hil.log import logger
from hil.scratch import scratch_folder
from hil.software import address
from hil.software.hosts import serve
from hil.software.inputs import period_s_of
from hil.software.interface import VERSION
from hil.software.link import Heard
from hil.software.program import Program
from hil.software.waiting import Waiter

START_TIMEOUT_S = 20.0
LOCKSTEP_TIMEOUT_S = 5.0  # a busy machine must not change a simulation's result
REAL_TIME_TIMEOUT_S = 0.5  # or the software's period, if that is longer
_EXIT_WAIT_S = 0.2  # from the end of its connection to that of its process
_STOP_WAIT_S = 5.0
_LOOK_S = 0.02
_LONGEST_LINE = 1 << 16
_MOST_CALLERS = 8
_FLOOD = "printed a flood of output"


class ProcessLink:
    def __init__(self, setup: Setup, *, realtime: bool, debugging: bool = False) -> None:
        """While `debugging` it has no timeouts, and the software has the terminal."""
        assert setup.scenario.software
        self._spec, self._folder = setup.scenario.software, setup.software_folder
        self.waits, self._debugging = not realtime, debugging
        self.interruption: Callable[[], str] = str  # names a signal that should end a wait
        self.meanwhile: Callable[[], object] = str  # work to do while the software does its own
        usual_s = max(REAL_TIME_TIMEOUT_S, period_s_of(setup)) if realtime else LOCKSTEP_TIMEOUT_S
        self._step_timeout_s = self._spec.step_timeout_s or usual_s
        self._start_timeout_s = self._spec.start_timeout_s or START_TIMEOUT_S
        self._stack = contextlib.ExitStack()
        self._program: Program | None = None

    def open(self, config: bytes) -> None:
        self.close()
        self._token, self._unsent = secrets.token_hex(16), bytearray(config + b"\n")
        self._callers: dict[socket.socket, bytearray] = {}  # that have yet to give the token
        self._socket: socket.socket | None = None
        self._received, self._closed_s = bytearray(), math.inf
        self._starting, self._first, self._stopping = True, True, False
        try:
            listener, where = address.listen(for_host=not self._spec.command)
            self._listener = self._stack.enter_context(listener)
            self._listener.setblocking(False)
            self._program = self._launch(where)
        except OSError as error:
            raise AbortError(f"software: cannot be started: {error}") from None
        self._stack.callback(self._program.close)
        self._allow(self._start_timeout_s)

    def _launch(self, where: str) -> Program:
        spec, environment = self._spec, {"HIL_ADDRESS": where, "HIL_TOKEN": self._token}
        if not (command := spec.command):
            folder = str(self._stack.enter_context(scratch_folder())) if spec.fmu else ""
            source = getattr(spec, spec.kind).replace("\\", "/")
            names = msgspec.json.encode(spec.names).decode()
            command = (sys.executable, "-P", "-m", serve.__name__, spec.kind, source, names, folder)
            paths = [*map(os.path.abspath, sys.path), str(self._folder.absolute())]
            environment |= {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
            if self._debugging and not spec.python and os.isatty(0):
                environment["HIL_WAIT_FOR_DEBUGGER"] = "1"
        return Program(
            command, self._folder, environment, realtime=not self.waits, on_terminal=self._debugging
        )

    def _allow(self, timeout_s: float) -> None:
        self._timeout_s = math.inf if self._debugging else timeout_s
        self._left_s, self._looked_s = self._timeout_s, time.monotonic()

    def send(self, inputs: bytes) -> None:
        # A command does not say when it has taken in the config, so its start counts here.
        slow = self._first and self._spec.command
        self._allow(max(self._step_timeout_s, self._start_timeout_s if slow else 0.0))
        self._unsent += inputs + b"\n"
        self._first = False
        self._write()
        self.meanwhile()

    def hang_up(self) -> None:
        self._stopping = True
        self._allow(_STOP_WAIT_S)
        if self._socket:
            with contextlib.suppress(OSError):  # it has gone already, which `receive` will find
                self._socket.shutdown(socket.SHUT_WR)

    def receive(self) -> Heard | None:
        """Raises AbortError if a wait is interrupted."""
        while True:
            self._transfer(_LOOK_S if self.waits else 0.0)
            if (heard := self._next() or self._trouble()) or not self.waits:
                return heard
            if name := self.interruption():
                raise AbortError(f"interrupted by {name}")

    def _write(self) -> None:
        assert self._socket
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # it has gone, which reading will find
            self._unsent.clear()

    def _transfer(self, wait_s: float) -> None:
        if (ours := self._socket) is None:
            self._greet(wait_s)
        elif self._closed_s < math.inf:
            time.sleep(wait_s / 20)
        else:
            if self._unsent and self._greeted:
                self._write()
                wait_s /= 20
            if self._waiter.is_readable(wait_s) and not _read_into(self._received, ours):
                self._closed_s = time.monotonic()

    def _greet(self, wait_s: float) -> None:
        """Anything on this computer can connect, so callers without the token are dropped."""
        for caller in select.select([self._listener, *self._callers], [], [], wait_s)[0]:
            if caller is self._listener:
                with contextlib.suppress(OSError):  # it has hung up again
                    caller = self._stack.enter_context(self._listener.accept()[0])
                    caller.setblocking(False)
                    self._callers[caller] = bytearray()
                continue
            said = self._callers[caller]
            if _read_into(said, caller) and b"\n" not in said and len(said) < _LONGEST_LINE:
                continue
            del self._callers[caller]
            if self._token.encode() in said.partition(b"\n")[0]:
                address.send_at_once(caller)
                self._socket, self._received, self._greeted = caller, said, False
                self._waiter = Waiter(caller)
                self._listener.close()
                return
            logger.warning("a caller without the token said %r", bytes(said[:200]))
            caller.close()
        while len(self._callers) > _MOST_CALLERS:
            del self._callers[oldest := next(iter(self._callers))]
            oldest.close()

    def _next(self) -> Heard | None:
        assert self._program
        if (end := self._received.find(b"\n", 0, _LONGEST_LINE)) < 0:
            return None
        line = bytes(self._received[:end]).rstrip()
        del self._received[: end + 1]
        if not self._greeted:
            self._greeted = True
            if problem := _greeting_problem(line):
                return self._failure(problem)
            self._write()
            if not self._spec.command:
                return self._next()
        elif line.startswith(serve.FAILED) and not self._spec.command:
            failure = msgspec.convert(json.loads(line[1:]), serve.Failure)
            logger.info("the software's host says: %s", failure.detail or failure.cause)
            return self._failure(failure.cause.encode(errors="replace").decode(), failure.key)
        elif self._stopping:
            return self._failure("sent a line that nothing had asked for")
        elif not self._starting:
            return Heard(line) if self._program.allow_more() else self._failure(_FLOOD)
        self._starting = False
        return Heard()

    def _trouble(self) -> Heard | None:
        assert self._program
        # A pause of the whole machine, or of this process, is not the software's silence.
        now_s, most_s = time.monotonic(), 0.25
        self._left_s, self._looked_s = self._left_s - min(now_s - self._looked_s, most_s), now_s
        if self._program.floods():
            return self._failure(_FLOOD)
        if len(self._received) >= _LONGEST_LINE:
            return self._failure(f"sent a flood of output, with a line over {_LONGEST_LINE} bytes,")
        status, theirs = self._program.status, bool(self._spec.command)
        if status is not None and not (self._socket and _has_more(self._socket)):
            # A lab's program may leave as it likes once the socket is closed, but not crash.
            clean = self._stopping and (status == 0 or (theirs and status > 0))
            return Heard() if clean else self._failure(self._program.fate())
        if now_s > self._closed_s + _EXIT_WAIT_S and not self._stopping:
            return self._failure("closed the connection")
        if self._left_s > 0:
            return None
        if self._stopping and theirs:
            logger.warning("the software did not exit when its connection was closed")
            return Heard()
        doing = "hung" if self._socket else "did not connect to HIL_ADDRESS and send HIL_TOKEN"
        return self._failure(f"{doing} for {self._timeout_s:g} s")

    def _failure(self, cause: str, key: str | None = None) -> Heard:
        return Heard(failure=cause, printed=self.kill(), key=key)

    def kill(self) -> str:
        if self._program is None:
            return ""
        self._program.kill()
        return self._program.last_printed()

    def close(self) -> None:
        self._program = None
        self._stack.close()


def link_for(setup: Setup, *, realtime: bool, debugging: bool = False) -> ProcessLink | None:
    hosted = setup.scenario.hosted
    return ProcessLink(setup, realtime=realtime, debugging=debugging) if hosted else None


def _read_into(data: bytearray, source: socket.socket) -> bool:
    """Returns whether the other end is still there."""
    try:
        data += (more := source.recv(_LONGEST_LINE))
    except BlockingIOError:
        return True
    except OSError:
        return False
    return bool(more)


def _has_more(source: socket.socket) -> bool:
    try:
        return bool(source.recv(1, socket.MSG_PEEK))
    except OSError:
        return False


def _greeting_problem(line: bytes) -> str:
    try:
        version = json.loads(line)["interface"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return 'sent a first line that is not {"token": ..., "interface": 1}'
    if version not in range(1, VERSION + 1):
        return f"asked for interface {version!r:.20}, but this version has {VERSION},"
    return ""
