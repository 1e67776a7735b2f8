import os
import tempfile

import pytest

from hil import scratch
from hil.errors import InputError
from hil.scratch import scratch_folder
from tests.processes import wait_for
from tests.runs import SHORT
from tests.support import scenario_data, write_files

HOLDER = """
import time
from hil.scratch import scratch_folder
with scratch_folder() as folder:
    (folder / "file").touch()
    print("holding")
    time.sleep(100)
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def left_after_the_next_start(temporary):
    with scratch_folder() as ours:
        assert ours.is_dir()
    return set(temporary.iterdir())


def test_a_folder_is_cleared_only_once_its_process_is_dead(temporary, commands):
    holder = commands.python("-c", HOLDER)
    holder.wait_to_say("holding")
    (theirs,) = left_after_the_next_start(temporary)
    assert (theirs / "file").exists()
    holder.kill()
    holder.wait()
    assert left_after_the_next_start(temporary) == set()


def test_other_folders_and_links_are_left_alone(temporary, tmp_path):
    (tmp_path / "data").touch()
    kept = [temporary / name for name in (f"{scratch._prefix()}link", "hil-scratch-host", "hil-x")]
    kept[0].symlink_to(tmp_path)
    for folder in kept[1:]:
        folder.mkdir()
    assert left_after_the_next_start(temporary) == set(kept)
    assert (tmp_path / "data").exists()


def test_a_folder_that_is_cleared_before_it_is_locked_is_made_again(temporary, monkeypatch):
    names = iter([temporary / "gone", tempfile.mkdtemp()])
    monkeypatch.setattr(tempfile, "mkdtemp", lambda prefix: next(names))
    assert left_after_the_next_start(temporary) == set()


def test_no_place_for_a_folder_is_an_error_in_words(temporary):
    temporary.rmdir()
    with pytest.raises(InputError, match="cannot make a temporary folder"), scratch_folder():
        pass


@pytest.mark.slow
def test_nothing_is_left_of_a_killed_emulator_or_campaign(temporary, commands, tmp_path):
    scenario = write_files(tmp_path, scenario_data(SHORT))
    emulator = commands.emulate(scenario)
    campaign = commands.hil("campaign", scenario, "--runs", 9999, "--workers", 1, "--out", "a")
    wait_for(lambda: len(os.listdir(temporary)) == 2)
    for command in emulator, campaign:
        command.kill()
        command.wait()
    assert os.listdir(temporary)
    assert commands.hil("campaign", scenario, "--runs", 1, "--out", "b").wait() == 0
    assert wait_for(lambda: not os.listdir(temporary))
