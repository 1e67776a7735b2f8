"""The filter's two steps, as pure functions of a belief about attitude and gyro bias.

The attitude error is a small turn in reference axes, which a turning body leaves unchanged.
"""

from __future__ import annotations

from typing import NamedTuple

from hil.geometry.quaternions import (
    Quat,
    as_matrix,
    conjugate,
    from_rotvec,
    multiply,
    normalized,
    quat,
    to_rotvec,
    turned,
)
from hil.geometry.vectors import (
    Mat3,
    Vec3,
    add,
    add_matrix,
    apply,
    dot,
    inverse,
    isotropic,
    product,
    put,
    scale,
    sub,
    symmetric,
    transpose,
    vec3,
)
from hil.jit import Array, jitable


class Belief(NamedTuple):
    attitude: Quat
    bias_rad_s: Vec3
    attitude_cov: Mat3
    cross_cov: Mat3  # attitude rows, bias columns
    bias_cov: Mat3


BELIEF_SIZE = 34  # as a row of floats


@jitable
def recall(row: Array) -> Belief:
    return Belief(quat(row), vec3(row[4:]), _block(row[7:]), _block(row[16:]), _block(row[25:]))


@jitable
def _block(row: Array) -> Mat3:
    return vec3(row), vec3(row[3:]), vec3(row[6:])


@jitable
def store(row: Array, belief: Belief) -> None:
    put(row, belief.attitude)
    put(row[4:], belief.bias_rad_s)
    for line in range(3):
        put(row[7 + 3 * line :], belief.attitude_cov[line])
        put(row[16 + 3 * line :], belief.cross_cov[line])
        put(row[25 + 3 * line :], belief.bias_cov[line])


@jitable
def propagate(
    belief: Belief, gyro_rad_s: Vec3, dt_s: float, angle_psd: float, bias_psd: float
) -> Belief:
    """Carry the belief forward; the densities are in rad²/s and rad²/s³."""
    rotation = as_matrix(belief.attitude)
    cross = add_matrix(belief.cross_cov, product(rotation, belief.bias_cov), -dt_s)
    coupling = product(add_matrix(belief.cross_cov, cross, 1.0), transpose(rotation))
    attitude_cov = symmetric(add_matrix(belief.attitude_cov, coupling, -dt_s))
    return Belief(
        turned(belief.attitude, scale(sub(gyro_rad_s, belief.bias_rad_s), dt_s)),
        belief.bias_rad_s,
        add_matrix(attitude_cov, isotropic(angle_psd), dt_s),
        cross,
        add_matrix(belief.bias_cov, isotropic(bias_psd), dt_s),
    )


@jitable
def innovation(belief: Belief, measured: Quat) -> Vec3:
    return to_rotvec(multiply(measured, conjugate(belief.attitude)))


@jitable
def nis(belief: Belief, error_rad: Vec3, noise_cov: Mat3) -> float:
    """The normalised innovation squared: chi-squared with three degrees."""
    weight = inverse(add_matrix(belief.attitude_cov, noise_cov, 1.0))
    return dot(error_rad, apply(weight, error_rad))


@jitable
def correct(belief: Belief, error_rad: Vec3, noise_cov: Mat3) -> Belief:
    weight = inverse(add_matrix(belief.attitude_cov, noise_cov, 1.0))
    attitude_gain = product(belief.attitude_cov, weight)
    bias_gain = product(transpose(belief.cross_cov), weight)
    # Products in place of (I - K) P, which cancels badly after a long coast.
    return Belief(
        normalized(multiply(from_rotvec(apply(attitude_gain, error_rad)), belief.attitude)),
        add(belief.bias_rad_s, apply(bias_gain, error_rad)),
        symmetric(product(attitude_gain, noise_cov)),
        product(noise_cov, transpose(bias_gain)),
        symmetric(add_matrix(belief.bias_cov, product(bias_gain, belief.cross_cov), -1.0)),
    )
