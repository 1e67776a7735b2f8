import itertools

import jsonschema
import msgspec
import numpy as np

from hil.telemetry.dictionary import TOPICS, json_schema
from hil.telemetry.stream import result_message
from tests.runs import SHORT, run_to_end
from tests.software.hosting import BRIEF, hosted, software


def answers():
    return hosted(software(do="outputs['dipole_a_m2'] = [0, 0, 0]"), steps=BRIEF).answers


def test_a_run_sends_exactly_the_dictionarys_fields():
    partner = {"inertia_kg_m2": np.eye(3).tolist(), "max_torque_nm": 1, "max_rate_deg_s": 1}
    moving = {**SHORT["keep_out"][0], "axis": [0, 0, 1], "rate_deg_s": 0.1}
    run = run_to_end({**SHORT, "partner": partner, "keep_out": [moving]})
    last = dict([*run.messages, ("result", result_message(run.result, 0.0))])
    last["setup"] |= {"replay": True, "watched": True}
    last["software"] = {"body_torque_nm": [0, 0, 0], **answers()[-1]}
    sizes = {"wheel": 4, "device": 6, "cone": 1, "3 cone": 3, "4 sample": 512}
    assert last.keys() == TOPICS.keys()
    for topic, message in last.items():
        jsonschema.validate(msgspec.to_builtins(message), json_schema(topic))
        assert message.keys() == {field.name for field in TOPICS[topic]}
        for field in TOPICS[topic]:
            if size := sizes.get(field.size, field.size):
                assert len(message[field.name]) == size


def test_each_topic_is_numbered_from_zero():
    messages = run_to_end(SHORT).messages
    for topic in ("state", "event", "setup", "health", "inputs"):
        numbers = [message["seq"] for name, message in messages if name == topic]
        assert numbers == list(range(len(numbers)))
        assert len(numbers) > 1


def test_no_topic_begins_with_another():
    assert not any(a.startswith(b) for a, b in itertools.permutations(TOPICS, 2))
