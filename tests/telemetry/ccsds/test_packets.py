import io
import json
import math
from pathlib import Path

import pytest
import space_packet_parser as spp
from lxml import etree

from hil import limits
from hil.telemetry.ccsds import layout, xtce
from hil.telemetry.ccsds.packets import MalformedError, Packetizer
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.stream import result_message
from tests.runs import SHORT, run_to_end
from tests.support import SAMPLES
from tests.telemetry.ccsds.messages import (
    BRIDGED,
    LEFT_OUT,
    MISSING_INTEGER,
    differences,
    expected,
    message,
)

_LINES = (SAMPLES / "format1/ccsds.jsonl").read_text("utf-8").splitlines()
GOLDEN_MESSAGES = dict(map(json.loads, _LINES))


@pytest.fixture
def through(decode):
    """A message's parameters, from all its packets."""
    packetizer = Packetizer()

    def call(topic, sent):
        packets = packetizer.packets(topic, sent)
        return {name: value for packet in packets for name, value in decode(packet).items()}

    return call


@pytest.mark.filterwarnings("error")  # the parser warns of bytes that the XTCE leaves over
def test_a_run_is_decoded_exactly(through):
    run = run_to_end(SHORT)
    seen = set()
    for topic, sent in [*run.messages, ("result", result_message(run.result, 1e9))]:
        if topic not in BRIDGED:
            assert not through(topic, sent)
        elif topic != "state" or sent["seq"] % 20 == 0:
            found = through(topic, sent)
            assert not differences(found, expected(topic, sent))
            assert abs(found["TIME_MS"] - 1000 * sent["timestamp"]) <= 0.5
            seen.add(topic)
    assert seen == set(BRIDGED)


def test_no_field_has_moved_since_the_first_release(through):
    """A packet may grow at its end, and others may be added. The sample is never rewritten."""
    packetizer, new = Packetizer(), {}
    for topic, sent in GOLDEN_MESSAGES.items():
        new |= {packet[:4]: packet for packet in packetizer.packets(topic, sent)}
        assert not differences(through(topic, sent), expected(topic, sent))
    old = list(spp.ccsds_generator((SAMPLES / "format1/ccsds.bin").read_bytes()))
    assert [packet.apid for packet in old] == [103, 104, 105, 106, 100, 101, 102, 103]
    for packet in old:
        assert new[packet[:4]][6 : len(packet)] == packet[6:]


def test_an_older_xtce_reads_a_packet_that_has_grown():
    state = layout.PACKETS[0]
    older = xtce.document((state._replace(entries=state.entries[:-1]),))
    (packet,) = Packetizer().packets("state", GOLDEN_MESSAGES["state"])
    with pytest.warns(UserWarning, match="Number of bits parsed"):
        found = spp.load_xtce(io.BytesIO(older.encode())).parse_bytes(packet)
    assert differences(found, expected("state", GOLDEN_MESSAGES["state"])).keys() == {
        "state_missed"
    }


@pytest.mark.parametrize("topic", BRIDGED)
def test_each_field_is_in_a_packet_or_left_out_on_purpose(topic):
    placed = {e.field.name for one in layout.PACKETS if one.topic == topic for e in one.entries}
    unplaced = {field.name for field in TOPICS[topic]} - placed - LEFT_OUT
    assert not unplaced, "name it at the end of a packet in hil/telemetry/ccsds/layout.py"


def test_the_largest_bench_has_its_slots_and_each_packet_fits_an_ethernet_frame():
    assert layout.SLOTS["wheel"] >= limits.MAX_WHEELS
    assert layout.SLOTS["device"] >= limits.MAX_WHEELS + 1 + limits.MAX_TRACKERS
    assert max(layout.HEADER.size + one.body.size for one in layout.PACKETS) <= 1500 - 40 - 8


def test_the_xtce_is_valid_and_has_the_dictionarys_units():
    text = xtce.document().encode()
    schema = etree.parse(Path(spp.__file__).parent / "xtce/schemas/SpaceSystem.xsd")
    for remote in schema.xpath("//*[local-name()='import' or @ref='xml:base']"):
        remote.getparent().remove(remote)  # it would have to be fetched, and we do not use it
    etree.XMLSchema(schema).assertValid(etree.fromstring(text))
    parameters = spp.load_xtce(io.BytesIO(text)).parameters
    units = {"state_gyro_rad_s_z": "rad/s", "state_wheel_torque_nm_7": "N m", "state_mode": None}
    assert {name: parameters[name].parameter_type.unit for name in units} == units


