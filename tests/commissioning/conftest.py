import pytest

from hil.commissioning import survey


@pytest.fixture
def brief_survey(monkeypatch):
    """For tests of what comes after it."""
    monkeypatch.setattr(survey, "_LISTEN_S", 0.3)
    monkeypatch.setattr(survey, "_LEAST_FIXES", 4)
    monkeypatch.setattr(survey, "_POLL_S", 0.01)
