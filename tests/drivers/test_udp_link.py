"""On loopback unicast. Multicast is checked on a mock, and nothing is sent to a group."""

import errno
import socket
from unittest import mock

import pytest
from hil.bundled.drivers.links import udp_link
from hil.bundled.drivers.links.udp_link import UdpLink

from hil.config.bench import parse_bench
from hil.config.udp import UdpSpec
from hil.config.wiring import wire_up
from hil.errors import BadKeyError, DeviceError
from hil.runtime import lock
from tests.sensor_benches import natnet_bench
from tests.support import FakeClock

GROUP = {"multicast": "239.255.42.99", "multicast_port": 1511}


def bound(stack, address="127.0.0.1"):
    end = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    end.bind((address, 0))
    end.settimeout(2)
    return end


@pytest.fixture
def mocked(monkeypatch):
    """The probe, the unicast socket and the group's."""
    sockets = [mock.MagicMock() for _ in range(3)]
    sockets[0].__enter__().getsockname.return_value = ("127.0.0.3", 40000)
    monkeypatch.setattr(udp_link.socket, "socket", mock.Mock(side_effect=sockets))
    return sockets


def test_datagrams_pass_whole_from_any_port_of_the_host_and_from_no_other_host(stack):
    host, data_port, stranger = bound(stack), bound(stack), bound(stack, "127.0.0.2")
    link = UdpLink(UdpSpec(*host.getsockname()), FakeClock(7.0))
    stack.callback(link.close)
    queues = link.listen(), link.listen()
    link.send(b"hello")
    heard, client = host.recvfrom(100)
    for source, datagram in ((host, b"a"), (stranger, b"b"), (data_port, bytes(60_000))):
        source.sendto(datagram, client)
    link.pump()
    assert heard == b"hello"
    assert [list(queue) for queue in queues] == [[(7.0, b"a"), (7.0, bytes(60_000))]] * 2
    assert "1 datagrams from other hosts" in link.describe().settings[-1]


def test_multicast_joins_the_group_on_the_interface_that_faces_the_host(mocked):
    _, unicast, member = mocked
    link = UdpLink(UdpSpec("127.0.0.1", 1510, **GROUP), FakeClock())
    assert member.method_calls == [
        mock.call.setblocking(False),
        mock.call.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1),
        mock.call.bind(("239.255.42.99", 1511)),
        mock.call.setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, bytes([239, 255, 42, 99, 127, 0, 0, 3])
        ),
    ]
    unicast.recvfrom.side_effect = BlockingIOError
    member.recvfrom.return_value = b"frame", ("127.0.0.1", 1511)  # without end
    queue = link.listen()
    for _ in range(10):
        link.pump()
    assert (len(queue), queue[0][1]) == (1024, b"frame")
    link.send(b"hello")
    unicast.sendto.assert_called_once_with(b"hello", ("127.0.0.1", 1510))


def test_a_link_that_cannot_open_says_why_and_leaves_nothing_open(mocked):
    mocked[2].bind.side_effect = OSError(errno.EADDRINUSE, "Address already in use")
    with pytest.raises(DeviceError, match=r"cannot open UDP 127\.0\.0\.1:1510: Address already"):
        UdpLink(UdpSpec("127.0.0.1", 1510, **GROUP), FakeClock())
    assert [each.close.called for each in mocked[1:]] == [True, True]


def test_a_network_that_goes_down_is_an_error_but_a_full_buffer_is_not(mocked):
    link, down = UdpLink(UdpSpec("127.0.0.1", 1510), FakeClock()), OSError("Network is down")
    mocked[1].sendto.side_effect, mocked[1].recvfrom.side_effect = [BlockingIOError, down], down
    link.send(b"lost")
    for act in (lambda: link.send(b""), link.pump):
        with pytest.raises(DeviceError, match="Network is down"):
            act()


@pytest.mark.parametrize(
    ("link", "refusal"),
    [
        ({"host": "localhost"}, "host: must be an IPv4 address"),
        ({"host": "0.0.0.0"}, "host: must be the address of one"),
        ({"host": "239.255.42.99"}, "host: must be the address of one"),
        ({"host": "255.255.255.255"}, "host: must be the address of one"),
        ({"port": 65536}, "port"),
        ({**GROUP, "multicast": "127.0.0.1"}, "multicast: must be a group"),
        ({"multicast": "239.255.42.99"}, "multicast_port: is missing"),
        ({"multicast_port": 1511}, "multicast: is missing"),
    ],
)
def test_bad_addresses_are_refused_when_the_bench_is_read(link, refusal):
    with pytest.raises(BadKeyError, match=f"links.mocap.{refusal}"):
        parse_bench(natnet_bench(link))


def test_there_is_no_default_host():
    bench = natnet_bench()
    del bench["links"]["mocap"]["host"]
    with pytest.raises(BadKeyError, match=r"links\.mocap: the key 'host' is missing"):
        parse_bench(bench)


def test_a_host_is_one_link_and_is_locked(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_folder", lambda: tmp_path)
    data = natnet_bench()
    bench = parse_bench(data | {"links": {"mocap": data["links"]["mocap"]}})
    with lock.rig_lock(bench), pytest.raises(DeviceError, match="1510 is in use"):
        lock.rig_lock(bench).__enter__()
    data["links"]["again"] = data["links"]["mocap"]
    with pytest.raises(BadKeyError, match=r"same port as links\.mocap"):
        wire_up(parse_bench(data), 50)
