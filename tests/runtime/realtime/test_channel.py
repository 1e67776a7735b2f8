import mmap
import socket

import pytest

from hil.jit import new
from hil.runtime.realtime import truth_link
from hil.runtime.realtime.channel import Channel
from hil.state import Truth
from tests.support import FakeClock


def test_a_channel_takes_more_than_its_socket_holds_without_waiting():
    near, far = map(Channel, socket.socketpair())
    items = [bytes([number]) * 300_000 for number in range(5)]
    for item in items:
        near.send(item)
    for _ in range(100):
        far.pump()
        near.pump()
    assert list(far.inbox) == items
    near.close()
    far.send("into the void")
    assert far.hung_up
    far.close()


def test_the_truth_is_brought_up_to_the_clock_and_a_torn_one_ignored():
    memory, truth, clock = mmap.mmap(-1, truth_link.SIZE), new(Truth), FakeClock(10.002)
    truth.attitude[3], truth.rate_rad_s[2] = 1, 1
    link = truth_link.TruthLink(memory, clock)
    truth_link.post(memory, truth, 10.0)
    assert link.now_s() == clock()
    assert link.truth.attitude == pytest.approx([0, 0, 0.001, 1], abs=1e-6)
    memory[30] ^= 0xFF
    assert link.now_s() == clock()
    assert link.truth.attitude == pytest.approx([0, 0, 0.001, 1], abs=1e-6)
