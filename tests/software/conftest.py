import pytest

from tests.software.hosting import compiled


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    return compiled(tmp_path_factory.mktemp("library"))


@pytest.fixture
def host(request):
    """Parametrize it indirectly, with "python", "command" or "library"."""
    return request.getfixturevalue("library") if request.param == "library" else request.param
