"""`run.log`."""

import io
import linecache
import logging
import os
import signal

import pytest
from hil.bundled.drivers.sim.simulation import SimImu

from hil.errors import DeviceError
from hil.log import logged, logger
from hil.runtime import run_log
from hil.runtime.lockstep import Lockstep
from tests.processes import wait_for
from tests.runs import SHORT, Run
from tests.support import scenario_data, write_files


def logged_run(hil, folder, changes=None):
    status = hil(
        "run", write_files(folder, scenario_data(SHORT | (changes or {}))), "--out", "out"
    )[0]
    return status, (folder / "out/run.log").read_text()


def test_it_has_the_run_its_events_and_its_verdict(hil, tmp_path):
    status, text = logged_run(hil, tmp_path)
    places = [
        text.index(words) for words in ("seed=1", "scenario.toml", "armed: ", "idle: ", "pass: ")
    ]
    assert (status, places) == (0, sorted(places))


def test_a_driver_that_keeps_raising_is_traced_once(hil, tmp_path, monkeypatch):
    def broken_read(_):
        raise KeyError("register")

    monkeypatch.setattr(SimImu, "read", broken_read)
    status, text = logged_run(hil, tmp_path)
    assert (status, text.count("in broken_read")) == (2, 1)


def test_a_law_that_raises_is_traced_through_its_own_files(hil, tmp_path):
    law = "def gain(): return 1 / 0\nclass Law:\n    def torque_nm(self, tick): return gain()\n"
    (tmp_path / "law.py").write_text(law)
    status, text = logged_run(hil, tmp_path, {"law": {"source": "law.py:Law"}})
    assert status == 3
    assert text.index("law.py:3, in torque_nm") < text.index("law.py:1, in gain")


def test_a_crash_still_leaves_it(hil, tmp_path, monkeypatch):
    monkeypatch.setattr(Lockstep, "verdict", lambda _: {}["bug"])
    with pytest.raises(KeyError):
        logged_run(hil, tmp_path)
    assert "ended by KeyError('bug')" in (tmp_path / "out/run.log").read_text()


def test_a_wheel_that_cannot_be_idled_on_closing_is_logged_and_the_others_are_idled():
    def refuse():
        raise DeviceError("no")

    run, stream = Run(SHORT).until(3), io.StringIO()
    run.rig.wheels[0].idle = refuse
    with run_log.collecting(stream, "test"):
        run.loop.close()
    assert "idling rw1 failed: DeviceError('no')" in stream.getvalue()
    assert [wheel.read().armed for wheel in run.rig.wheels] == [True, False, False, False]


def test_logging_reads_no_file_and_reaches_no_handler_of_a_lab(monkeypatch):
    monkeypatch.setattr(linecache, "updatecache", None)
    theirs, ours = io.StringIO(), io.StringIO()
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(theirs)])
    with run_log.collecting(ours, "test"), logged("dividing"):
        logging.getLogger("can.slcan").warning("noise")
        raise ZeroDivisionError
    monkeypatch.undo()
    assert ("noise" in ours.getvalue(), "dividing failed" in ours.getvalue()) == (True, True)
    assert theirs.getvalue() == ""


def test_a_flood_is_cut_short_but_hides_nothing_worse(monkeypatch):
    monkeypatch.setattr(run_log, "_MOST_LINES", 3)
    with run_log.collecting(stream := io.StringIO(), "test"):
        for _ in range(10):
            logger.warning("again")
        logger.error("worse")
    words = "again", "are left out", "worse"
    assert [stream.getvalue().count(each) for each in words] == [3, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["control", "supervisor"])
def test_it_outlives_a_killed_process(commands, victim):
    (commands.folder / "law.py").write_text(
        "import logging\nclass Law:\n    def torque_nm(self, tick):\n"
        "        if tick.t_s < 0.05: logging.getLogger('can').warning('from the loop')\n"
        "        return 0, 0, 0\n"
    )
    steps = [{"do": "hold", "duration_s": 0.2}, {"do": "hold", "duration_s": 60}]
    changes = {"law": {"source": "law.py:Law"}, "steps": steps, "rate_hz": 50}
    run = commands.run(write_files(commands.folder, scenario_data(SHORT | changes)), "--realtime")
    run.wait_to_say("step 1")
    os.kill(run.children().get(victim, run.pid), signal.SIGKILL)
    path = commands.folder / "out/run.log"
    wait_for(path.exists)
    assert "control WARNING from the loop" in (text := path.read_text())
    assert ("was killed by SIGKILL" if victim == "control" else "the supervisor is gone") in text
    assert text.count("the wheels are armed") == 1
