"""The `hil` command's process. It imports nothing slow until it can answer Ctrl-C."""

import os
import signal
import sys

_ABORTED = 3  # as `AbortError` has it, which is not imported yet
_REPEAT_S = 1.0


def _spare_bytecode() -> None:
    """Under `ulimit -f`, Python saves truncated .pyc files, which break every later start."""
    if sys.platform != "win32":
        import resource

        if resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY:
            sys.dont_write_bytecode = True
            os.environ["PYTHONDONTWRITEBYTECODE"] = "1"


class _Interrupt(KeyboardInterrupt):
    """If a plain one passes through `exec`, as in a dataclass, Python exits by the signal."""


class _CtrlC:
    """Importers, finalizers and the compiler's callbacks may swallow or disguise the exception."""

    heard = False

    def interrupt(self, *_: object) -> None:
        import threading

        self.heard = True
        again = threading.Timer(_REPEAT_S, os.kill, (os.getpid(), signal.SIGINT))
        again.daemon = True
        again.start()
        raise _Interrupt

    def unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        if not self.heard:
            sys.__unraisablehook__(lost)


def main() -> None:
    ctrl_c = _CtrlC()
    try:
        try:
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                signal.signal(signal.SIGINT, ctrl_c.interrupt)
            sys.unraisablehook = ctrl_c.unraisable
            _spare_bytecode()
            from hil.cli import app

            app.main()
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the status is settled
    except (KeyboardInterrupt, Exception) as error:
        if not (ctrl_c.heard or isinstance(error, KeyboardInterrupt)):
            raise
        print("error: interrupted by SIGINT", file=sys.stderr)
        sys.exit(_ABORTED)


if __name__ == "__main__":
    main()
