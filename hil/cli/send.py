"""`hil send` and `hil keygen`."""

from __future__ import annotations

import contextlib
import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from hil.cli.lines import say
from hil.errors import BadKeyError, InputError
from hil.telemetry.command_wire import DEFAULT_ENDPOINT, VERBS, Reply

_SLEW = "For a slew"


def _slew_option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=_SLEW)


def send(
    verb: Annotated[str, Argument(metavar="VERB", help=f"One of: {', '.join(VERBS)}.")],
    to: Annotated[
        str, Option(metavar="ENDPOINT", help="Where the run listens.")
    ] = DEFAULT_ENDPOINT,
    run: Annotated[str | None, Option("--run", metavar="ID", help="Command only this run.")] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="Your secret key.")] = None,
    server_key: Annotated[Path | None, Option(metavar="FILE", help="The run's public key.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the reply as a line of JSON.")] = False,
    attitude_xyzw: Annotated[str | None, _slew_option("X,Y,Z,W", "The attitude to reach.")] = None,
    boresight: Annotated[str | None, _slew_option("X,Y,Z", "A body axis to point instead.")] = None,
    direction: Annotated[str | None, _slew_option("X,Y,Z", "Where to point that axis.")] = None,
    guidance: Annotated[str | None, _slew_option("NAME", "The guidance method.")] = None,
    max_rate_deg_s: Annotated[float | None, _slew_option("N", "Limit on the rate.")] = None,
    max_accel_deg_s2: Annotated[float | None, _slew_option("N", "Limit on acceleration.")] = None,
) -> None:
    """Command a real-time run. Exits 0 if accepted, 1 if refused, 2 with no answer."""
    import msgspec

    from hil.telemetry.command_client import CommandClient, NoAnswerError

    if verb not in VERBS:
        raise InputError(f"unknown verb '{verb}'; one of: {', '.join(VERBS)}")
    pose = _given(attitude_xyzw=attitude_xyzw, boresight=boresight, direction=direction)
    rest = _given(
        guidance=guidance, max_rate_deg_s=max_rate_deg_s, max_accel_deg_s2=max_accel_deg_s2
    )
    if verb != "slew" and (stray := [*pose, *rest]):
        raise InputError(f"{_flag(stray[0])} is only for a slew")
    step = _slew(pose, rest) if verb == "slew" else None
    with contextlib.closing(CommandClient(to, key, server_key)) as client:
        try:
            reply = client.send(verb, step, run_id=run)
        except KeyboardInterrupt:
            if verb == "status":
                raise
            text = f"interrupted: it is unknown whether the {verb} was obeyed; ask for status"
            raise NoAnswerError(text, unknown=True) from None
    if as_json:  # written again, as msgspec leaves some control characters as they are
        print(json.dumps(json.loads(msgspec.json.encode(reply)), separators=(",", ":")))
    else:
        say(*_describe(verb, reply))
    raise typer.Exit(0 if reply.accepted else 1)


def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Write NAME.key and NAME.key_secret.")],
) -> None:
    """Write a key pair for commands between hosts."""
    from hil.telemetry.keys import write_pair

    public, secret = write_pair(name)
    say(
        f"{public}: the public key, for the other end",
        f"{secret}: the secret key, which stays here",
    )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(name: str, text: str) -> list[float]:
    count = 4 if name == "attitude_xyzw" else 3
    with contextlib.suppress(ValueError):
        values = [float(part) for part in text.split(",")]
        if len(values) == count and all(map(math.isfinite, values)):
            return values
    raise InputError(f"{_flag(name)}: expected {count} numbers with commas between, not '{text}'")


def _slew(pose: dict[str, str], rest: dict[str, Any]) -> dict[str, Any]:
    """Checked here as well, so that a slip is bad input and not a refusal."""
    step = {"to": {name: _numbers(name, text) for name, text in pose.items()}, **rest}
    from hil.telemetry.commands import parse_slew

    try:
        parse_slew(step)
    except BadKeyError as error:
        if error.key == "to":
            raise InputError(
                "give either --attitude-xyzw, or both --boresight and --direction"
            ) from None
        name = error.key.removeprefix("to.").partition("[")[0]
        raise InputError(f"{_flag(name)}: {error.cause}") from None
    return step


def _describe(verb: str, reply: Reply) -> list[str]:
    if not reply.accepted:
        return [f"refused: {reply.text}"]
    fields = {"run_id": reply.run_id, **reply.fields} if verb == "status" else {}
    width = max(map(len, fields), default=0)
    rows = (f"  {name:<{width}}  {_cell(value)}" for name, value in fields.items())
    return [reply.text, *rows]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "-" if value in (None, "") else str(value)
