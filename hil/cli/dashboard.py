"""`hil dashboard`, and the dashboard of `hil run --dashboard`."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from hil.cli.lines import say, warn
from hil.dashboard import access
from hil.errors import InputError
from hil.runtime import signals
from hil.runtime.realtime.children import Child
from hil.telemetry.command_wire import parse_endpoint
from hil.telemetry.dictionary import DEFAULT_ENDPOINT
from hil.telemetry.keys import read_client_keys


def _stream_at(endpoint: str) -> str:
    """Where to subscribe, given where a run publishes. Raises InputError."""
    try:
        address = parse_endpoint(endpoint).address
    except InputError:
        address = ""
    if not address or address.endswith((":*", ":0")):
        raise InputError(
            f"--telemetry: the dashboard needs an endpoint like {DEFAULT_ENDPOINT} or ipc://PATH, "
            f"not '{endpoint}'"
        )
    return re.sub(r"^tcp://(\*|0\.0\.0\.0):", "tcp://127.0.0.1:", address)


def show(
    telemetry: str, host: str, port: int | None, key: Path | None, server_key: Path | None
) -> None:
    access.require_extra()
    from hil.dashboard.server import Dashboard

    read_client_keys(key, server_key)  # so that bad keys are reported at once
    options = access.Options(_stream_at(telemetry), host, key, server_key)
    with access.listen(host, port) as listener, signals.caught() as heard:
        if not access.is_loopback(listener):
            warn("other hosts can watch, and the token crosses the network unencrypted")
        say(f"Dashboard: {access.link(listener, options.token)}")
        say(f"It shows each run on {options.telemetry}, until Ctrl-C.")
        if hasattr(os, "nice"):
            os.nice(5)
        Dashboard(options).serve(listener, lambda: heard)


def options_for_run(telemetry: str | None) -> access.Options:
    """Raises InputError, before the run has taken a folder."""
    access.require_extra()
    return access.Options(_stream_at(telemetry or DEFAULT_ENDPOINT), one_run=True)


@contextlib.contextmanager
def beside_run(options: access.Options) -> Iterator[None]:
    with access.listen(options.host, None) as listener:
        child = Child("hil.dashboard.process", [listener.fileno()])
        child.channel.send((options, listener.fileno()))
        say(f"Dashboard: {access.link(listener, options.token)}", stderr=True)
    try:
        yield
    finally:
        with signals.caught():  # a late Ctrl-C must not change the run's exit status
            child.close()
