"""Matching our fields to an FMU's variables, which needs no FMU."""

import re

import pytest

from hil.errors import BadKeyError
from hil.software import fmu_names, interface
from hil.software.fmu_names import FIELDS, INPUT, PARAMETER, Samples, parameters_of
from hil.software.hosts.fmu_variables import Variable, Variables
from hil.software.hosts.fmu_wiring import Wiring
from tests.software.fmus import config, gyro_sample, inputs, tracker_sample

PARAMETERS = parameters_of(config() | {"seed": 2**40 + 5})
TORQUE = "output body_torque_nm:3"


def wire(declared, names=None, **options):
    """From lines such as "input Boolean a b[0] c:4x3", where c is an FMI 3 array."""
    variables = []
    for line in declared.split(";"):
        causality, *words = line.split()
        kind = words.pop(0) if re.match("Binary|Bool|U?Int|Float|String", words[0]) else "Real"
        for name, _, shape in (word.partition(":") for word in words):
            sizes = tuple(map(int, shape.split("x"))) if shape else ()
            variables.append(Variable(name, len(variables), kind, causality, sizes))
    return Wiring(Variables(variables), names or {}, PARAMETERS, options)


def by_name(wired):
    return {element.name: value for element, value in wired.items()}


def test_every_parameter_has_a_value_and_the_table_has_every_field():
    assert set(PARAMETERS) == {field.name for field in FIELDS[PARAMETER]}
    given = {field.name: [] for field in interface.INPUTS.fields}
    assert {field.name for field in FIELDS[INPUT]} <= set(Samples(0).inputs_of(given))
    assert "| `wheel_axis` | parameter | number | wheels by 3 |" in fmu_names.table()
    assert len(fmu_names.table().splitlines()) == 2 + sum(map(len, FIELDS.values()))


def test_the_gyro_gives_the_mean_of_its_valid_samples_and_then_holds_it():
    samples = Samples(1)
    gyro = [gyro_sample(1, [1, 2, 3]), gyro_sample(2, [9, 9, 9], False), gyro_sample(4, [3, 2, 0])]
    for given, count in ((gyro, 2), (gyro[1:2], 0), ([], 0)):
        fields = samples.inputs_of(inputs(gyro=given))
        assert (fields["gyro_rate_rad_s"], fields["gyro_t_s"]) == ([2, 2, 1.5], 2.5)
        assert (fields["gyro_count"], fields["gyro_valid"]) == (count, count > 0)


def test_each_tracker_gives_its_newest_valid_sample():
    samples, (a, b) = Samples(2), ([1, 0, 0, 0], [0, 1, 0, 0])
    for given, new, valid in (
        ([tracker_sample(1, a), tracker_sample(2, b)], True, True),
        ([], False, True),
        ([tracker_sample(3, a, False)], False, False),
    ):
        fields = samples.inputs_of(inputs(trackers=[[], given]))
        assert fields["tracker_attitude_xyzw"] == [[0, 0, 0, 1], b]
        assert fields["tracker_t_s"] == [0, 2]
        assert (fields["tracker_new"], fields["tracker_valid"]) == ([False, new], [False, valid])


@pytest.mark.parametrize("spelling", ["[0] [1] [2]", "[1] [2] [3]", "[1,1] [2,1] [3,1]"])
def test_scalars_may_count_from_zero_or_one_in_any_order(spelling):
    names = [f"rate_rad_s{index}" for index in spelling.split()]
    wiring = wire(f"{TORQUE}; input {' '.join(reversed(names))}")
    assert by_name(wiring.inputs) == {name: ("rate_rad_s", n) for n, name in enumerate(names)}


