import random

import pytest
import sliplib

from firmware_iface import sagitta, slip
from firmware_iface.sagitta import Packet

SOLUTION = bytes.fromhex(
    "c021841800dbdc00000080841e0000000000cdcc4c3f00000000000000009a99193f0000003fcdcc4c3f0000"
    "0000000000009a99193f000e0ccdcc4c3f00000000000000009a99193f0000403f090001140000000587fdca"
    "afc0"
)


@pytest.fixture
def golden():
    (packet,) = sagitta.Parser().feed(SOLUTION)
    return packet


@pytest.mark.parametrize(
    ("packet", "frame"),
    [
        (sagitta.boot(), "c0210301019c349a61c0"),
        (sagitta.subscribe(24, 27), "c0210012181b0000000000000000000000000000c6b9fe6cc0"),
        (Packet(sagitta.GET_TELEMETRY, sagitta.SOLUTION), "c0210218ac15e176c0"),
    ],
)
def test_golden_requests(packet, frame):
    assert sagitta.encode(packet).hex() == frame
    assert sagitta.Parser().feed(bytes.fromhex(frame)) == [packet]


def test_golden_solution(golden):
    solution = sagitta.solution_in(golden)
    assert solution == (0xC0, 2_000_000, pytest.approx((0.8, 0, 0, 0.6)), True, 20)
    assert sagitta.encode(golden) == SOLUTION
    assert len(SOLUTION) == sagitta.SOLUTION_WIRE_BYTES + 1  # one escape
    packed = sagitta.pack_solution(solution)
    assert (packed[:29], packed[74:79]) == (golden.data[:29], golden.data[74:79])


@pytest.mark.parametrize(("offset", "value"), [(3, 1), (77, 0), (77, 2)])
def test_a_bad_status_or_flag_is_not_valid(golden, offset, value):
    data = bytearray(golden.data)
    data[offset - 3] = value
    assert sagitta.solution_in(golden._replace(data=bytes(data))).valid is False


def test_another_layout_or_packet_is_no_solution(golden):
    """PyVESC issue 10 and mocap_optitrack issue 80: a newer layout was read as wrong values."""
    changes = [{"data": golden.data + b"\0"}, {"data": golden.data[1:]}, {"ident": 27}, {"kind": 2}]
    assert [sagitta.solution_in(golden._replace(**change)) for change in changes] == [None] * 4


def test_slip_agrees_with_sliplib_both_ways():
    rng = random.Random(1)
    for _ in range(500):
        body = bytes(rng.choices(b"\xc0\xdb\xdc\xdd\x00a", k=rng.randint(1, 30)))
        assert sliplib.decode(slip.encode(body).strip(b"\xc0")) == body
        theirs = b"\xc0" + sliplib.encode(body).strip(b"\xc0") + b"\xc0"
        assert slip.encode(body) == theirs
        assert slip.Parser(30, bytes).feed(theirs) == [body]
