"""FMUs from exporters that we did not write, stepped alone and flown."""

import multiprocessing
import re
from types import SimpleNamespace

import numpy as np
import pytest

from hil.errors import BadKeyError
from hil.software.hosts.fmu import Fmu
from hil.software.hosts.fmu_archive import Archive
from hil.software.hosts.fmu_instance import Batch
from hil.software.hosts.fmu_variables import Variable
from hil.software.hosts.host import SoftwareError
from tests.runs import SHORT, run_to_end
from tests.software.fmus import build, changed, config, fly, gyro_sample, inputs, tracker_sample
from tests.support import mostly_slow, scenario_data, write_files

TORQUE = {"body_torque_nm": ("output", "Real", (3,))}
LAW = """
def law(kp, kd, inertia, q, goal, rate):
    (x, y, z, w), (a, b, c, d) = q, goal
    error = [d*x - w*a - b*z + c*y, d*y - w*b - c*x + a*z, d*z - w*c - a*y + b*x]
    accel = [-2 * kp * e - kd * r for e, r in zip(error, rate)]
    return [sum(inertia[3 * i + j] * accel[j] for j in range(3)) for i in range(3)]
"""
CONTROLLER = TORQUE | {
    "kp": ("parameter", "Real", ()),
    "kd": ("parameter", "Real", ()),
    "inertia_kg_m2": ("parameter", "Real", (3, 3)),
    "estimate_xyzw": ("input", "Real", (4,)),
    "goal_xyzw": ("input", "Real", (4,)),
    "rate_rad_s": ("input", "Real", (3,)),
    "clock_s": ("output", "Real", ()),
}
CONTROL = f"""{LAW}
v["body_torque_nm"][:] = law(
    *v["kp"], *v["kd"], v["inertia_kg_m2"], v["estimate_xyzw"], v["goal_xyzw"], v["rate_rad_s"]
)
v["clock_s"][0] = t_s
"""
CLASS = f"""{LAW}
class Adcs:
    def start(self, config):
        self.fixed = config.options.kp, config.options.kd, sum(config.inertia_kg_m2, [])

    def step(self, inputs):
        state = inputs.estimate_xyzw, inputs.goal_xyzw, inputs.rate_rad_s
        return dict(body_torque_nm=law(*self.fixed, *state))
"""


