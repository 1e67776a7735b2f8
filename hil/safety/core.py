"""The arithmetic of a tick: one record, and the kernels before and after guidance."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.config.setup import Setup, blaming
from hil.geometry.quaternions import quat
from hil.geometry.vectors import ZERO, Vec3, add, apply, mat3, put, vec3
from hil.gnc.control import allocation, feedback, friction
from hil.gnc.control.allocation import Allocator
from hil.gnc.control.bearing import external_torque
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.feedback import Controller
from hil.gnc.control.friction import Friction
from hil.gnc.control.gains import Gains, choose_gains
from hil.gnc.estimation import estimator
from hil.gnc.estimation.estimator import Estimator
from hil.gnc.guidance import surroundings
from hil.gnc.guidance.surroundings import Surroundings
from hil.jit import Record, jitable, kernel, new
from hil.safety import guard
from hil.safety.detection import monitor as watch
from hil.safety.detection.monitor import Monitor
from hil.safety.guard import Guard
from hil.state import BRAKE, COAST, LAW, SPIN_DOWN, TORQUE, TRACK, Cones, Inputs, Reference, State


class Core(Record):
    mode: int
    step: int
    state: State
    reference: Reference
    monitor: Monitor
    controller: Controller
    allocator: Allocator
    friction: Friction
    guard: Guard
    cones: Cones
    surroundings: Surroundings
    inputs: Inputs
    estimator: Estimator


def gains_for(setup: Setup, envelope: Envelope) -> Gains:
    """Raises InputError, naming the file whose settings are unstable."""
    overridden = setup.control != setup.bench.control
    with blaming((setup.scenario_source if overridden else setup.bench_source).path):
        return choose_gains(setup.bench, setup.control, envelope, setup.period_s)


def fit_to_wheels(
    core: Core, setup: Setup, envelope: Envelope, gains: Gains, *, steerable: bool
) -> None:
    """Wheels that cannot steer the body are good only for being slowed."""
    allocation.configure(core.allocator, envelope, gains.delay_s)
    friction.configure(core.friction, setup.bench, gains, setup.period_s)
    if steerable:
        feedback.configure(core.controller, gains, envelope)
        guard.configure(core.guard, setup, envelope, gains)


def build_core(setup: Setup) -> Core:
    """Its monitor and control are yet to be configured."""
    core = new(Core)
    core.step = -1
    core.state.time_s = math.nan
    estimator.configure(core.estimator, setup.bench)
    core.reference.partner_torque_nm[0] = math.nan
    surroundings.configure(core.surroundings, core.cones, core.state, setup)
    return core


@kernel
def observe(cores: Sequence[Core], now_s: float) -> bool:
    """From the inputs to the state. Returns whether the monitor's findings have changed."""
    core = cores[0]
    state = core.state
    state.dt_s = 0.0 if math.isnan(state.time_s) else now_s - state.time_s
    state.time_s, core.monitor.findings.changed = now_s, 0
    watch.screen(core.monitor, core.inputs, state, core.allocator, core.estimator)
    estimator.estimate(core.estimator, core.inputs, state)
    surroundings.advance(core.surroundings, core.cones, state, core.reference)
    core.reference.potential = 0.0
    rate = vec3(state.rate_rad_s)
    in_body = apply(mat3(core.controller.inertia_kg_m2), rate)
    put(state.momentum_nms, add(in_body, allocation.wheel_momentum(core.allocator, state)))
    known_nm = external_torque(core.controller.bearing, quat(state.attitude), rate)
    watch.judge(core.monitor, state, core.allocator, core.estimator, known_nm)
    return core.monitor.findings.changed > 0


@jitable
def _wanted_torque(core: Core, limited: bool) -> Vec3:
    state, reference = core.state, core.reference
    if reference.kind in (TORQUE, LAW):
        return vec3(reference.torque_nm)
    if reference.kind == BRAKE:
        accel = feedback.brake(core.controller, state)
    else:
        accel = feedback.track(core.controller, state, reference, limited)
    return feedback.torque_for(core.controller, state, accel)


@kernel
def command(cores: Sequence[Core]) -> bool:
    """From the reference to the wheels' torques; to none, and False, if they are not finite."""
    core = cores[0]
    state, reference, allocator = core.state, core.reference, core.allocator
    changed = core.guard.change_nm > 0.0
    core.guard.change_nm, core.guard.cause = 0.0, guard.NOTHING
    if reference.kind != TRACK and reference.kind != LAW:
        put(reference.attitude, quat(state.attitude))
        put(reference.rate_rad_s, ZERO)
    finite, refused = True, allocator.refused
    if reference.kind == COAST:
        allocation.coast(allocator)
    elif reference.kind == SPIN_DOWN:
        allocation.spin_down(allocator, state)
    else:
        torque = _wanted_torque(core, changed or allocator.delivered < 1.0)
        finite = math.isfinite(torque[0] + torque[1] + torque[2])
        if finite:
            allocation.find_bounds(allocator, state)
            if core.guard.enabled:
                torque = guard.restrain(
                    core.guard, state, core.cones, core.controller, allocator, torque
                )
            allocation.allocate(allocator, state, torque)
        else:
            allocation.coast(allocator)
    if reference.kind in (COAST, SPIN_DOWN) or not finite or allocator.refused > refused:
        friction.leave(core.friction, allocator, state)
    else:
        friction.compensate(core.friction, allocator, state, reference.kind in (TORQUE, LAW))
    allocator.sweeping = 0
    return finite
