"""`hil bridge`: the telemetry, for other ground systems."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from hil.cli.lines import say, warn
from hil.telemetry.dictionary import DEFAULT_ENDPOINT

bridge = Typer(help="Pass telemetry on to another ground system.", no_args_is_help=True)


@bridge.command()
def ccsds(
    telemetry: Annotated[
        str, Option(metavar="ENDPOINT", help="Where the run publishes its telemetry.")
    ] = DEFAULT_ENDPOINT,
    to: Annotated[
        str, Option(metavar="HOST:PORT", help="Where to send the packets.")
    ] = "127.0.0.1:10015",
    out: Annotated[
        Path,
        Option(metavar="DIR", help="Where to write the XTCE and Yamcs files, if missing."),
    ] = Path("ccsds"),
) -> None:
    """Send each run's telemetry as CCSDS space packets over UDP, until Ctrl-C."""
    from hil.runtime import signals
    from hil.telemetry.ccsds import yamcs
    from hil.telemetry.ccsds.forwarding import Forwarder, write_missing
    from hil.telemetry.ccsds.layout import PACKETS
    from hil.telemetry.sockets import Subscriber

    with (
        signals.caught() as heard,
        contextlib.closing(Forwarder(to, warn)) as forwarder,
        Subscriber(telemetry, {packet.topic for packet in PACKETS}) as stream,
    ):
        for path in write_missing(out, yamcs.files(forwarder.port)):
            warn(
                f"kept {path}, which was edited, or written for another port or release; "
                "delete it to get a new one"
            )
        say(
            f"the XTCE is {out / 'hil.xtce'}, and Yamcs's configuration is in {out / 'etc'}",
            f"bridging {telemetry} to UDP {to}, until Ctrl-C",
            stderr=True,
        )
        while not heard:
            if received := stream.receive(0.1):
                forwarder.forward(*received)
    tally = forwarder.tally
    say(
        f"packets: {tally['sent']} sent, {tally['unsent']} not sent; "
        f"messages: {stream.lost} missed, {tally['malformed']} malformed",
        stderr=True,
    )
