import contextlib

import pytest

from tests.drivers.openlink import compiled


@pytest.fixture(scope="session")
def board_program(tmp_path_factory):
    sources = compiled.FIRMWARE / "openlink.c", compiled.HERE / "board.c"
    return compiled.build("gcc", tmp_path_factory.mktemp("c") / "board", "-std=c99", *sources)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(params=["serial", "can"])
def kind(request):
    return request.param
