"""A serial port that another program wants too. Root may open any port, so each asks as a user."""

import contextlib
import errno
import os
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from hil.bundled.drivers.links.can_link import PythonCanLink
from hil.bundled.drivers.links.serial_link import PySerialLink, cannot_open

from hil.config.bench import CanSpec, SerialSpec
from hil.errors import DeviceError
from tests.processes import wait_for
from tests.support import FakeClock

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and Linux's ptys")

NOBODY = 65534
OWNER = """
import sys
from tests.drivers.test_serial_claim import open_link
link = open_link(*sys.argv[1:])
print("open", flush=True)
input()
"""


def open_link(kind, port):
    if kind == "serial":
        return PySerialLink(SerialSpec(port, 115200), FakeClock())
    return PythonCanLink(CanSpec(kind, port, 500_000, {"sleep_after_open": 0}), FakeClock())


@pytest.fixture(params=["serial", "slcan"])
def kind(request):
    return request.param


@pytest.fixture
def port(far_end):
    """Its far end keeps it open, as the emulator does. It drops DTR on closing, as real ones do."""
    os.chmod(far_end.port, 0o666)
    attributes = termios.tcgetattr(far_end.fd)
    attributes[2] |= termios.HUPCL
    termios.tcsetattr(far_end.fd, termios.TCSANOW, attributes)
    return far_end.port


def drops_dtr(far_end):
    return bool(termios.tcgetattr(far_end.fd)[2] & termios.HUPCL)


def a_user_can_open(port):
    user = NOBODY if os.geteuid() == 0 else None
    command = ["/bin/sh", "-c", ': < "$0"', port]
    done = subprocess.run(command, user=user, capture_output=True, env={"LC_ALL": "C"})
    assert done.returncode == 0 or b"busy" in done.stderr, done.stderr
    return done.returncode == 0


def start(stack, command, **more):
    process = stack.enter_context(subprocess.Popen(command, **more))
    stack.callback(process.kill)
    return process


def test_other_programs_are_kept_out_until_it_is_closed(kind, port, far_end):
    with contextlib.closing(open_link(kind, port)):
        assert not a_user_can_open(port)
        with pytest.raises(DeviceError, match="another program has it open"):
            open_link(kind, port)
        assert not a_user_can_open(port)
    assert a_user_can_open(port)
    assert drops_dtr(far_end)


def test_after_a_kill_a_user_can_open_it_and_the_board_is_not_reset(stack, kind, port, far_end):
    command, pipe = [sys.executable, "-c", OWNER, kind, port], subprocess.PIPE
    owner = start(stack, command, stdin=pipe, stdout=pipe, cwd=Path(__file__).parents[2])
    assert owner.stdout.readline() == b"open\n"
    assert not a_user_can_open(port)
    with pytest.raises(DeviceError, match=rf"another program has it open: .*process {owner.pid}\)"):
        open_link(kind, port)
    owner.kill()
    owner.wait()
    wait_for(lambda: a_user_can_open(port))
    assert not drops_dtr(far_end)
    open_link(kind, port).close()


def test_a_program_that_had_it_open_first_is_named_through_any_name(stack, kind, port, tmp_path):
    (alias := tmp_path / "by-id").symlink_to(port)
    fd = os.open(port, os.O_RDONLY | os.O_NOCTTY)
    stack.callback(os.close, fd)
    rival = start(stack, ["sleep", "60"], stdin=fd)
    link = stack.enter_context(contextlib.closing(open_link(kind, str(alias))))
    (problem,) = link.describe().problems
    assert f"is also open in sleep (process {rival.pid}), " in problem
    rival.kill()
    rival.wait()
    assert link.describe().problems == ()


def test_an_emulator_that_holds_both_ends_is_no_rival(stack, port, far_end):
    fd = os.open(port, os.O_RDONLY | os.O_NOCTTY)
    stack.callback(os.close, fd)
    start(stack, ["sleep", "60"], stdin=fd, stdout=far_end.fd)
    link = stack.enter_context(contextlib.closing(open_link("serial", port)))
    assert link.describe().problems == ()


def test_a_holder_that_cannot_be_seen_gets_the_command_that_shows_it(port):
    assert f"`sudo fuser -v {port}`" in str(cannot_open(port, OSError(errno.EBUSY, "busy")))
