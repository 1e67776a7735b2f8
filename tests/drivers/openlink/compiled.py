"""Building the C code, and talking to board.c."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hil.bundled.drivers.openlink_line import Codec

import firmware_iface
from hil.ports import CanFrame

HERE = Path(__file__).parent
FIRMWARE = Path(firmware_iface.__file__).parent / "c"
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITIZED = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Nothing in the library allocates, and the leak checker cannot run in many containers.
ENVIRONMENT = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}


def build(compiler, output, *arguments):
    if not shutil.which(compiler):
        give_up = pytest.fail if os.environ.get("HIL_REQUIRE_COMPILER") else pytest.skip
        give_up(f"{compiler} is not installed, so openlink's C code is not tested")
    command = [compiler, *STRICT, *SANITIZED, f"-I{FIRMWARE}", f"-I{HERE}", "-o", output]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return output


def run(command, lines):
    text = "".join(f"{line}\n" for line in lines)
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, env=ENVIRONMENT, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def arrival(item, now_us):
    if isinstance(item, CanFrame):
        return f"c {now_us} {item.can_id} {item.data.hex()}"
    return f"b {now_us} {item.hex()}"


def outputs(lines):
    """What it sent, and its calls of `drive` as (node, mode, value)."""
    sent, driven = [], []
    for verb, *words in map(str.split, lines):
        if verb == "s":
            sent.append(bytes.fromhex(words[0]))
        elif verb == "c":
            sent.append(CanFrame(int(words[0]), bytes.fromhex(words[1])))
        elif verb == "d":
            driven.append((int(words[0]), int(words[1]), float(words[2])))
    return sent, driven


class Board:
    def __init__(self, stack, program, kind, pty_fd=None):
        fds = [] if pty_fd is None else [pty_fd]
        self.codec, pipe = Codec(kind), subprocess.PIPE
        self._process = stack.enter_context(
            subprocess.Popen(
                [program, kind, *map(str, fds)],
                stdin=pipe,
                stdout=pipe,
                text=True,
                pass_fds=fds,
                env=ENVIRONMENT,
            )
        )
        assert self.do() == ([], [(1, 0, 0.0), (2, 0, 0.0)])  # each wheel starts by coasting

    def do(self, *lines):
        print(*lines, ". 0", sep="\n", file=self._process.stdin, flush=True)
        answer = []
        while (line := self._process.stdout.readline()) != ".\n":
            assert line, "the board has crashed"
            answer.append(line)
        return outputs(answer)

    def hear(self, message, now_us=0):
        """Returns the calls of `drive`."""
        return self.do(*(arrival(item, now_us) for item in self.codec.encode(message)))[1]

    def status(self, node=1, speed=0.0, fault=0):
        """Has a wheel report, and returns its state and token."""
        sent, _ = self.do(f"w 0 {node} {speed} {fault}")
        (message,) = [message for item in sent for message in self.codec.decode(item)]
        return message.values[2], message.values[4]
