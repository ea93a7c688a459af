"""The steps of the extended Kalman filter, on its vector z and that vector's covariance.

`kalman` takes them at the env's fixed rate, and `hardware.timed` at the times of real readings.
`size` is the length of z: `SIZE`, or `FULL_SIZE` if z ends in the encoders' two zeros.
"""

import numpy as np

from nnm_gym.estimation.design import Design
from nnm_gym.estimation.motion import COLUMNS, DAMPING, FRICTION, LINKS, SIZE, coefficients_in
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.pendulum import Pair
from nnm_gym.support.checks import Array

ZEROS, FULL_SIZE = SIZE, SIZE + 2  # a reading is the angle plus its zero
# The initial standard deviation of dry friction is the smaller of these two fractions: the first of
# the stronger motor's limit, and the second of the peak gravity torque.
_FRICTION_STD, _MAX_FRICTION_STD = 0.3, 0.05
# The fractions of a joint's dry friction that count as torque noise: while the joint slides, and in
# a step in which it may stick or reverse, where no linear model holds.
_SLIDING_ERROR, _STICKING_ERROR = 0.02, 0.3
RESTART_DISTANCE = 0.15  # rad beyond the noise; no push moves an angle so far from its prediction
# Thresholds on the normalised innovation squared (NIS). Noise alone exceeds the first once in
# millions of steps, so a push is assumed. A push size is accepted if the NIS is below the second.
PUSH_NIS, _ACCEPTED_NIS = 33.0, 4.0
_MAX_ATTEMPTS = 24  # the most attempts at an update; each doubles the size of the assumed push
# After each push, this fraction of the parameters' initial covariance is added to their covariance.
_PARAMETER_INFLATION = 1e-4
# The filter restarts if its estimate of the smallest det M falls to this fraction of the nominal.
_MIN_DETERMINANT = 0.2


