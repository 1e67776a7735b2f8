"""What the benchmarks share."""

from __future__ import annotations

import json
import subprocess
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any


def add_peer_options(parser: ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument("--peer-python", required=required, help="a Python with bsk and scipy")
    parser.add_argument("--peer", required=required, type=Path, help="the path of bsk_peer.py")


def run_peer(options: Namespace, *arguments: str) -> dict[str, Any]:
    command = [options.peer_python, str(options.peer), *arguments]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    figures: dict[str, Any] = json.loads(output.splitlines()[-1])
    return figures
