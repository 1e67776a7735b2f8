import pytest

from tests.testing.labs import Lab


@pytest.fixture
def lab(request, tmp_path, monkeypatch):
    """Reports get no plots, which take a second, unless the test asks for `plots`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    made = Lab(tmp_path)
    made.drawn = []
    if "plots" not in request.fixturenames:
        monkeypatch.setattr(
            "hil.analysis.report.of_run.add_plots", lambda folder, *_: made.drawn.append(folder)
        )
    return made
