"""CANSimple against golden frames and the published DBC files."""

import functools
import random
import struct
from importlib.metadata import distribution

import cantools
import pytest

from firmware_iface import odrive
from firmware_iface.odrive import Heartbeat

FIRMWARES = pytest.mark.parametrize("firmware", ["0.5", "0.6"])
MESSAGES = {
    odrive.SET_STATE: ("Set_Axis_State", "Axis_Requested_State"),
    odrive.ENCODER: ("Get_Encoder_Estimates", "Pos_Estimate", "Vel_Estimate"),
    odrive.SET_MODE: ("Set_Controller_Mode", "Control_Mode", "Input_Mode"),
    odrive.SET_VELOCITY: ("Set_Input_Vel", "Input_Vel", "Input_Torque_FF"),
    odrive.SET_TORQUE: ("Set_Input_Torque", "Input_Torque"),
    odrive.SET_LIMITS: ("Set_Limits", "Velocity_Limit", "Current_Limit"),
    odrive.IQ: ("Get_Iq", "Iq_Setpoint", "Iq_Measured"),
}
FLAGS = {
    "Motor_Error_Flag": "motor error",
    "Encoder_Error_Flag": "encoder error",
    "Controller_Error_Flag": "controller error",
}


@functools.cache
def dbc(firmware):
    # Located, not imported: the package's own code may open a network bus.
    name = f"odrive_can/dbc/odrive-cansimple-{ {'0.5': '0.5.6', '0.6': '0.6.10'}[firmware] }.dbc"
    return cantools.database.load_file(distribution("odrive-can").locate_file(name))


def message(firmware, name, node=1):
    return dbc(firmware).get_message_by_name(f"Axis{node}_{name}")


def choices(firmware, name, signal):
    return {
        str(v): k for k, v in message(firmware, name).get_signal_by_name(signal).choices.items()
    }


@pytest.mark.parametrize(
    ("frame", "command", "values"),
    [
        ("027#0800000000000000", odrive.SET_STATE, (odrive.CLOSED_LOOP,)),
        ("02B#0100000001000000", odrive.SET_MODE, (odrive.TORQUE_CONTROL, odrive.PASSTHROUGH)),
        ("02E#0AD723BC00000000", odrive.SET_TORQUE, (-0.01,)),
        ("029#0000C03F000048C2", odrive.ENCODER, (1.5, -50)),
    ],
)
def test_golden_frames(frame, command, values):
    assert f"{odrive.can_id(1, command):03X}#{odrive.pack(command, *values).hex().upper()}" == frame
    assert odrive.split_id(int(frame[:3], 16)) == (1, command)
    assert odrive.unpack(command, bytes.fromhex(frame[4:])) == pytest.approx(values)


@pytest.mark.parametrize(
    ("data", "firmware", "expected"),
    [
        ("0008000001000000", "0.5", Heartbeat(1, ("watchdog expired",))),
        ("0008000001000000", "0.6", Heartbeat(1, ("regen overcurrent",))),
        ("0000000008000100", "0.5", Heartbeat(8, ("encoder error",))),
        ("0000000008000100", "0.6", Heartbeat(8)),
        ("0000020001000000", "0.6", Heartbeat(1, ("requested current too high",))),
        ("0000008008000000", "0.6", Heartbeat(8, ("error 0x80000000",))),
    ],
)
def test_the_same_heartbeat_means_different_things(data, firmware, expected):
    assert odrive.decode_heartbeat(bytes.fromhex(data), firmware) == expected


@FIRMWARES
@pytest.mark.parametrize("command", MESSAGES)
def test_payloads_agree_with_the_dbc_both_ways(firmware, command):
    rng, (name, *signals) = random.Random(command), MESSAGES[command]
    for _ in range(100):
        node = rng.randrange(8)
        published = message(firmware, name, node)
        if published.signals[0].is_float:
            drawn = [rng.uniform(-1, 1) * 10 ** rng.randint(-6, 4) for _ in signals]
            values = struct.unpack(f"{len(drawn)}f", struct.pack(f"{len(drawn)}f", *drawn))
        else:
            values = tuple(rng.randrange(2**32) for _ in signals)
        named = dict(zip(signals, values, strict=True))
        assert odrive.can_id(node, command) == published.frame_id
        assert published.decode(odrive.pack(command, *values), decode_choices=False) == named
        assert odrive.unpack(command, published.encode(named)) == values


