"""The one record that holds all that a tick keeps, and its set-up."""

from __future__ import annotations

import math
from typing import Annotated

from hil.config.setup import Setup, blaming
from hil.gnc.control import allocation, feedback, friction
from hil.gnc.control.allocation import Allocator
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.feedback import Controller
from hil.gnc.control.friction import Friction
from hil.gnc.control.gains import Gains, choose_gains
from hil.gnc.estimation import estimator
from hil.gnc.estimation.estimator import Estimator
from hil.gnc.guidance import surroundings
from hil.gnc.guidance.surroundings import Surroundings
from hil.jit import Array, Record, new
from hil.limits import MAX_WHEELS
from hil.safety import guard
from hil.safety.detection.monitor import Monitor
from hil.safety.guard import Guard
from hil.state import Cones, Inputs, Reference, State


class Core(Record):
    mode: int
    step: int
    wanted_nm: Annotated[Array, 3]  # on the body, before the guard
    wanted_wheel_nm: Annotated[Array, MAX_WHEELS]  # in its place, for WHEELS
    taken_over: int  # an operator holds the body, in place of a lab's software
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
