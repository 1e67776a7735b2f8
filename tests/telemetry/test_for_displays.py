"""What displays are given, and the rules of the tools that read it."""

import json
import math
import re

import jsonschema
import msgpack
import numpy as np
import pytest
import zmq
from mcap.reader import make_reader
from scipy.spatial.transform import Rotation

from hil.ground import load_recording
from hil.telemetry import transforms
from tests.processes import ROOT, free_endpoint
from tests.runs import SHORT, run_to_end
from tests.support import scenario_data, write_files

KEEP_IN = {"boresight": [0, 0, 2], "direction": [0, 1, 3], "half_angle_deg": 60}
MOVING = {**SHORT, "keep_in": [{**KEEP_IN, "axis": [0, 0, 1], "rate_deg_s": 3}]}


def of(run, wanted):
    return [message for topic, message in run.messages if topic == wanted]


def test_cones_are_published_as_their_file_gives_them_and_where_they_are():
    run = run_to_end(MOVING)
    setup, last = of(run, "setup")[0], of(run, "cones")[-1]
    assert setup["cone_keep_in"] == [False, True]
    assert np.degrees(setup["cone_half_angle_rad"]) == pytest.approx([20, 60])
    assert setup["cone_boresights"] == [0, 0, 1] * 2
    assert setup["cone_directions"] == pytest.approx([1, 0, 0, 0, 0.1**0.5, 0.9**0.5])
    armed_s = next(event.t_s for event in run.history.events if event.kind == "armed")
    turn = Rotation.from_euler("z", 3 * (last["t_s"] - armed_s), degrees=True)
    assert last["directions"][3:] == pytest.approx(
        turn.apply(setup["cone_directions"][3:]), abs=1e-3
    )
    assert not of(run_to_end(SHORT), "cones")


@pytest.mark.parametrize("guidance", ["sas", "potential", "convex"])
def test_the_planned_path_is_the_one_that_is_followed(guidance):
    slew = {"do": "slew", "guidance": guidance, "to": {"attitude_xyzw": [0.1, 0, 0.2, 1]}}
    run = run_to_end({**SHORT, "steps": [slew, {"do": "hold", "duration_s": 5}]})
    plans = of(run, "plan")
    assert {plan["step"] for plan in plans} == {0}
    assert len(plans) == 1 + plans[0]["duration_s"] // 2
    path = Rotation.from_quat(np.reshape(plans[0]["path_xyzw"], (-1, 4)))
    times_s = plans[0]["t_s"] + np.linspace(0, plans[0]["duration_s"], len(path))
    followed = run.column("reference_xyzw")[np.searchsorted(run.column("t_s"), times_s)]
    assert np.degrees((path.inv() * Rotation.from_quat(followed)).magnitude()).max() < 0.5


def test_health_names_the_devices_in_trouble():
    faults = [{"at_s": 0.3, "device": name, "kind": "silent"} for name in ("rw2", "tracker")]
    run = run_to_end({**SHORT, "faults": faults, "checks": None})
    assert of(run, "setup")[0]["device_names"] == ["rw1", "rw2", "rw3", "rw4", "imu", "tracker"]
    first, late = (next(m for m in of(run, "health") if m["t_s"] > t_s) for t_s in (1, 4.5))
    assert (first["condition"], late["condition"]) == ([0] * 6, [0, 3, 0, 0, 0, 1])
    assert [silence_s > 1 for silence_s in late["silence_s"]] == [0, 1, 0, 0, 0, 1]


def test_the_stream_follows_plotjugglers_rules(hil, tmp_path):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe("")
        socket.connect(endpoint := free_endpoint())
        hil(
            "run",
            write_files(tmp_path, scenario_data(MOVING)),
            "--telemetry",
            endpoint,
            "--no-record",
        )
        frames = list(iter(lambda: socket.poll(200) and socket.recv_multipart(), 0))
    assert len({topic for topic, _ in frames}) == 8
    for _, payload in frames:
        message = msgpack.unpackb(payload)
        assert isinstance(message["timestamp"], float)
        assert 1e9 < message["timestamp"] < 1e10
        for key, value in message.items():
            assert isinstance(key, str)
            items = value if isinstance(value, list) else [value]
            assert all(isinstance(item, bool | int | float | str) for item in items)


def plain(schema):
    """Lichtblick's subset: one type to a field, no references, and no lists of lists."""
    assert not {"$ref", "oneOf", "anyOf"} & schema.keys()
    if schema["type"] == "object":
        return all(map(plain, schema["properties"].values()))
    one = schema["items"] if schema["type"] == "array" else schema
    return one["type"] in ("number", "integer", "string", "boolean")


def test_a_recording_follows_lichtblicks_rules_and_loads_as_arrays(hil, tmp_path, capsys):
    hil("run", write_files(tmp_path, scenario_data(MOVING)), "--out", "out")
    run, frames = load_recording("out"), []
    with open("out/run.mcap", "rb") as file:
        reader = make_reader(file)
        schemas = {key: json.loads(s.data) for key, s in reader.get_summary().schemas.items()}
        assert all(map(plain, schemas.values()))
        validators = {key: jsonschema.Draft7Validator(s) for key, s in schemas.items()}
        for schema, channel, message in reader.iter_messages():
            assert (channel.message_encoding, schema.encoding) == ("json", "jsonschema")
            fields = json.loads(message.data, parse_constant=pytest.fail)
            if message.sequence < 3:
                validators[schema.id].validate(fields)
            if schema.name == "foxglove.FrameTransform":
                assert list(fields["timestamp"].values()) == list(
                    divmod(message.publish_time, 10**9)
                )
                frames.append([fields["rotation"][axis] for axis in "xyzw"])
    assert frames == run.state["estimate_xyzw"][::5].tolist()
    assert transforms.of_body([math.nan, 0, 0, 1], 0) is None

    assert run.result == json.loads((tmp_path / "out/result.json").read_text())
    assert run.state["wheel_speed_rad_s"].shape == (run.result["ticks"], 4)
    assert (run.complete, len(run.plans), run.cones["directions"].shape[1]) == (True, 1, 6)
    assert [event["text"] for event in run.events] == [e["text"] for e in run.result["events"]]


def test_the_manuals_python_examples(commands, hil):
    _, live, loading = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/reference/telemetry.md").read_text(), re.S
    )
    live = live.replace("tcp://127.0.0.1:9872", endpoint := free_endpoint())
    watcher = commands.python(
        "-c", live.replace("    for topic", "    print('ready')\n    for topic")
    )
    watcher.wait_to_say("ready")
    hil(
        "run",
        write_files(commands.folder, scenario_data(SHORT)),
        "--telemetry",
        endpoint,
        "--out",
        "out",
    )
    assert (watcher.wait(30), "pass with 0 messages missed" in watcher.output) == (0, True)
    exec(loading, names := {})
    assert names["run"].complete