def test_the_count_wraps_for_each_apid_and_goes_on_into_the_next_run(decode):
    packetizer = Packetizer()
    packets = [packetizer.packets("event", message())[0] for _ in range(2**14 + 1)]
    packetizer.packets("setup", message(run_id="next"))
    packets += packetizer.packets("event", message()) + packetizer.packets("health", message())
    found = list(map(decode, packets[-4:]))
    counts = [(one["PKT_APID"], one["SRC_SEQ_CTR"]) for one in found]
    assert counts == [(102, 16383), (102, 0), (102, 1), (101, 0)]
    for one, packet in zip(found, packets[-4:], strict=True):
        assert (one["VERSION"], one["TYPE"], one["SEC_HDR_FLG"], one["SEQ_FLGS"]) == (0, 0, 1, 3)
        assert one["PKT_LEN"] == len(packet) - 7


def test_missing_data_never_looks_like_a_reading(through):
    found = through("state", message(wheel_speed_rad_s=[0.0, math.nan, None], step=math.nan))
    assert found["state_wheel_speed_rad_s_0"] == 0
    absent = ["clearance_deg", "truth_xyzw_w", *(f"wheel_speed_rad_s_{n}" for n in (1, 2, 3))]
    assert all(math.isnan(found[f"state_{name}"]) for name in absent)
    assert found["state_step"] == found["state_missed"] == MISSING_INTEGER
    assert found["state_mode"] == "missing"
    found = through("health", message(condition=[0, 3, 4, -1], silence_s=[math.inf]))
    conditions = [found[f"health_condition_{n}"] for n in range(5)]
    assert conditions == ["good", "dropped", "unknown", "unknown", "missing"]
    assert found["health_silence_s_0"] == math.inf
    assert through("result", message(verdict="splendid"))["result_verdict"] == "unknown"


def test_a_following_run_clears_the_verdict_once(through):
    first, second = message(run_id="first"), message(run_id="second")
    assert through("setup", first)["result_verdict"] == "missing"
    assert "result_verdict" not in through("setup", first)
    assert through("result", message(verdict="pass"))["result_verdict"] == "pass"
    assert through("setup", first)["result_verdict"] == "missing"  # a replay of it
    assert through("setup", second)["result_verdict"] == "missing"  # though that was killed


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("</a> & ]]> ☀", "</a> & ]]> ☀"),
        ("x" * 100, "x" * 100),
        ("x" * 101, "x" * 97 + "…"),
        ("é" * 100, "é" * 48 + "…"),
        ("a\0b", "a\ufffdb"),
    ],
)
def test_names_are_values_and_are_cut_between_characters(through, name, shown):
    found = through("setup", message(device_names=[name, "imu"]))
    assert (found["setup_device_names_0"], found["setup_device_names_1"]) == (shown, "imu")


def test_cones_without_a_slot_are_counted(through):
    found = through("setup", message(cone_names=[f"cone{n}" for n in range(limits.CONE_SLOTS)]))
    assert (found["setup_cone_names_7"], found["setup_cone_count"]) == ("cone7", limits.CONE_SLOTS)


@pytest.mark.parametrize(
    ("topic", "fields", "words"),
    [
        ("state", {"t_s": "1"}, "t_s: expected number"),
        ("state", {"t_s": True}, "t_s: expected number"),
        ("state", {"step": 1.5}, "step: expected integer"),
        ("state", {"missed": 2**63}, "64 bits"),
        ("state", {"estimate_xyzw": [0, 0, 1]}, "estimate_xyzw: expected a list"),
        ("state", {"wheel_speed_rad_s": 3}, "wheel_speed_rad_s: expected a list"),
        ("event", {"text": b"bytes"}, "text: expected string"),
        ("setup", {"cone_soft": [1]}, "cone_soft: expected boolean"),
        *(("setup", {"timestamp": t}, "timestamp") for t in (None, "", -1, math.nan, math.inf)),
    ],
)
def test_a_malformed_message_is_refused_and_takes_no_count(through, topic, fields, words):
    with pytest.raises(MalformedError, match=words):
        through(topic, message(**fields))
    assert through(topic, message())["SRC_SEQ_CTR"] == 0