def _copy_into(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


def _add_parameter_covariance(
    design: Design, limit: Array, share: float, covariance: Array
) -> None:
    """Add the fraction `share` of the parameters' initial covariance to `covariance`."""
    for row in range(5):
        for column in range(5):
            covariance[LINKS + row, LINKS + column] += share * design.link_covariance[row, column]
    peak = design.nominal[LINKS + 3] + design.nominal[LINKS + 4]
    dry = min(_FRICTION_STD * max(limit[0], limit[1]), _MAX_FRICTION_STD * peak)
    for k in range(2):
        covariance[FRICTION + k, FRICTION + k] += share * dry**2
        covariance[DAMPING + k, DAMPING + k] += share * (dry / design.fast_rate) ** 2


def forget(covariance: Array, size: int, first: int, end: int) -> None:
    """Clear the rows and columns of z[first:end]."""
    for k in range(first, end):
        for other in range(size):
            covariance[k, other] = covariance[other, k] = 0


def reset_parameters(design: Design, limit: Array, z: Array, covariance: Array, size: int) -> None:
    """Go back to the nominal pendulum, and to the first uncertainty about it."""
    for k in range(LINKS, SIZE):
        z[k] = design.nominal[k]
    forget(covariance, size, LINKS, SIZE)
    _add_parameter_covariance(design, limit, 1.0, covariance)


def measure(
    z: Array, covariance: Array, size: int, k: int, added: int, error: float, noise: float
) -> float:
    """Update with a measurement of z[k], plus z[added] unless `added` is negative.

    `error` is the innovation, and `noise` the sensor's variance. Returns the innovation's variance.
    """
    column = np.empty(size)
    for row in range(size):
        column[row] = covariance[row, k] + (covariance[row, added] if added >= 0 else 0.0)
    variance = column[k] + (column[added] if added >= 0 else 0.0) + noise
    for row in range(size):
        z[row] += column[row] / variance * error
        column[row] /= np.sqrt(variance)
    for row in range(size):
        for other in range(size):
            covariance[row, other] -= column[row] * column[other]
    return variance


def update(design: Design, x: State | Array, z: Array, covariance: Array, size: int) -> float:
    """Take in the measured angles in `x`, and its speeds if they add information. Gives the NIS."""
    nis = 0.0
    for k in range(len(x) if design.speed_variance < np.inf else 2):
        error, noise, zero = x[k] - z[k], design.speed_variance, -1
        if k < 2:
            zero = ZEROS + k if size == FULL_SIZE else -1
            error, noise = wrap(error if zero < 0 else error - z[zero]), design.angle_variance
        nis += error**2 / measure(z, covariance, size, k, zero, error, noise)
    return nis


def update_or_push(
    design: Design, limit: Array, x: State | Array, z: Array, covariance: Array, size: int
) -> None:
    """`update`, but if `x` is a surprise, assume a push that is large enough to explain it."""
    predicted, before = z.copy(), np.empty((size, size))
    _copy_into(covariance, before)
    for attempt in range(_MAX_ATTEMPTS):
        if attempt:
            for k in range(size):
                z[k] = predicted[k]
            _copy_into(before, covariance)
            _add_push_covariance(design, z, 2.0**attempt, covariance)
        if update(design, x, z, covariance, size) < (_ACCEPTED_NIS if attempt else PUSH_NIS):
            break
    if attempt:
        _add_parameter_covariance(design, limit, _PARAMETER_INFLATION, covariance)


def _add_push_covariance(design: Design, z: Array, size: float, covariance: Array) -> None:
    """Add the covariance of an impulse at a random time in the last step.

    An impulse of `size` 1 is just large enough to show in a measured angle.
    """
    mass, dt = mass_matrix(coefficients_in(z, design.known), z[1]), design.dt
    m11, m12, m22 = mass[0, 0], mass[0, 1], mass[1, 1]
    shape = (m22**2 + m12**2, -m12 * (m11 + m22), m11**2 + m12**2)  # proportional to M⁻²
    smallest = min(design.angle_variance / dt**2, design.speed_variance)
    scale = size**2 * smallest / (shape[0] + shape[2])
    for row in range(4):
        for column in range(4):
            timing = (dt**2 / 3, dt / 2, 1.0)[row // 2 + column // 2]
            covariance[row, column] += scale * timing * shape[row % 2 + column % 2]


def _determinant(z: Array, armature: float) -> float:
    """Return det M(q) with the elbow straight, where it is smallest."""
    m12 = z[LINKS + 1] + z[LINKS + 2]
    return (z[LINKS] + m12 + z[LINKS + 2]) * (z[LINKS + 1] + armature) - m12**2


def is_plausible(design: Design, z: Array) -> bool:
    least = _MIN_DETERMINANT * _determinant(design.nominal, design.known[0])
    plausible = _determinant(z, design.known[0]) > least and np.isfinite(z[0] + z[1] + z[2] + z[3])
    for k in range(LINKS, DAMPING):
        plausible &= z[k] > 0
    return plausible


def torque_variance(
    design: Design, before: float, z: Array, covariance: Array, limit: Array, k: int
) -> float:
    """The torque noise's variance at joint k, for a step from the speed `before` to `z`."""
    after, friction = z[2 + k], z[FRICTION + k]
    slides = before * after > 0 and min(before**2, after**2) > 9 * covariance[2 + k, 2 + k]
    slides &= min(abs(before), abs(after)) > design.known[1 + k] * friction * design.dt
    dry = friction * (_SLIDING_ERROR if slides else _STICKING_ERROR)
    return (design.torque_noise * (limit[k] > 0)) ** 2 + design.model_error**2 + dry**2


def new_slopes() -> Array:
    """The Jacobian (4, COLUMNS) of the state before any time has passed."""
    slopes = np.zeros((4, COLUMNS))
    for k in range(4):
        slopes[k, k] = 1
    return slopes


def propagate_covariance(slopes: Array, variances: Pair, covariance: Array, size: int) -> None:
    """P ← F·P·Fᵀ + G·Σ·Gᵀ. `slopes` holds the state's rows of [F G]; parameters are constant."""
    rows = np.zeros((4, size))
    for row in range(4):
        for k in range(SIZE):
            for column in range(size):
                rows[row, column] += slopes[row, k] * covariance[k, column]
    for row in range(4):
        for column in range(LINKS, size):
            covariance[row, column] = covariance[column, row] = rows[row, column]
        for column in range(row + 1):
            total = 0.0
            for k in range(COLUMNS):
                left = rows[row, k] if k < SIZE else slopes[row, k] * variances[k - SIZE]
                total += left * slopes[column, k]
            covariance[row, column] = covariance[column, row] = total
