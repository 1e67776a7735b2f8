"""`hil replay`."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from pathlib import Path

from hil.cli import terminal
from hil.cli.lines import say, warn
from hil.errors import InputError
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.recording import Recording
from hil.telemetry.sockets import Publisher


def publish(path: Path, speed: float, endpoint: str) -> None:
    if not speed > 0:
        raise InputError(f"--speed: must be above 0, not {speed:g}")
    recording, count, first_s = Recording(path), 0, math.nan
    with contextlib.closing(Publisher(endpoint)) as publisher:
        say(f"publishing {recording.path} on {publisher.endpoint}", stderr=True)
        publisher.let_subscribers_join()
        began_s = time.monotonic()
        for topic, message in recording.messages(*TOPICS):
            first_s = first_s if count else message["timestamp"]
            due_s = began_s + (message["timestamp"] - first_s) / speed
            if (wait_s := due_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            if topic == "setup":  # or a display would command whatever run now has that port
                message |= {"commands": "", "replay": True}
            publisher.send(topic, {key: _with_nan(value) for key, value in message.items()})
            count += 1
    say(f"published {count} messages", stderr=True)
    warn(*recording.damage)


def _with_nan(value: object) -> object:
    """As the stream first had it, where the recording has null."""
    if isinstance(value, list) and None in value:
        return list(map(_with_nan, value))
    return math.nan if value is None else value


def _doubt_header(recording: Recording) -> None:
    if not recording.has_checksums:
        warn(
            "the recording's header has no checksum, so its bench or scenario may be damaged; "
            "to rule that out, give the files with --bench and --scenario"
        )


@contextlib.contextmanager
def _doubting_header(recording: Recording) -> Iterator[None]:
    try:
        yield
    except InputError:
        _doubt_header(recording)
        raise


def verify(path: Path, scenario: str | None, bench: str | None, tolerance_nm: float) -> int:
    from hil.runtime.replay import compare, recorded_setup  # slow to import

    if not 0 <= tolerance_nm < math.inf:
        raise InputError(f"--tolerance-nm: must be 0 or more, and finite, not {tolerance_nm:g}")
    if (recording := Recording(path)).setup.get("watched"):
        raise InputError(
            f"{recording.path}: a flight computer flew this run and the harness only watched, so "
            "there are no commands to verify"
        )
    warn(*recording.check())
    with _doubting_header(recording):
        setup = recorded_setup(recording, scenario, bench)
    if setup.scenario.law and not scenario:
        raise InputError(
            f"{recording.path}: was run with the law {setup.scenario.law.source}. Code that a "
            "recording names is never run: give its scenario with --scenario"
        )
    terminal.say_when_compiling()
    with _doubting_header(recording):
        ticks, t_s, difference = compare(
            recording, setup, tolerance_nm, run_software=bool(scenario)
        )
    if difference:
        say(f"DIFFERS at {t_s:.3f} s, after {ticks} ticks that match: {difference}")
        _doubt_header(recording)
        return 1
    how = f"within {tolerance_nm:g} N m" if tolerance_nm else "exactly"
    if setup.scenario.hosted and not scenario:
        how += ", with the software's recorded answers; to run it again, give --scenario"
    which = (
        f"all {ticks} ticks" if recording.complete else f"the {ticks} ticks that can be replayed"
    )
    say(f"MATCHES: the commands of {which}, over {t_s:.1f} s, {how}")
    return 0
