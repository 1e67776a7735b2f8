import socket

import pytest

from hil.software import address


@pytest.mark.parametrize("for_host", [False, True])
def test_an_address_reaches_its_listener(for_host):
    listener, where = address.listen(for_host=for_host)
    with listener, address.connect(where) as theirs, listener.accept()[0] as ours:
        theirs.sendall(b"hello")
        assert ours.recv(10) == b"hello"


def test_a_labs_program_is_given_tcp_on_loopback():
    listener, where = address.listen(for_host=False)
    with listener, address.connect(where) as theirs:
        assert where.startswith("127.0.0.1:")
        assert theirs.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
