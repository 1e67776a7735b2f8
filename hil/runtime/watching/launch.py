"""`software.launch`: the names in it that stand for the links and the bench."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from hil.config.bench import CanSpec, LinkSpec, SerialSpec
from hil.config.setup import Setup, blaming
from hil.errors import BadKeyError
from hil.schema import suggestion

_NAME = re.compile(r"\{bench\}|\{links\.([^{}]*)\}")


def address_of(link: LinkSpec) -> str:
    if isinstance(link, SerialSpec):
        return link.port
    return str(link.channel) if isinstance(link, CanSpec) else f"{link.host}:{link.port}"


def require_launchable(setup: Setup, on_ports: Collection[str], *, may_open_links: bool) -> None:
    """Raises InputError."""
    spec, links = setup.scenario.software, setup.bench.links
    for found in (m for word in (spec and spec.launch) or () for m in _NAME.finditer(word)):
        name, cause = found[1], ""
        if name is not None and name not in links:
            cause = f"the bench has no link '{name}'; {suggestion(name, links)}"
        elif name in on_ports:
            cause = "--link puts that link on a real port, whose other end the harness cannot know"
        elif not may_open_links:
            cause = "gives the program the real rig's links; add --arm to let it move the rig"
        if cause:
            with blaming(setup.scenario_source.path):
                raise BadKeyError("software.launch", f"{found[0]}: {cause}")


def filled_in(command: Sequence[str], links: Mapping[str, LinkSpec], bench: Path) -> list[str]:
    def value(found: re.Match[str]) -> str:
        return str(bench.absolute()) if found[1] is None else address_of(links[found[1]])

    return [_NAME.sub(value, word) for word in command]
