"""The compiled arithmetic of the tick's stages."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.geometry.quaternions import quat
from hil.geometry.vectors import ZERO, add, apply, mat3, put, vec3
from hil.gnc.control import allocation, feedback, friction
from hil.gnc.control.bearing import external_torque
from hil.gnc.estimation import estimator
from hil.gnc.guidance import surroundings
from hil.jit import kernel
from hil.safety import wheel_commands
from hil.safety.core import Core
from hil.safety.detection import monitor
from hil.safety.guard import NOTHING, restrain
from hil.state import BRAKE, COAST, LAW, SPIN_DOWN, TORQUE, TRACK, WHEELS


@kernel
def estimate(cores: Sequence[Core], now_s: float) -> None:
    """From the samples that can be believed to the state."""
    core = cores[0]
    state = core.state
    state.dt_s = 0.0 if math.isnan(state.time_s) else now_s - state.time_s
    state.time_s, core.monitor.findings.changed = now_s, 0
    monitor.screen(core.monitor, core.inputs, state, core.allocator, core.estimator)
    estimator.estimate(core.estimator, core.inputs, state)
    surroundings.advance(core.surroundings, core.cones, state, core.reference)
    core.reference.potential = 0.0
    in_body = apply(mat3(core.controller.inertia_kg_m2), vec3(state.rate_rad_s))
    put(state.momentum_nms, add(in_body, allocation.wheel_momentum(core.allocator, state)))


@kernel
def detect(cores: Sequence[Core]) -> bool:
    """Returns whether the monitor's findings have changed."""
    core = cores[0]
    state = core.state
    known_nm = external_torque(
        core.controller.bearing, quat(state.attitude), vec3(state.rate_rad_s)
    )
    monitor.judge(core.monitor, state, core.allocator, core.estimator, known_nm)
    return core.monitor.findings.changed > 0


@kernel
def control(cores: Sequence[Core]) -> None:
    """Our own flight software: from the reference to the torque that is wanted on the body."""
    core = cores[0]
    state, reference = core.state, core.reference
    if reference.kind != TRACK:
        put(reference.attitude, quat(state.attitude))
        put(reference.rate_rad_s, ZERO)
    if reference.kind == TORQUE:
        put(core.wanted_nm, vec3(reference.torque_nm))
    elif reference.kind in (BRAKE, TRACK):
        if reference.kind == BRAKE:
            accel = feedback.brake(core.controller, state)
        else:
            limited = core.guard.change_nm > 0.0 or core.allocator.delivered < 1.0
            accel = feedback.track(core.controller, state, reference, limited)
        put(core.wanted_nm, feedback.torque_for(core.controller, state, accel))


@kernel
def guard(cores: Sequence[Core]) -> bool:
    """From the wanted torque to the wheels' own. If it is not finite: to none, and False."""
    core = cores[0]
    state, kind, allocator = core.state, core.reference.kind, core.allocator
    core.guard.change_nm, core.guard.cause = 0.0, NOTHING
    refused, torque = allocator.refused, vec3(core.wanted_nm)
    if kind == WHEELS:
        torque = wheel_commands.take(core)
    elif core.guard.escape.most_uneven > 0.0:
        wheel_commands.forget(core)
    coasts = kind in (COAST, SPIN_DOWN)
    finite = coasts or math.isfinite(torque[0] + torque[1] + torque[2])
    if kind == COAST or not finite:
        allocation.coast(allocator)
    elif kind == SPIN_DOWN:
        allocation.spin_down(allocator, state)
    else:
        allocation.find_bounds(allocator, state)
        if core.guard.enabled:
            torque = restrain(core.guard, state, core.cones, core.controller, allocator, torque)
        if kind == WHEELS and wheel_commands.pass_on(core, torque):
            return True
        allocation.allocate(allocator, state, torque)
    if coasts or not finite or allocator.refused > refused:
        friction.leave(core.friction, allocator, state)
    else:
        friction.compensate(core.friction, allocator, state, kind in (TORQUE, LAW, WHEELS))
    allocator.sweeping = 0
    return finite
