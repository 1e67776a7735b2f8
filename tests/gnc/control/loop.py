"""The filter and the controller, compiled, around a simulated testbed."""

import numpy as np
from scipy.spatial.transform import Rotation

from hil.config.bench import ControlSpec
from hil.geometry.vectors import add, apply, mat3, put, vec3
from hil.gnc.control import allocation, feedback
from hil.gnc.control.envelope import envelope_of
from hil.gnc.control.gains import choose_gains
from hil.jit import bind, kernel, new
from hil.state import BRAKE, SPIN_DOWN, TORQUE, TRACK, Reference, State
from tests.gnc.estimation.filtering import Filter


@kernel
def _control(controllers, allocators, states, references):
    controller, allocator = controllers[0], allocators[0]
    state, reference = states[0], references[0]
    in_body = apply(mat3(controller.inertia_kg_m2), vec3(state.rate_rad_s))
    put(state.momentum_nms, add(in_body, allocation.wheel_momentum(allocator, state)))
    allocation.find_bounds(allocator, state)
    if reference.kind == TRACK:
        accel = feedback.track(controller, state, reference, allocator.delivered < 1)
        allocation.allocate(allocator, state, feedback.torque_for(controller, state, accel))
    elif reference.kind == BRAKE:
        accel = feedback.brake(controller, state)
        allocation.allocate(allocator, state, feedback.torque_for(controller, state, accel))
    elif reference.kind == TORQUE:
        allocation.allocate(allocator, state, vec3(reference.torque_nm))
    elif reference.kind == SPIN_DOWN:
        allocation.spin_down(allocator, state)
    else:
        allocation.coast(allocator)


class Control:
    def __init__(self, bench, rate_hz=100, state=None, **overrides):
        self.envelope, self.count = envelope_of(bench), len(bench.wheels)
        self.gains = choose_gains(bench, ControlSpec(**overrides), self.envelope, 1 / rate_hz)
        self.controller, self.allocator = new(feedback.Controller), new(allocation.Allocator)
        self.state, self.reference = new(State) if state is None else state, new(Reference)
        feedback.configure(self.controller, self.gains, self.envelope)
        allocation.configure(self.allocator, self.envelope, self.gains.delay_s)
        self.reference.kind, self.reference.attitude[3] = TRACK, 1
        self._tick = bind(_control, self.controller, self.allocator, self.state, self.reference)
        self._speeds = self.state.wheel_speed_rad_s[: self.count]
        self._torques = self.allocator.torque_nm[: self.count]

    def tick(self, speeds_rad_s):
        self._speeds[:] = speeds_rad_s
        self._tick()
        return self._torques.copy()


class Loop(Control):
    """Controls by the truth, or by the filter once that has had three seconds."""

    def __init__(self, bed, rate_hz=100, *, filtered=False, **overrides):
        self.bed, self.period_s = bed, 1 / rate_hz
        self.filter = Filter(bed.bench) if filtered else None
        super().__init__(bed.bench, rate_hz, self.filter.state if filtered else None, **overrides)
        if filtered:
            self.filter.follow(bed, 3)
        self.state.dt_s = self.period_s
        bed.arm()

    def run(self, seconds, guide=None):
        """Keeps each tick's true rate and wheel speeds, and returns its error in degrees."""
        bed, rows = self.bed, []
        attitude, rate, wanted = bed.truth.attitude, bed.truth.rate_rad_s, self.reference.attitude
        known_attitude, known_rate = self.state.attitude, self.state.rate_rad_s
        for _ in range(round(seconds / self.period_s)):
            if guide:
                guide(self.reference, bed.clock())
            if self.filter:
                self.filter.read(bed)
            else:
                known_attitude[:], known_rate[:] = attitude, rate
            speeds = bed.speeds
            rows.append(np.concatenate([wanted, attitude, rate, speeds]))
            bed.command(self.tick(speeds).tolist()).run(self.period_s)
        wanted, attitude, self.rates, self.speeds = np.hsplit(np.array(rows), [4, 8, 11])
        offset = Rotation.from_quat(wanted).inv() * Rotation.from_quat(attitude)
        return offset.as_rotvec(degrees=True)
