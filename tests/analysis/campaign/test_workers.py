"""The command with real workers."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from hil.analysis.campaign.inputs import pack
from hil.analysis.campaign.processes import WorkerProcesses
from hil.errors import AbortError
from hil.executive.scenario_file import load_setup
from tests.analysis.campaign.campaigns import TRACKER, cluster, rows, write
from tests.processes import free_endpoint, is_running, wait_for

RUNS = 150
PATIENCE_S = 300  # workers may have to compile


def start(commands, out, *options, runs=RUNS):
    return commands.hil("campaign", "scenario.toml", "--runs", runs, "--out", out, *options)


def workers_of(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


def wait_for_rows(folder, count):
    wait_for(lambda: (folder / "runs.csv").exists() and len(rows(folder)) >= count, PATIENCE_S)


def table(folder):
    return (folder / "runs.csv").read_bytes()


@pytest.fixture
def expected(commands, tmp_path):
    write(tmp_path, TRACKER, steps=[{"do": "hold", "duration_s": 5}])
    assert start(commands, "one", "--workers", 1).wait(PATIENCE_S) == 1
    return table(tmp_path / "one")


def test_a_worker_simulates_a_run(tmp_path):
    processes = WorkerProcesses(pack(load_setup(str(write(tmp_path)))))
    assert processes.simulate(7).passed
    processes.close()
    with pytest.raises(AbortError):
        processes.simulate(8)


def test_workers_that_cannot_start_end_the_campaign(hil, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.executable", "/bin/false")
    status, _, errors = hil("campaign", write(tmp_path), "--runs", 50, "--out", "out")
    assert (status, rows(tmp_path / "out")) == (3, [])
    assert "3 workers in a row died" in errors


@pytest.mark.slow
def test_deaths_and_interruptions_change_nothing(commands, tmp_path, expected):
    out = tmp_path / "out"
    command = start(commands, "out", "--workers", 3)
    wait_for_rows(out, 5)
    os.kill(workers_of(command.pid)[0], signal.SIGKILL)
    wait_for_rows(out, len(rows(out)) + 20)
    workers = workers_of(command.pid)
    command.kill()
    assert command.wait() == -signal.SIGKILL
    wait_for(lambda: not any(map(is_running, workers)))
    command = start(commands, "out", "--workers", 2)
    wait_for_rows(out, len(rows(out)) + 5)
    command.send_signal(signal.SIGINT)
    assert command.wait(30) == 3
    assert "the same command resumes" in command.output
    assert "Traceback" not in command.output
    assert start(commands, "out", "--workers", 2).wait(PATIENCE_S) == 1
    assert table(out) == expected


@pytest.mark.slow
def test_a_run_that_kills_its_worker_is_tried_three_times(commands, tmp_path):
    log = tmp_path / "tries"
    write(tmp_path, law={"source": "law.py:Law"})
    (tmp_path / "law.py").write_text(
        "import os\n"
        "class Law:\n"
        "    def torque_nm(self, tick):\n"
        "        print('noise', flush=True)\n"
        f"        with open({str(log)!r}, 'a') as file: file.write('x')\n"
        "        os._exit(9)\n"
    )
    assert start(commands, "out", runs=2).wait(PATIENCE_S) == 1
    assert [row["reason"] for row in rows(tmp_path / "out")] == [
        "its worker died in each of 3 tries"
    ] * 2
    assert log.read_text() == "x" * 6


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_table(commands, tmp_path, expected):
    with cluster(2) as dask:
        command = start(commands, "out", "--scheduler", dask.scheduler_address)
        wait_for_rows(tmp_path / "out", 5)
        (tmp_path / "scenario.toml").unlink()
        (tmp_path / "bench.toml").unlink()
        workers = [pid for nanny in dask.workers.values() for pid in workers_of(nanny.pid)]
        assert workers
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [one for process in family for one in process.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        os.kill(dask.workers[0].pid, signal.SIGKILL)
        assert command.wait(PATIENCE_S) == 1, command.output
        wait_for(lambda: not any(map(is_running, workers)))
    assert table(tmp_path / "out") == expected


@pytest.mark.slow
def test_a_scheduler_that_is_absent_or_leaves_is_reported(commands, tmp_path):
    write(tmp_path)
    command = start(commands, "out", "--scheduler", free_endpoint())
    assert command.wait(60) == 2
    assert "cannot reach" in command.output
    with cluster(0) as dask:
        command = start(commands, "out", "--scheduler", dask.scheduler_address)
        command.wait_to_say("waiting for one to join")
        command.send_signal(signal.SIGINT)
        assert command.wait(30) == 3, command.output
        command = start(commands, "out", "--scheduler", dask.scheduler_address)
        command.wait_to_say("waiting for one to join")
    assert command.wait(90) == 3, command.output
    assert "the cluster failed" in command.output
    assert "Traceback" not in command.output
