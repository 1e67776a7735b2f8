import os

import pytest

from tests.processes import Commands

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_sessionstart(session):
    """Compile once, before the workers would each do it."""
    if getattr(session.config.option, "numprocesses", None):
        from tests.runs import run_to_end

        run_to_end({"steps": [{"do": "hold", "duration_s": 0.1}]})


@pytest.fixture
def commands(tmp_path):
    """Starts `hil` processes in the test's folder, and ends any that are left."""
    started = Commands(tmp_path)
    yield started
    started.end_all()


@pytest.fixture
def plots():
    """See `hil`."""


@pytest.fixture
def hil(request, tmp_path, monkeypatch, capsys):
    """Runs the command in this process; returns its exit status, output and errors.

    A run's report gets no plots, which take a second, unless the test asks for `plots`.
    """
    from hil.cli.app import main

    if "plots" not in request.fixturenames:
        monkeypatch.setattr("hil.analysis.report.of_run.add_plots", lambda *_: None)
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr("sys.argv", ["hil", *map(str, arguments)])
        with pytest.raises(SystemExit) as leaving:
            main()
        return (leaving.value.code, *capsys.readouterr())

    return call
