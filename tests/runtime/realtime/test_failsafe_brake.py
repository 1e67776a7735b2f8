"""The supervisor brakes the table over real drivers, with the emulator's truth as the judge."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from msgspec import structs

from hil.config.setup import bundled
from hil.config.wiring import wire_up
from hil.executive.scenario_file import load_setup
from hil.safety.failsafe import Failsafe
from tests.processes import wait_for
from tests.runtime.realtime.test_supervisor import YAW, result_in, rig, start  # noqa: F401
from tests.support import make_setup, merged
from tests.watched import EmulatorThread

BOARD = "single-axis"
FAST = {**YAW, "steps": [{"do": "slew", "to": {"attitude_xyzw": [0, 0, 1, 0.2]}}]}


def rate_deg_s(watched):
    return np.degrees(np.linalg.norm(watched.emulator.truth.rate_rad_s))


def struck_at_8_deg_s(commands, watched, name):
    run = start(commands, watched, scenario=FAST)
    run.wait_to_say("step 0")
    control = run.children()["control"]
    wait_for(lambda: rate_deg_s(watched) > 8)
    os.kill(control, getattr(signal, name))
    return run


def ended(commands, watched, run):
    """Returns what the run said."""
    assert run.wait(60) == 3
    assert not watched.emulator.truth.wheel_armed.any()
    return "\n".join(event["text"] for event in result_in(commands)["events"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
def test_losing_control_at_8_deg_s_leaves_the_table_at_rest(commands, rig, name):  # noqa: F811
    run, struck_s = struck_at_8_deg_s(commands, rig, name), time.monotonic()
    assert "the supervisor braked the body" in ended(commands, rig, run)
    print(f"{rate_deg_s(rig):.3f} deg/s, idle after {max(rig.idled_s.values()) - struck_s:.1f} s")
    assert rate_deg_s(rig) < 0.3


@pytest.mark.slow
def test_a_bench_can_do_without_the_brake(commands, rig):  # noqa: F811
    rig.bench = merged(rig.bench, {"stop": {"brake": False}})
    said = ended(commands, rig, struck_at_8_deg_s(commands, rig, "SIGKILL"))
    assert said.count("the supervisor") == said.count("the supervisor idled the wheels") == 1
    assert rate_deg_s(rig) > 6


@pytest.mark.slow
def test_a_second_ctrl_c_cuts_it_short(commands, rig):  # noqa: F811
    run = struck_at_8_deg_s(commands, rig, "SIGKILL")
    wait_for(lambda: len(rig.idled_s) == 4)
    run.send_signal(signal.SIGINT)
    wait_for(lambda: rate_deg_s(rig) < 7)
    run.send_signal(signal.SIGINT)
    assert "did not stop the body: it was interrupted" in ended(commands, rig, run)
    assert rate_deg_s(rig) > 3


def push(watched, bench, about_z_deg_s):
    plant = watched.emulator.simulation.world.plant
    plant.released = 1
    plant.momentum_nms[:] = np.array(bench.body.inertia_kg_m2)[2] * np.radians(about_z_deg_s)
    wait_for(lambda: rate_deg_s(watched) > 0.9 * about_z_deg_s)


@pytest.mark.slow
def test_a_board_that_opening_its_port_would_reset_is_braked_too(commands):
    run = commands.run("z-slew", "--bench", BOARD, "--backend", "emulated")
    run.wait_to_say("step 0")
    time.sleep(1.5)  # into the slew
    os.kill(run.children()["control"], signal.SIGKILL)
    assert run.wait(60) == 3
    last = [event["text"] for event in result_in(commands)["events"][-2:]]
    assert last == ["the supervisor braked the body", "the supervisor idled the wheels"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(bundled("bench")) - {BOARD}))
def test_with_the_drivers_of_every_other_bundled_bench(name):
    setup = load_setup("z-slew", name)
    with EmulatorThread(setup) as watched:
        bench = structs.replace(setup.bench, links=watched.emulator.links)
        failsafe = Failsafe(bench, wire_up(bench, 50))
        bias_deg_s = bench.imu.turn_on_bias_deg_s  # momentum from outside shows only in the gyro
        push(watched, bench, 10 * bias_deg_s)
        with failsafe.keeping_links():
            assert failsafe.idle_wheels() == []
            assert failsafe.brake(0.02, (), lambda: False) == ""
            assert rate_deg_s(watched) < 3 * bias_deg_s
            assert failsafe.idle_wheels() == []
        assert not watched.emulator.truth.wheel_armed.any()


@pytest.mark.slow
def test_a_driver_that_hangs_in_it_does_not_keep_the_wheels_armed(rig):  # noqa: F811
    bench, hung = make_setup(bench=rig.bench).bench, threading.Event()
    wires = wire_up(bench, 100)

    class Hanging(wires[4].driver):
        def read(self):
            if rig.emulator.truth.wheel_armed.any():
                hung.wait()
            return super().read()

    failsafe = Failsafe(bench, [*wires[:4], wires[4]._replace(driver=Hanging)])
    push(rig, bench, 5)
    with failsafe.keeping_links():
        assert failsafe.brake(0.01, (), lambda: False) == "a driver hung"
        assert failsafe.idle_wheels() == []
        before = threading.active_count()
        hung.set()
        wait_for(lambda: threading.active_count() < before)
        time.sleep(0.05)  # for anything that it sent to arrive
    assert not rig.emulator.truth.wheel_armed.any()


@pytest.mark.parametrize(
    ("failed", "urgent", "cause"),
    [
        (["imu"], False, "the gyro has failed"),
        (["rw1", "rw2"], False, "too few wheels work"),
        (["can0"], False, "too few wheels work"),
        ([], True, "it was interrupted"),
    ],
)
def test_it_arms_nothing_when_it_cannot_brake(rig, failed, urgent, cause):  # noqa: F811
    bench = make_setup(bench=rig.bench).bench
    push(rig, bench, 5)
    assert Failsafe(bench, wire_up(bench, 100)).brake(0.01, failed, lambda: urgent) == cause
    assert rig.emulator.simulation.armed_s == np.inf