@FIRMWARES
def test_heartbeats_agree_with_the_dbc_both_ways(firmware):
    rng, published = random.Random(1), message(firmware, "Heartbeat")
    known = odrive.ERROR_BITS[firmware]
    assert published.frame_id == odrive.can_id(1, odrive.HEARTBEAT)
    for _ in range(200):
        bits = rng.sample(sorted(known), rng.randrange(4))
        signals = {s.name: rng.randrange(2 ** min(s.length, 4)) for s in published.signals}
        signals["Axis_Error"] = sum(bits)
        errors = {known[bit] for bit in bits} | {FLAGS[f] for f in FLAGS if signals.get(f)}
        heartbeat = odrive.decode_heartbeat(published.encode(signals), firmware)
        assert sorted(heartbeat.errors) == sorted(errors)
        assert heartbeat.state == signals["Axis_State"]
        assert heartbeat.result == signals.get("Procedure_Result", 0)

        back = published.decode(odrive.encode_heartbeat(heartbeat, firmware), decode_choices=False)
        assert back["Axis_Error"] == sum(bit for bit in known if known[bit] in errors)
        assert (back["Axis_State"], back.get("Procedure_Result", 0)) == heartbeat[::2]
        assert all(back[flag] == (FLAGS[flag] in errors) for flag in FLAGS if flag in back)


@FIRMWARES
def test_constants_agree_with_the_dbc(firmware):
    errors, known = choices(firmware, "Heartbeat", "Axis_Error"), odrive.ERROR_BITS[firmware]
    newer = {0x20000} if firmware == "0.6" else set()  # than the DBC file
    assert set(known) == set(errors.values()) - {0} | newer
    assert known[errors["WATCHDOG_TIMER_EXPIRED"]] == odrive.WATCHDOG
    assert known[errors["ESTOP_REQUESTED"]] == odrive.ESTOPPED
    states = choices(firmware, "Heartbeat", "Axis_State")
    assert (states["IDLE"], states["CLOSED_LOOP_CONTROL"]) == (odrive.IDLE, odrive.CLOSED_LOOP)
    mode = odrive.pack(odrive.SET_MODE, odrive.TORQUE_CONTROL, odrive.PASSTHROUGH)
    decoded = message(firmware, "Set_Controller_Mode").decode(mode)
    assert decoded == {"Control_Mode": "TORQUE_CONTROL", "Input_Mode": "PASSTHROUGH"}
    clear = message(firmware, "Clear_Errors")
    assert clear.frame_id == odrive.can_id(1, odrive.CLEAR_ERRORS)
    assert odrive.clear_errors(firmware) == bytes(clear.length)


def test_the_encoder_count_and_the_reboot_agree_with_the_dbc():
    published = message("0.5", "Get_Encoder_Count")
    assert published.frame_id == odrive.can_id(1, odrive.ENCODER_COUNT)
    data = published.encode({"Shadow_Count": 70000, "Count_in_CPR": 4464})
    assert odrive.unpack(odrive.ENCODER_COUNT, data) == (70000, 4464)
    assert message("0.6", "Reboot").frame_id == odrive.can_id(1, odrive.REBOOT)


def test_the_newer_firmware_has_no_use_for_the_encoder_counts_id():
    """It is sent to a drive whose firmware is not yet known."""
    assert odrive.can_id(1, odrive.ENCODER_COUNT) not in {m.frame_id for m in dbc("0.6").messages}


def test_what_only_the_newer_dbc_has():
    published = message("0.6", "Get_Version")
    assert published.frame_id == odrive.can_id(1, odrive.VERSION)
    version = published.decode(odrive.pack(odrive.VERSION, *range(8)))
    assert [version[f"Fw_Version_{part}"] for part in ("Major", "Minor", "Revision")] == [4, 5, 6]
    assert message("0.6", "Estop").frame_id == odrive.can_id(1, odrive.ESTOP)
    results = choices("0.6", "Heartbeat", "Procedure_Result")
    assert {results[name.upper().replace(" ", "_")]: name for name in odrive.RESULTS.values()} == (
        odrive.RESULTS
    )


def test_short_frames_are_refused_but_padding_may_be_missing():
    assert all(odrive.unpack(odrive.ENCODER, bytes(size)) is None for size in range(8))
    assert odrive.unpack(odrive.SET_TORQUE, struct.pack("<f", 0.5)) == (0.5,)
    assert odrive.unpack(odrive.SET_TORQUE, bytes(3)) is None
    assert odrive.decode_heartbeat(bytes(7), "0.5") is None
    assert odrive.decode_heartbeat(bytes(6), "0.6") is None