@pytest.fixture(scope="module")
def apart():
    """Calls a function in another process, which an FMU may spoil or crash."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield lambda function, *arguments: pool.apply_async(function, arguments).get(60)


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    return {n: build(tmp_path_factory.mktemp("fmu"), n, CONTROLLER, CONTROL) for n in (2, 3)}


def slew(kp=1, **software):
    step = {**SHORT["steps"][0], "guidance": "own", "duration_s": 10}
    software = {"rate_hz": 20, "options": {"kp": kp, "kd": 2}, **software}
    return {**SHORT, "steps": [step], "software": software}


def run(hil, folder, scenario, *options):
    status, *said = hil("run", write_files(folder, scenario_data(scenario)), *options)
    return status, " ".join(" ".join(said).split())


@pytest.mark.parametrize("version", mostly_slow([2, 3], quick=1))
def test_it_flies_a_slew_and_passes(hil, tmp_path, controllers, version):
    scenario = slew(fmu=str(controllers[version]))
    status, said = run(hil, tmp_path, scenario, "--no-record")
    assert status == 0, said


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_it_fails_with_its_gain_flipped(hil, tmp_path, controllers, version):
    assert run(hil, tmp_path, slew(-1, fmu=str(controllers[version])), "--no-record")[0] == 1


@pytest.mark.slow
def test_its_other_outputs_are_open_to_bounds(hil, tmp_path, controllers):
    for most_s, status in ((11, 0), (9, 1)):
        checks = {"bounds": [{"field": "software.clock_s", "max": most_s}]}
        scenario = slew(fmu=str(controllers[2])) | {"checks": checks}
        assert run(hil, tmp_path, scenario, "--out", f"out{status}")[0] == status
        assert "clock_s" in (tmp_path / f"out{status}/result.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_the_same_controller_as_a_class_gives_the_same_run(tmp_path, controllers, version):
    (tmp_path / "adcs.py").write_text(CLASS)
    ours = run_to_end(slew(python=f"{tmp_path}/adcs.py:Adcs")).column("truth_xyzw")
    theirs = run_to_end(slew(fmu=str(controllers[version]))).column("truth_xyzw")
    assert ours[-1, 2] > 0.025
    assert np.array_equal(ours, theirs)


def test_a_mistake_in_the_names_is_refused_before_arming(hil, tmp_path, controllers):
    scenario = slew(fmu=str(controllers[2]), names={"reference_xyzw": "goal_xyz"})
    status, said = run(hil, tmp_path, scenario, "--no-record")
    assert status == 2
    assert "software.names.reference_xyzw: the FMU has no variable 'goal_xyz'" in said
    assert "did you mean 'goal_xyzw'?" in said


@pytest.mark.slow
def test_a_failed_step_is_a_fault_of_the_run(hil, tmp_path):
    path = build(tmp_path, 3, CONTROLLER, "if t_s > 0.99: raise RuntimeError('singular')")
    status, said = run(hil, tmp_path, slew(fmu=str(path)), "--no-record")
    assert status == 3
    assert re.search("fmi3DoStep failed .*singular.* at tick 20", said)


@pytest.mark.parametrize("version", [2, 3])
def test_each_type_goes_in_and_comes_out_in_the_same_step(apart, tmp_path, version):
    given = {
        "tick": ("input", "Integer", ()),
        "gyro_count": ("input", "Real", ()),
        "tracker_new": ("input", "Boolean", (1,)),
        "wheel_valid": ("input", "Boolean", (4,)),
        "cone_directions": ("input", "Real", (2, 3)),
        "cone_count": ("parameter", "Integer", ()),
        "wheel_axis": ("parameter", "Real", (4, 3)),
        "period_s": ("input", "Real", ()),
        "mode": ("input", "Integer", ()),
    }
    echoes = {f"{name}_out": ("output", *rest) for name, (_, *rest) in given.items()}
    more = {"label": ("parameter", "String", ()), "text": ("output", "String", ())}
    step = f"""
        for name in {list(given)}:
            v[name + "_out"][:] = v[name]
        v["body_torque_nm"][:] = t_s, step_s, len(v["label"][0])
    """
    path, start = build(tmp_path, version, given | echoes | more | TORQUE, step), config()
    start["options"] = {"mode": 7, "label": "four"}
    fields = {"wheel_valid": [True, False, True, True], "cone_directions": [[0.1, 0.2, 0.3]]}
    samples = {"gyro": [gyro_sample(0, [0, 0, 0])] * 2, "trackers": [[tracker_sample(0, [1] * 4)]]}
    steps = [inputs(tick, **fields) for tick in range(30)] + [inputs(30, **fields, **samples)]
    *_, before, last = apart(fly, path, {}, start, steps)
    assert last["body_torque_nm"] == [30 * 0.01, 0.01, 4]

    def echo(name, outputs=last):
        return [x for label, x in outputs["telemetry"].items() if label.startswith(f"{name}_out")]

    assert (last["tick"], echo("tick"), echo("gyro_count")) == (30, [30], [2])
    assert (echo("tracker_new", before), echo("tracker_new")) == ([0], [1])
    assert echo("wheel_valid") == [1, 0, 1, 1]
    assert (echo("cone_count"), echo("cone_directions")) == ([1], [0.1, 0.2, 0.3, 0, 0, 0])
    assert echo("wheel_axis") == [x for wheel in start["wheels"] for x in wheel["axis"]]
    assert (echo("period_s"), echo("mode")) == ([0.01], [7])
    assert "text" not in last["telemetry"]


@pytest.mark.parametrize("version", [2, 3])
def test_names_reach_buses_and_reorder_a_quaternion(apart, tmp_path, version):
    variables = {
        "In.q": ("input", "Real", (4,)),
        "In.wz": ("input", "Real", ()),
        "Out.u": ("output", "Real", (4,)),
        "estimate_xyzw": ("output", "Real", (4,)),
    }
    step = 'v["Out.u"][:] = v["In.q"]; v["estimate_xyzw"][3] = v["In.wz"][0]'
    names = {
        "estimate_xyzw": ["In.q[2]", "In.q[3]", "In.q[4]", "In.q[1]"],
        "rate_rad_s[2]": "In.wz",
        "wheel_torque_nm": "Out.u",
    }
    steps = [inputs(n, estimate_xyzw=[1, 2, 3, 4], rate_rad_s=[5, 6, n]) for n in (0, 1)]
    assert apart(fly, build(tmp_path, version, variables, step), names, config(), steps) == [
        {"tick": 0, "wheel_torque_nm": [4, 1, 2, 3]},
        {"tick": 1, "wheel_torque_nm": [4, 1, 2, 3], "estimate_xyzw": [0, 0, 0, 1]},
    ]


@pytest.mark.parametrize(
    ("version", "step", "words"),
    [
        (2, "raise RuntimeError('singular')", "fmi2DoStep failed.*singular"),
        (3, "raise RuntimeError('singular')", "fmi3DoStep failed.*singular"),
        (2, "self.log('enough', Status.error); return False", "asked to end.*enough"),
        (3, "return Fmi3StepResult(terminateSimulation=True)", "asked to end"),
    ],
)
def test_a_failed_step_says_what_was_logged(apart, tmp_path, version, step, words):
    with pytest.raises(SoftwareError, match=words):
        apart(fly, build(tmp_path, version, TORQUE, step), {}, config(), [inputs()])


def test_an_integer_that_would_wrap_is_a_failure(apart, tmp_path):
    path = build(tmp_path, 2, TORQUE | {"tick": ("input", "Integer", ())})
    with pytest.raises(SoftwareError, match="its Integer tick cannot hold 2147483648"):
        apart(fly, path, {}, config(), [inputs(2**31)])


@pytest.mark.slow
def test_one_that_cannot_be_instantiated_ends_the_run(hil, tmp_path, controllers):
    def spoil(name, data):
        return name, b"raise OSError" if name.startswith("resources/model") else data

    path = changed(controllers[2], tmp_path / "a.fmu", spoil)
    status, said = run(hil, tmp_path, slew(fmu=str(path)), "--no-record")
    assert status == 3
    assert "fmi2Instantiate failed" in said


FMI_1 = b"""<fmiModelDescription fmiVersion="1.0" numberOfContinuousStates="0">
<ModelVariables/></fmiModelDescription>"""


def without(words):
    return lambda name, data: None if re.search(words, name) else (name, data)


def replacing(file, old, new):
    return lambda name, data: (name, re.sub(old, new, data) if name.endswith(file) else data)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (without("linux"), r"has no binaries/\S*linux\S*\.so \(it has binaries for: \S*win"),
        (lambda name, data: (name.replace("binaries", "sources"), data), "has only source code"),
        (without("modelDescription"), "has no modelDescription.xml"),
        (replacing(".xml", b"CoSimulation", b"ModelExchange"), "is only for model exchange"),
        (replacing(".xml", rb"(?s)<fmiModelDescription.*", FMI_1), "is of FMI 1"),
        (replacing(".xml", b"</ModelVariables>", b""), "cannot be read"),
        (replacing(".so", b"ELF", b"elf"), "cannot be loaded: .*invalid ELF header"),
    ],
)
def test_one_that_cannot_run_is_refused(tmp_path, monkeypatch, controllers, version, change, words):
    monkeypatch.chdir(tmp_path)  # FMPy leaves the folder when a library does not load
    path = changed(controllers[version], tmp_path / "a.fmu", change)
    with pytest.raises(BadKeyError, match=words) as error:
        Fmu(path, {}, tmp_path / "scratch")
    assert error.value.key == "fmu"


def test_a_file_that_is_not_a_zip_is_refused(tmp_path):
    (tmp_path / "a.fmu").write_text("version https://git-lfs")
    with pytest.raises(BadKeyError, match="not a zip file"):
        Fmu(tmp_path / "a.fmu", {}, tmp_path / "scratch")


@pytest.mark.parametrize(
    ("version", "attributes", "fixed"),
    [
        (2, 'canHandleVariableCommunicationStepSize="false"', True),
        (2, 'canHandleVariableCommunicationStepSize="true"', False),
        (3, 'canHandleVariableCommunicationStepSize="true" fixedInternalStepSize="0.1"', True),
    ],
)
def test_the_period_is_a_multiple_of_a_fixed_step(
    apart, tmp_path, controllers, version, attributes, fixed
):
    new = rf'<CoSimulation \1 {attributes}/><DefaultExperiment stepSize="0.1"/>'.encode()
    change = replacing(".xml", rb'<CoSimulation[^>]*(modelIdentifier="\w+")[^>]*/>', new)
    path = changed(controllers[version], tmp_path / "a.fmu", change)
    for period_s in (0.1, 0.3, 0.01, 0.25):
        start = config() | {"period_s": period_s}
        if fixed and period_s in (0.01, 0.25):
            with pytest.raises(BadKeyError, match=r"rate_hz: .* fixed step, 0\.1 s"):
                apart(fly, path, {}, start, [])
        else:
            assert apart(fly, path, {}, start, []) == []


def test_a_structural_parameter_sizes_an_array(tmp_path, controllers):
    new = b"""<ModelVariables>
        <UInt64 name="n" valueReference="90" causality="structuralParameter" start="2"/>
        <Float32 name="x" valueReference="91" causality="output">
          <Dimension valueReference="90"/><Alias name="y"/>
        </Float32>"""
    path = changed(controllers[3], tmp_path / "a.fmu", replacing(".xml", b"<ModelVariables>", new))
    archive = Archive(path, tmp_path / "scratch")
    assert archive.variables({}).find("x").shape == (2,)
    assert archive.variables({"n": 4}).find("y").shape == (4,)


def test_a_float32_array_is_set_as_four_bytes_for_each_value():
    """Neither exporter has that type."""
    calls = []
    fmu = SimpleNamespace(component=None, fmi3SetFloat32=lambda *call: calls.append(call))
    Batch(fmu, 3, "Set", [Variable("x", 7, "Float32", "input", (2,))]).set([0.1, True])
    [(_, references, reference_count, values, value_count)] = calls
    assert (list(references), reference_count, value_count) == ([7], 1, 2)
    assert bytes(values) == np.float32([0.1, 1]).tobytes()
