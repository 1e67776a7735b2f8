"""The seam for devices: a kind of sensor that the rest of the code has never heard of."""

import contextlib
import math
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import Struct, structs
from scipy.spatial.transform import Rotation

from hil import plugins
from hil.config import bench as bench_file
from hil.config.wiring import wire_up
from hil.devices.kinds import AuxiliarySpec
from hil.fields import Field
from hil.geometry.quaternions import quat, to_body
from hil.ports import Needs
from hil.runtime.rigs import open_rig
from hil.schema import Table
from hil.telemetry.dictionary import TOPICS, auxiliary_fields
from hil.telemetry.recording import Recording
from tests.processes import wait_for
from tests.runs import SHORT, run_to_end
from tests.support import FakeClock, bench_data, make_setup, scenario_data, write_files

SENSOR = {"name": "photo", "rate_hz": 10}


class LampSample(Struct):
    time_s: float
    valid: bool
    direction: tuple[float, float, float]


class LampSpec(AuxiliarySpec, frozen=True, kw_only=True):
    role, Sample, reading, reading_size = "lamp", LampSample, "direction", 3
    field = Field("direction", "", "Of a lamp on the reference x axis, in body axes", 3)

    noise: float = 1e-4

    def measure(self, truth, random):
        seen = to_body(quat(truth.attitude), (1.0, 0.0, 0.0))
        return tuple(np.add(seen, random.normal(0, self.noise, 3)).tolist())

    def fault_in(self, reading):
        return "its direction is not a unit vector" * (abs(math.hypot(*reading) - 1) > 0.01)

    def default_sizes(self):
        return {"outlier": 3.0, "bias": 3.0}


class WithLamps(bench_file.Bench, frozen=True):
    lamps: tuple[LampSpec, ...] = ()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(bench_file, "Bench", WithLamps)
    monkeypatch.setitem(bench_file.DEVICE_KINDS, "lamps", LampSpec)
    monkeypatch.setitem(TOPICS, "lamp", auxiliary_fields(LampSpec))


def lit(**changes):
    return run_to_end({**SHORT, **changes}, bench_data({"lamps": [SENSOR]}))


def of(run, wanted):
    return [message for topic, message in run.messages if topic == wanted]


def test_it_is_simulated_and_published_and_changes_nothing_else():
    run = lit()
    samples = of(run, "lamp")
    assert set(samples[0]) == {field.name for field in TOPICS["lamp"]}
    assert len(samples) == pytest.approx(10 * run.result.duration_s, abs=1)
    rows = np.searchsorted(run.column("t_s"), [sample["t_s"] - 1e-6 for sample in samples])
    true = Rotation.from_quat(run.column("truth_xyzw")[rows]).inv().apply([1, 0, 0])
    assert np.std([sample["direction"] for sample in samples] - true) == pytest.approx(
        1e-4, rel=0.2
    )
    assert of(run, "setup")[0]["device_names"][-1] == "photo"
    assert of(run, "health")[-1]["condition"] == [0] * 7
    assert np.array_equal(run.column("truth_xyzw"), run_to_end(SHORT).column("truth_xyzw"))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"kind": "silent"}, "sends no valid data"),
        ({"kind": "error"}, "sends no valid data"),
        ({"kind": "corrupt", "share": 1}, "its readings are not finite"),
        ({"kind": "bias"}, "its direction is not a unit vector"),
    ],
)
def test_its_faults_stop_the_run(fault, cause):
    run = lit(faults=[{"at_s": 1, "device": "photo", **fault}])
    assert (run.result.verdict, run.result.reason) == ("aborted", f"photo: {cause}")
    assert run.wheels_idle
    assert of(run, "health")[-1]["condition"][-1] == 2


def test_a_run_does_not_arm_without_it():
    run = run_to_end(SHORT, bench_data({"lamps": [{**SENSOR, "noise": 100}]}))
    assert run.result.reason == "photo: its direction is not a unit vector"
    assert not run.column("wheel_torque_nm").any()


def test_it_is_recorded_and_replayed(hil, tmp_path):
    scenario = scenario_data({**SHORT, "faults": [{"at_s": 1, "device": "photo", "kind": "bias"}]})
    path = write_files(tmp_path, scenario, bench_data({"lamps": [SENSOR]}))
    assert hil("run", path, "--out", "out")[0] == 3
    assert next(Recording(tmp_path / "out/run.mcap").messages("lamp"))[1]["device"] == "photo"
    assert hil("replay", "out", "--verify")[0] == 0


class LampDriver:
    role, link_kind, Options = "lamp", "serial", Table
    needs = staticmethod(lambda *_: Needs(3000))

    def __init__(self, spec, options, link, clock):
        self._inbox = link.listen()

    def read(self):
        chunks = [self._inbox.popleft() for _ in range(len(self._inbox))]
        return [LampSample(t_s, True, struct.unpack("3d", data)) for t_s, data in chunks]


def lamp_emulator(spec, options, port, send):
    return SimpleNamespace(
        step=lambda _: [send(struct.pack("3d", *s.direction)) for s in port.read()]
    )


def test_its_driver_is_wired_to_its_emulator(monkeypatch):
    ours, real = {"driver": LampDriver, "emulator": lamp_emulator}, plugins.load
    monkeypatch.setattr(
        plugins, "load", lambda g, name: ours[g] if name == "lamp" else real(g, name)
    )
    installed = plugins.installed
    monkeypatch.setattr(plugins, "installed", lambda group: {**installed(group), "lamp": None})
    link = {"kind": "serial", "port": "/dev/ttyLAMP", "baud": 115200}
    wired = {**SENSOR, "device": {"driver": "lamp", "link": "lamp"}}
    setup = make_setup(
        scenario_data(SHORT), bench_data({"lamps": [wired], "links": {"lamp": link}})
    )
    clock = FakeClock()
    with contextlib.ExitStack() as stack:
        emulator = real("backend", "emulator")(setup.bench, setup.scenario, clock)
        stack.callback(emulator.close)
        bench = structs.replace(setup.bench, links=emulator.links)
        rig = open_rig(bench, wire_up(bench, 50), clock)
        for each in rig.links:
            stack.callback(each.close)
        emulator.step()
        samples = wait_for(lambda: rig.links[-1].pump() or rig.auxiliary[0].read(), 5)
    assert samples[0].direction == pytest.approx((1, 0, 0), abs=1e-3)
