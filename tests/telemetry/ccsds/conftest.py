import io

import pytest

from hil.telemetry.ccsds import xtce


@pytest.fixture(scope="session")
def decode():
    """From a packet to its parameters, by space_packet_parser and our XTCE."""
    from space_packet_parser import load_xtce  # `make test-yamcs` does without it

    return load_xtce(io.BytesIO(xtce.document().encode())).parse_bytes
