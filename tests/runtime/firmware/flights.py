"""Scenarios that `flight_computer.py` flies, on the bench that `hil init` writes."""

import json
import sys
import tomllib
from pathlib import Path

from tests.processes import ROOT
from tests.sensor_benches import natnet_bench
from tests.support import merged, write_files

COMPUTER = [sys.executable, str(Path(__file__).with_name("flight_computer.py"))]
BENCH = tomllib.loads((ROOT / "hil/cli/templates/bench.toml").read_text())
FILES = {"result.json", "junit.xml", "run.mcap", "report.html", "run.log"}
TURN = {
    "do": "slew",
    "guidance": "own",
    "duration_s": 2.5,
    "to": {"attitude_xyzw": [0, 0, 0.04, 1]},
}
# The turn takes the x axis through this cone, from about 0.7 s to 1.2 s, and out again.
IN_THE_WAY = {
    "name": "lamp",
    "boresight": [1, 0, 0],
    "direction": [1, 0.04, 0],
    "half_angle_deg": 1,
}
IN_THE_WAY["margin_deg"] = 0.1
SUN = {"name": "sun", "boresight": [1, 0, 0], "direction": [1, 1, 0.2], "half_angle_deg": 15}


def hold(duration_s):
    return {"do": "hold", "duration_s": duration_s}


def scenario(changes=None, deed=None):
    launch = {"launch": [*COMPUTER, "{links.can0}", deed]} if deed else {}
    base = {"format": 1, "bench": "bench.toml", "keep_out": [SUN], "steps": [TURN, hold(0.5)]}
    return merged({**base, "software": {"firmware": True, **launch}}, changes)


def mocap_bench():
    table = natnet_bench()
    links = {"tracker": None, "mocap": table["links"]["mocap"]}
    return merged(BENCH, {"trackers": table["trackers"], "links": links})


def write(folder, changes=None, deed=None, bench=BENCH):
    return write_files(folder, scenario(changes, deed), bench)


def result_in(folder):
    assert {path.name for path in folder.iterdir()} >= FILES
    result = json.loads((folder / "result.json").read_text())
    return result | {"checks": {check["name"]: check for check in result["checks"]}}