@pytest.mark.parametrize("spelling", ["[{i},{j}]", "[{i}][{j}]", "[{n}]"])
def test_a_matrix_goes_row_by_row(spelling):
    names = ["wheel_axis" + spelling.format(i=n // 3, j=n % 3, n=n) for n in range(12)]
    values = by_name(wire(f"{TORQUE}; parameter {' '.join(sorted(names))}").constants)
    assert [values[name] for name in names] == [x for row in PARAMETERS["wheel_axis"] for x in row]


def test_a_row_goes_to_an_array():
    wiring = wire(f"{TORQUE}; parameter a:3", {"wheel_axis[1]": "a"})
    assert list(wiring.constants.values()) == PARAMETERS["wheel_axis"][1]


def test_names_and_options_go_before_default_names():
    declared = f"{TORQUE} u:4; input rate_rad_s:3 Bus.spare; parameter max_rate_rad_s; local tick"
    names = {"gyro_rate_rad_s": "rate_rad_s", "wheel_torque_nm": "u"}
    wiring = wire(declared, names, max_rate_rad_s=9, Bus={"spare": 1})
    assert {name for name, _ in wiring.inputs.values()} == {"gyro_rate_rad_s"}
    assert by_name(wiring.constants) == {"max_rate_rad_s": 9, "Bus.spare": 1}
    assert list(wiring.outputs) == ["wheel_torque_nm"]
    assert [each.name for each in wiring.telemetry] == [f"body_torque_nm[{n}]" for n in (1, 2, 3)]


def test_a_spare_wheel_is_left_out_and_a_long_seed_is_cut():
    wiring = wire("output wheel_torque_nm:6; parameter Int32 wheel_count seed")
    assert (len(wiring.outputs["wheel_torque_nm"]), wiring.telemetry) == (4, [])
    assert by_name(wiring.constants) == {"wheel_count": 4, "seed": 5}


def test_a_binary_input_is_left_alone():
    wiring = wire(f"{TORQUE}; input Binary blob")
    assert (wiring.inputs, wiring.constants) == ({}, {})


def test_telemetry_can_be_chosen():
    wiring = wire(f"{TORQUE} many:99; local inner", {"telemetry": ["many[7]", "inner"]})
    assert [each.name for each in wiring.telemetry] == ["many[7]", "inner"]


@pytest.mark.parametrize(
    ("declared", "names", "words"),
    [
        ("input w:3", {"rate_rads": "w"}, "names.rate_rads: is not one .* mean 'rate_rad_s'"),
        ("input Omega:3", {"rate_rad_s": "omega"}, "no variable 'omega' .* mean 'Omega'.*: Omega"),
        ("input w:3", {"rate_rad_s": 3}, "must be the name of"),
        ("input w:3", {"rate_rad_s": {"x": "w"}}, "must be the name of"),
        ("input w:4", {"rate_rad_s": "w"}, "has size 3 here, but the FMU's w has size 4"),
        ("input a b", {"rate_rad_s": ["a", "b"]}, "has size 3 here, .* has size 2"),
        ("input a", {"rate_rad_s[3]": "a"}, "is outside rate_rad_s, .* counts from 0"),
        ("input a", {"t_s[0]": "a"}, "is outside t_s"),
        ("input w:3", {"t_s": "w[0]"}, r"no w\[0\]; the elements .* w\[1\] to w\[3\]"),
        ("input a", {"t_s": "a", "gyro_t_s": "a"}, "a is given two values"),
        ("output w:3", {"rate_rad_s": "w"}, "causality output, but rate_rad_s needs .* input"),
        ("input m:3", {"dipole_a_m2": "m"}, "causality input, but dipole_a_m2 needs .* output"),
        ("output a", {"dipole_a_m2[0]": "a"}, r"no variable for dipole_a_m2\[1\], "),
        ("output a m:3", {"dipole_a_m2": "m", "dipole_a_m2[0]": "a"}, "is named twice"),
        ("output String a", {"telemetry": ["a"]}, "a is of type String"),
        ("output many:65", {}, "names.telemetry: the FMU has 65 numbers"),
        ("output wheel_torque_nm:4", {}, "has both wheel_torque_nm and body_torque_nm"),
        ("parameter goal_xyzw:4", {}, "causality parameter, but goal_xyzw needs"),
        ("input Int32 rate_rad_s:3", {}, "type Int32, but rate_rad_s needs a real"),
        ("input Boolean tick", {}, "type Boolean, but tick needs an integer"),
        ("input rate_rad_s[0] rate_rad_s[2]", {}, "rate_rad_s is not a whole array"),
        ("input wheel_speed_rad_s:3", {}, "has size 4 here, but .* has size 3$"),
        ("input wheel_speed_rad_s:5", {}, "spare rows only if it takes wheel_count"),
        ("parameter wheel_axis:3x4", {}, "has size 4 by 3 here, but .* has size 3 by 4"),
        ("parameter a:2", {"period_s": "a[1]"}, r"nothing feeds the FMU's a\[2\]"),
        (
            "input t_s gyro_rate:3",
            {},
            r"feeds the FMU's gyro_rate\[1\] \(did you mean 'gyro_rate_rad_s'\?\)"
            r".* inputs are: t_s, gyro_rate\. .* fields are: tick, ",
        ),
    ],
)
def test_a_mistake_in_the_names_is_explained(declared, names, words):
    with pytest.raises(BadKeyError, match=words):
        wire(f"{TORQUE}; {declared}", names)


def test_an_fmu_must_give_a_torque():
    with pytest.raises(BadKeyError, match=r"has neither .* Its outputs are: u$"):
        wire("output u[1] u[2] u[3]")


@pytest.mark.parametrize(
    ("declared", "value", "words"),
    [
        ("parameter gains", 1, r"no variable 'gain' \(did you mean 'gains'"),
        ("calculatedParameter gain", 1, "causality calculatedParameter"),
        ("parameter gain:3", [1, 2], "has size 2, but the FMU's has 3"),
        ("parameter gain:3", [[1, 2], [3]], "rows must all be of one length"),
        ("parameter gain", "high", "type Real, which cannot hold 'high'"),
        ("parameter Int32 gain", 1.5, "cannot hold 1.5"),
        ("parameter UInt8 gain", 256, "cannot hold 256"),
        ("parameter Boolean gain", 2, "cannot hold 2"),
        ("parameter String gain", 2, "cannot hold 2"),
    ],
)
def test_a_mistake_in_an_option_is_explained(declared, value, words):
    with pytest.raises(BadKeyError, match=f"options.gain: .*{words}"):
        wire(f"{TORQUE}; {declared}", gain=value)
