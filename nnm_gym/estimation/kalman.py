"""An extended Kalman filter on the state, the links' parameters and the joints' friction.

Call `correct` with each observation, and then `predict` with the command that followed it. The
prediction uses the torque that really acts, after the rig's delay. If an innovation is too large
for the filter's covariance, the filter assumes that the pendulum was pushed. If an angle is far
from its prediction, the filter restarts the state estimate from the measurement.
"""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.estimation.design import QUEUE, Design
from nnm_gym.estimation.motion import (
    COLUMNS,
    DAMPING,
    FRICTION,
    LINKS,
    SIZE,
    advance,
    coefficients_in,
)
from nnm_gym.physics.dynamics import mass_matrix, trig_of, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Fields, Record, Records

FIELDS: Fields = {
    "state": (4,),  # the prediction for the next observation
    "links": (5,),  # the first five of the pendulum's `coefficients`
    "damping": (2,),  # N·m·s/rad
    "friction": (2,),  # N·m
    "covariance": (SIZE, SIZE),  # of the four fields above, in that order
    "commands": (QUEUE, 2),  # N·m, the latest first
    "reading": (2,),  # the last measured angles
    "started": (),
}

# The initial standard deviation of dry friction is the smaller of these two fractions: the first of
# the stronger motor's limit, and the second of the peak gravity torque.
_FRICTION_STD, _MAX_FRICTION_STD = 0.3, 0.05
# The fractions of a joint's dry friction that count as torque noise: while the joint slides, and in
# a step in which it may stick or reverse, where no linear model holds.
_SLIDING_ERROR, _STICKING_ERROR = 0.02, 0.3
_RESTART_DISTANCE = 0.15  # rad beyond the noise; no push moves an angle so far from its prediction
# Thresholds on the normalised innovation squared (NIS). Noise alone exceeds the first once in
# millions of steps, so a push is assumed. A push size is accepted if the NIS is below the second.
_PUSH_NIS, _ACCEPTED_NIS = 33.0, 4.0
_MAX_ATTEMPTS = 24  # the most attempts at an update; each doubles the size of the assumed push
# After each push, this fraction of the parameters' initial covariance is added to their covariance.
_PARAMETER_INFLATION = 1e-4
# The filter restarts if its estimate of the smallest det M falls to this fraction of the nominal.
_MIN_DETERMINANT = 0.2


def _measured(observation: Array) -> State:
    cos1, sin1, cos2, sin2, v1, v2 = observation
    return np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2


def _vector(own: Record) -> Array:
    z = np.empty(SIZE)
    for k in range(4):
        z[k] = own.state[k]
    for k in range(5):
        z[LINKS + k] = own.links[k]
    for k in range(2):
        z[DAMPING + k], z[FRICTION + k] = own.damping[k], own.friction[k]
    return z


def _store(own: Record, z: Array) -> None:
    for k in range(4):
        own.state[k] = wrap(z[k]) if k < 2 else z[k]
    for k in range(5):
        own.links[k] = z[LINKS + k]
    for k in range(2):
        own.damping[k], own.friction[k] = z[DAMPING + k], z[FRICTION + k]


def _copy(source: Array, target: Array) -> None:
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


def _start_state(design: Design, x: State, z: Array, covariance: Array) -> None:
    """Set the state estimate to the measurement `x`, and reset the state's covariance."""
    for k in range(4):
        for other in range(SIZE):
            covariance[k, other] = covariance[other, k] = 0
    for k in range(2):
        z[k], z[2 + k], covariance[k, k] = x[k], x[2 + k], design.angle_variance
        lag = x[2 + k] * design.fast_rate * design.dt  # the possible error of a differenced speed
        unmeasured = design.start_variance + lag**2
        covariance[2 + k, 2 + k] = (
            design.speed_variance if design.speed_variance < np.inf else unmeasured
        )


def _is_a_new_start(design: Design, own: Record, x: State) -> bool:
    far = has_moved = False
    for k in range(2):
        spread = np.sqrt(own.covariance[k, k] + design.angle_variance)
        far |= not abs(wrap(x[k] - own.state[k])) < _RESTART_DISTANCE + 6 * min(spread, 0.5)
        has_moved |= abs(wrap(x[k] - own.reading[k])) > 1e-6
    return far or (design.shows_resets and has_moved and x[2] == 0 and x[3] == 0)


def _update(design: Design, x: State, z: Array, covariance: Array) -> float:
    """Apply the measurement update one component at a time, and return the NIS."""
    nis, column = 0.0, np.empty(SIZE)
    for k in range(4 if design.speed_variance < np.inf else 2):
        error = wrap(x[k] - z[k]) if k < 2 else x[k] - z[k]
        variance = covariance[k, k] + (design.angle_variance if k < 2 else design.speed_variance)
        nis += error**2 / variance
        for row in range(SIZE):
            column[row] = covariance[row, k] / np.sqrt(variance)
            z[row] += covariance[row, k] / variance * error
        for row in range(SIZE):
            for other in range(SIZE):
                covariance[row, other] -= column[row] * column[other]
    return nis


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


