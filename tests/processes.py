"""The `hil` command as a process of its own."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_for(condition, patience_s=60):
    until_s = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < until_s, "waited in vain"
        time.sleep(0.01)
    return value


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


class Command(subprocess.Popen):
    def __init__(self, arguments, folder, log, path="", **options):
        self.log, self.known_children = log, {}
        with log.open("wb") as file:
            super().__init__(
                [sys.executable, *map(str, arguments)],
                cwd=folder,
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(map(str, filter(None, [ROOT, path]))),
                    "PYTHONUNBUFFERED": "1",
                },
                **{"stdout": file, "stderr": file, "stdin": subprocess.DEVNULL, **options},
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait_to_say(self, words):
        wait_for(lambda: words in self.output or self.poll() is not None)
        assert words in self.output, self.output

    def children(self):
        """The process id for each role."""
        for pid in Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split():
            module = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[4]
            role = module.removesuffix(".process").rpartition(".")[2]
            self.known_children[role] = int(pid)
        return self.known_children


class Commands:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def python(self, *arguments, **options):
        log = self.folder / f"command{len(self._started)}.log"
        self._started.append(Command(arguments, self.folder, log, **options))
        return self._started[-1]

    def hil(self, *arguments, **options):
        return self.python("-m", "hil", *arguments, **options)

    def run(self, *arguments, endpoint=None, **options):
        """Into the folder `out`, on a port of its own, and with no plots in its report."""
        ours = ["--out", "out", "--telemetry", endpoint or free_endpoint()]
        return self.python("-m", "tests.plotless", "run", *ours, *arguments, **options)

    def emulate(self, scenario):
        emulator = self.hil("emulate", scenario, "--write-bench", "served.toml")
        emulator.wait_to_say("Serving")
        return emulator

    def end_all(self):
        for command in self._started:
            command.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                command.wait(10)
            command.kill()
            command.wait()
            for pid in filter(is_running, command.known_children.values()):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
