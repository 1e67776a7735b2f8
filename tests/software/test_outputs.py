"""Reading a line of outputs."""

import pytest

from hil.software.outputs import read_outputs


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        *((f'"body_torque_nm": [0, {word}, 0]', "with NaN") for word in ("nan", "-nan", "-inf")),
        *((f'"body_torque_nm": [0, {word}, 0]', "with NaN") for word in ("Infinity", "1e999")),
        *((f'"body_torque_nm": [0, {word}, 0]', "with NaN") for word in ("null", '"1"', "[1]")),
        (f'"body_torque_nm": [0, 1{"0" * 400}, 0]', "with NaN"),
        ('"body_torque_nm": [0, 1e200, 0]', "with NaN"),
        ('"body_torque_nm": 1', "not a list of 3 numbers"),
        ('"wheel_torque_nm": []', "0 numbers for wheel_torque_nm, which needs 2"),
        ('"wheel_torque_nm": [0, 0], "body_torque_nm": [0, 0, 0]', "gave both"),
        ('"wheel_torque_nm": null', "gave neither"),
        ('"wheel_torque_nm": [0, 0], "estimate_xyzw": [0, 0, 0, 0]', "a zero estimate"),
        ('"wheel_torque_nm": [0, 0], "dipole_a_m2": [0]', "1 numbers for dipole_a_m2"),
        ('"wheel_torque_nm": [0, 0], "telemetry": [1]', "not a map"),
        ('"wheel_torque_nm": [0, 0], "telemetry": {"a": 1, "b": NaN}', "number, for 'b'"),
        ('"wheel_torque_nm": [0, 0], "telemetry": {"mode": "safe"}', "number, for 'mode'"),
        ('"wheel_torque_nm": [0, 0', "other than a JSON object"),
        ('"wheel_torque_nm": ' + "[" * 10_000, "other than a JSON object"),
    ],
    ids=lambda text: text[:60],
)
def test_a_wrong_line_is_named(rest, words):
    with pytest.raises(ValueError, match=words):
        read_outputs(f'{{"tick": 3, {rest}}}'.encode(), 3, 2)


@pytest.mark.parametrize("line", [b"", b"\xff\xfe", b"[1]", b"starting up"])
def test_what_is_no_object_is_named(line):
    with pytest.raises(ValueError, match="other than a JSON object"):
        read_outputs(line, 0, 3)


def test_null_stands_for_a_field_that_is_left_out():
    line = b'{"tick": 3.0, "wheel_torque_nm": [1, 2.5], "body_torque_nm": null, "extra": 1}'
    assert read_outputs(line, 3, 2) == ({"tick": 3, "wheel_torque_nm": [1, 2.5]}, ["extra"])