def _corrected(design: Design, own: Record, limit: Array, x: State) -> Array:
    covariance = np.empty((SIZE, SIZE))
    for attempt in range(_MAX_ATTEMPTS):
        z = _vector(own)
        _copy(own.covariance, covariance)
        if attempt:
            _add_push_covariance(design, z, 2.0**attempt, covariance)
        if _update(design, x, z, covariance) < (_ACCEPTED_NIS if attempt else _PUSH_NIS):
            break
    if attempt:
        _add_parameter_covariance(design, limit, _PARAMETER_INFLATION, covariance)
    _copy(covariance, own.covariance)
    return z


def _determinant(z: Array, armature: float) -> float:
    """Return det M(q) with the elbow straight, where it is smallest."""
    m12 = z[LINKS + 1] + z[LINKS + 2]
    return (z[LINKS] + m12 + z[LINKS + 2]) * (z[LINKS + 1] + armature) - m12**2


def _is_plausible(design: Design, z: Array) -> bool:
    least = _MIN_DETERMINANT * _determinant(design.nominal, design.known[0])
    plausible = _determinant(z, design.known[0]) > least and np.isfinite(z[0] + z[1] + z[2] + z[3])
    for k in range(LINKS, DAMPING):
        plausible &= z[k] > 0
    return plausible


@compiled
def follow_on(fields: Plain, memory: Records, observations: Array) -> NDArray[np.bool_]:
    """Return, for each row, whether the observation can continue the filter's current episode."""
    design, follows = Design(*fields), np.empty(len(memory), np.bool_)
    for i in range(len(memory)):
        follows[i] = not _is_a_new_start(design, memory[i], _measured(observations[i]))
    return follows


@compiled
def correct(fields: Plain, memory: Records, limits: Array, observations: Array) -> Array:
    """Update the filters with `observations`, and return the estimated observations (n, 6).

    The estimates are for the moment at which the next command will act.
    """
    design = Design(*fields)
    estimates, no_slopes = np.empty_like(observations), np.empty((0, COLUMNS))
    for i in range(len(memory)):
        own, x = memory[i], _measured(observations[i])
        z, is_new = _vector(own), not own.started or _is_a_new_start(design, own, x)
        if not is_new:
            z = _corrected(design, own, limits[i], x)
        if not (own.started and _is_plausible(design, z)):
            z, is_new = design.nominal.copy(), True
            _copy(np.zeros((SIZE, SIZE)), own.covariance)
            _add_parameter_covariance(design, limits[i], 1.0, own.covariance)
        if is_new:
            _start_state(design, x, z, own.covariance)
        _store(own, z)
        own.reading[0], own.reading[1], own.started = x[0], x[1], 1

        for age in range(design.whole_delay, -1, -1):
            duration = design.rest_of_delay if age == design.whole_delay else design.dt
            advance(z, design.known, own.commands[age], duration, design.longest_step, no_slopes)
        for k, value in enumerate((*trig_of(z[0], z[1]), z[2], z[3])):
            estimates[i, k] = value
    return estimates


def _torque_variance(design: Design, own: Record, z: Array, limit: Array, k: int) -> float:
    """Return the torque noise's variance at joint k, for the step from `own.state` to `z`."""
    before, after = own.state[2 + k], z[2 + k]
    slides = before * after > 0 and min(before**2, after**2) > 9 * own.covariance[2 + k, 2 + k]
    slides &= min(abs(before), abs(after)) > design.known[1 + k] * own.friction[k] * design.dt
    dry = own.friction[k] * (_SLIDING_ERROR if slides else _STICKING_ERROR)
    return (design.torque_noise * (limit[k] > 0)) ** 2 + design.model_error**2 + dry**2


def _propagate_covariance(slopes: Array, variances: tuple[float, float], covariance: Array) -> None:
    """P ← F·P·Fᵀ + G·Σ·Gᵀ. `slopes` holds the state's rows of [F G]; parameters are constant."""
    rows = np.zeros((4, SIZE))
    for row in range(4):
        for k in range(SIZE):
            for column in range(SIZE):
                rows[row, column] += slopes[row, k] * covariance[k, column]
    for row in range(4):
        for column in range(LINKS, SIZE):
            covariance[row, column] = covariance[column, row] = rows[row, column]
        for column in range(row + 1):
            total = 0.0
            for k in range(COLUMNS):
                left = rows[row, k] if k < SIZE else slopes[row, k] * variances[k - SIZE]
                total += left * slopes[column, k]
            covariance[row, column] = covariance[column, row] = total


@compiled
def predict(fields: Plain, memory: Records, limits: Array, torques: Array) -> None:
    """Advance the estimates by one control step, in which `torques` (n, 2) were commanded."""
    design = Design(*fields)
    for i in range(len(memory)):
        own, limit, age = memory[i], limits[i], design.whole_delay
        for k in range(2):
            for older in range(age + 1, 0, -1):
                own.commands[older, k] = own.commands[older - 1, k]
            own.commands[0, k] = min(max(torques[i, k], -limit[k]), limit[k])
        z, slopes = _vector(own), np.zeros((4, COLUMNS))
        for k in range(4):
            slopes[k, k] = 1
        for older in (1, 0):
            duration = design.rest_of_delay if older else design.dt - design.rest_of_delay
            advance(
                z, design.known, own.commands[age + older], duration, design.longest_step, slopes
            )
        shoulder = _torque_variance(design, own, z, limit, 0)
        _propagate_covariance(
            slopes, (shoulder, _torque_variance(design, own, z, limit, 1)), own.covariance
        )
        _store(own, z)
