import json
import re
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import zmq.auth
from typer.testing import CliRunner

from hil.cli.send import keygen, send
from hil.config.pose import Pose
from hil.errors import HilError
from hil.executive.steps.slew import Slew
from hil.telemetry import command_client
from tests.commanding import RUN, make_keys, serving

ROOT = Path(__file__).parents[2]
app = typer.Typer()
app.command()(send)
app.command()(keygen)


def hil(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    if isinstance(result.exception, HilError):
        return result.exception.exit_status, str(result.exception)
    assert isinstance(result.exception, SystemExit | None), result.exception
    return result.exit_code, result.output


def test_status_prints_its_fields():
    with serving() as (endpoint, _):
        status, text = hil("send", "status", "--to", endpoint)
        reply = json.loads(hil("send", "status", "--to", endpoint, "--json")[1])
    assert status == 0
    assert " ".join(text.split()) == f"did status run_id {RUN} mode armed error_deg 0.25 fault -"
    assert reply["fields"] == {"mode": "armed", "error_deg": 0.25, "fault": None}


def test_slew_options_reach_the_run():
    pointing = "--boresight 0,0,1 --direction -1,2,0 --max-rate-deg-s 3 --max-accel-deg-s2 0.5"
    with serving() as (endpoint, seen):
        for options in ("--attitude-xyzw -1,2,3,4 --guidance sas", pointing):
            assert hil("send", "slew", "--to", endpoint, *options.split()) == (0, "did slew\n")
    pose = Pose(boresight=(0, 0, 1), direction=(-1, 2, 0))
    assert [request.step for request in seen] == [
        Slew(to=Pose(attitude_xyzw=(-1, 2, 3, 4))),
        Slew(to=pose, max_rate_deg_s=3, max_accel_deg_s2=0.5),
    ]


def test_a_refusal_exits_1():
    with serving(lambda server, request: server.reply(request, False, "no fault")) as (to, seen):
        assert hil("send", "reset", "--to", to, "--run", RUN) == (1, "refused: no fault\n")
        status, text = hil("send", "abort", "--to", to, "--run", "old")
    assert (status, text) == (1, f"refused: meant for run old, but this is run {RUN}\n")
    assert [request.verb for request in seen] == ["reset"]


def test_no_answer_exits_2(monkeypatch, tmp_path):
    monkeypatch.setattr(command_client, "ANSWER_S", 0.02)
    status, text = hil("send", "hold", "--to", f"ipc://{tmp_path}/s")
    assert status == 2
    assert "the hold was not sent" in text


def test_an_interrupted_wait_leaves_the_outcome_unknown(monkeypatch, tmp_path):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(command_client.CommandClient, "send", interrupt)
    status, text = hil("send", "hold", "--to", f"ipc://{tmp_path}/s")
    assert status == 2
    assert "unknown whether the hold was obeyed" in text


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("halt", "unknown verb"),
        ("hold --max-rate-deg-s 0", "--max-rate-deg-s is only for a slew"),
        ("slew", "give either --attitude-xyzw"),
        ("slew --boresight 0,0,1", "give either"),
        ("slew --attitude-xyzw 0,0,1", "expected 4 numbers"),
        ("slew --attitude-xyzw 0,0,1,nan", "expected 4 numbers"),
        ("slew --boresight 0,0,1 --direction up", "--direction: expected 3"),
        ("slew --boresight 0,0,0 --direction 1,0,0", "--boresight: is a zero vector"),
        ("slew --attitude-xyzw 0,0,0,1 --max-rate-deg-s nan", "--max-rate-deg-s: must be"),
        ("slew --attitude-xyzw 0,0,0,1 --guidance best", "--guidance: unknown value"),
    ],
)
def test_bad_input_exits_2(tmp_path, arguments, reason):
    status, text = hil("send", *arguments.split(), "--to", f"ipc://{tmp_path}/s")
    assert status == 2
    assert reason in text


def test_a_command_with_keys(tmp_path):
    options = ["--key", tmp_path / "listed.key_secret", "--server-key", tmp_path / "server.key"]
    with serving(keys=make_keys(tmp_path)) as (endpoint, _):
        assert hil("send", "abort", "--to", endpoint, *options) == (0, "did abort\n")


def test_keygen_writes_a_pair_whose_secret_is_private(tmp_path):
    assert hil("keygen", tmp_path / "a.b")[0] == 0
    public, secret = zmq.auth.load_certificate(tmp_path / "a.b.key_secret")
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(tmp_path / "a.b.key") == (public, None)
    assert stat.S_IMODE((tmp_path / "a.b.key_secret").stat().st_mode) == 0o600


@pytest.mark.parametrize("name", ["a.key", "a.key_secret"])
def test_keygen_overwrites_nothing_and_leaves_no_half_pair(tmp_path, name):
    (tmp_path / name).write_text("kept")
    assert hil("keygen", tmp_path / "a") == (2, f"cannot write {tmp_path / name}: File exists")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "kept"}


def test_keygen_needs_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert hil("keygen", ".")[0] == 2
    assert not list(tmp_path.iterdir())


def test_an_abort_does_not_wait_for_heavy_imports():
    code = "import sys, hil.cli.send, hil.telemetry.command_client; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "False\n"


def test_the_docs_client_works():
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/guides/command-a-run.md").read_text(), re.S
    )[1]
    names = {}
    with serving() as (endpoint, seen):
        exec(code.replace("tcp://127.0.0.1:9873", endpoint), names)
        names["socket"].close()
    assert [request.verb for request in seen] == ["hold"]
