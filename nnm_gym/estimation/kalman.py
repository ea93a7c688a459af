"""An extended Kalman filter on the state, the links' parameters and the joints' friction.

`correct` takes in an observation, and `predict` the command that was given in answer. The torque
that it predicts with is the one that acts, after the rig's delay. A reading that the filter's own
doubt cannot explain is put down to a push, and one that is far off starts the state afresh.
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
from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Fields, Record, Records

FIELDS: Fields = {
    "state": (4,),  # as expected at the next observation
    "links": (5,),  # the first five of the pendulum's `coefficients`
    "damping": (2,),  # N·m·s/rad
    "friction": (2,),  # N·m
    "covariance": (SIZE, SIZE),  # of those four, in that order
    "commands": (QUEUE, 2),  # N·m, the latest first
    "reading": (2,),  # the last angles
    "started": (),
}

# Friction is in doubt by this share of the stronger motor, or of the peak gravity torque if less.
_FRICTION_DOUBT, _MOST_FRICTION_DOUBT = 0.3, 0.05
# The shares of a joint's dry friction that count as torque noise: while it slides, and in a step in
# which it may stick or turn back, where no linear model holds.
_SLIDING_ERROR, _STICKING_ERROR = 0.02, 0.3
_JUMP = 0.15  # rad beyond the sensors' noise: no push moves an angle so far from the forecast
# Sums of squared errors, in standard deviations: one that chance gives once in millions of steps,
# and one that a push explains well enough.
_SURPRISE, _EXPLAINED = 33.0, 4.0
_PUSH_SIZES = 24  # that are tried, each twice the last
_RELEARNING = 1e-4  # of their first doubt, which the parameters get back after each surprise
_FLATTEST = 0.2  # of the model's least determinant of M: links beyond that are no longer believed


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


def _doubt_parameters(design: Design, limit: Array, share: float, covariance: Array) -> None:
    """Add this share of the doubt that an episode starts with."""
    for row in range(5):
        for column in range(5):
            covariance[LINKS + row, LINKS + column] += share * design.link_covariance[row, column]
    peak = design.nominal[LINKS + 3] + design.nominal[LINKS + 4]
    dry = min(_FRICTION_DOUBT * max(limit[0], limit[1]), _MOST_FRICTION_DOUBT * peak)
    for k in range(2):
        covariance[FRICTION + k, FRICTION + k] += share * dry**2
        covariance[DAMPING + k, DAMPING + k] += share * (dry / design.fast_rate) ** 2


def _start_state(design: Design, x: State, z: Array, covariance: Array) -> None:
    """Believe a reading, and forget what was known of the state."""
    for k in range(4):
        for other in range(SIZE):
            covariance[k, other] = covariance[other, k] = 0
    for k in range(2):
        z[k], z[2 + k], covariance[k, k] = x[k], x[2 + k], design.angle_variance
        lag = x[2 + k] * design.fast_rate * design.dt  # what a differenced speed may be off by
        unread = design.start_variance + lag**2
        covariance[2 + k, 2 + k] = (
            design.speed_variance if design.speed_variance < np.inf else unread
        )


def _is_a_new_start(design: Design, own: Record, x: State) -> bool:
    far = has_moved = False
    for k in range(2):
        spread = np.sqrt(own.covariance[k, k] + design.angle_variance)
        far |= not abs(wrap(x[k] - own.state[k])) < _JUMP + 6 * min(spread, 0.5)
        has_moved |= abs(wrap(x[k] - own.reading[k])) > 1e-6
    return far or (design.shows_resets and has_moved and x[2] == 0 and x[3] == 0)


def _update(design: Design, x: State, z: Array, covariance: Array) -> float:
    """Take in a reading, one number at a time. Gives the sum of its squared, scaled errors."""
    surprise, column = 0.0, np.empty(SIZE)
    for k in range(4 if design.speed_variance < np.inf else 2):
        error = wrap(x[k] - z[k]) if k < 2 else x[k] - z[k]
        variance = covariance[k, k] + (design.angle_variance if k < 2 else design.speed_variance)
        surprise += error**2 / variance
        for row in range(SIZE):
            column[row] = covariance[row, k] / np.sqrt(variance)
            z[row] += covariance[row, k] / variance * error
        for row in range(SIZE):
            for other in range(SIZE):
                covariance[row, other] -= column[row] * column[other]
    return surprise


def _doubt_a_push(design: Design, z: Array, size: float, covariance: Array) -> None:
    """Add an impulse at any time in the last step. A `size` of 1 would just show in an angle."""
    mass, dt = mass_matrix(coefficients_in(z, design.known), z[1]), design.dt
    m11, m12, m22 = mass[0, 0], mass[0, 1], mass[1, 1]
    shape = (m22**2 + m12**2, -m12 * (m11 + m22), m11**2 + m12**2)  # M⁻², but for a factor
    smallest = min(design.angle_variance / dt**2, design.speed_variance)
    scale = size**2 * smallest / (shape[0] + shape[2])
    for row in range(4):
        for column in range(4):
            timing = (dt**2 / 3, dt / 2, 1.0)[row // 2 + column // 2]
            covariance[row, column] += scale * timing * shape[row % 2 + column % 2]


def _corrected(design: Design, own: Record, limit: Array, x: State) -> Array:
    covariance = np.empty((SIZE, SIZE))
    for attempt in range(_PUSH_SIZES):
        z = _vector(own)
        _copy(own.covariance, covariance)
        if attempt:
            _doubt_a_push(design, z, 2.0**attempt, covariance)
        if _update(design, x, z, covariance) < (_EXPLAINED if attempt else _SURPRISE):
            break
    if attempt:
        _doubt_parameters(design, limit, _RELEARNING, covariance)
    _copy(covariance, own.covariance)
    return z


def _determinant(z: Array, armature: float) -> float:
    """Of M(q) with the elbow straight, where that is least."""
    m12 = z[LINKS + 1] + z[LINKS + 2]
    return (z[LINKS] + m12 + z[LINKS + 2]) * (z[LINKS + 1] + armature) - m12**2


def _is_sound(design: Design, z: Array) -> bool:
    least = _FLATTEST * _determinant(design.nominal, design.known[0])
    sound = _determinant(z, design.known[0]) > least and np.isfinite(z[0] + z[1] + z[2] + z[3])
    for k in range(LINKS, DAMPING):
        sound &= z[k] > 0
    return sound


@compiled
def follow_on(design: Design, memory: Records, observations: Array) -> NDArray[np.bool_]:
    """For each row, whether the observation can belong to the episode that the filter is in."""
    follows = np.empty(len(memory), np.bool_)
    for i in range(len(memory)):
        follows[i] = not _is_a_new_start(design, memory[i], _measured(observations[i]))
    return follows


@compiled
def correct(design: Design, memory: Records, limits: Array, observations: Array) -> Array:
    """The estimated observations (n, 6), for the moment at which the next command will act."""
    estimates, no_slopes = np.empty_like(observations), np.empty((0, COLUMNS))
    for i in range(len(memory)):
        own, x = memory[i], _measured(observations[i])
        z, is_new = _vector(own), not own.started or _is_a_new_start(design, own, x)
        if not is_new:
            z = _corrected(design, own, limits[i], x)
        if not (own.started and _is_sound(design, z)):
            z, is_new = design.nominal.copy(), True
            _copy(np.zeros((SIZE, SIZE)), own.covariance)
            _doubt_parameters(design, limits[i], 1.0, own.covariance)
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
    """Of joint k, in the step from the state in `own` to that in `z`."""
    before, after = own.state[2 + k], z[2 + k]
    slides = before * after > 0 and min(before**2, after**2) > 9 * own.covariance[2 + k, 2 + k]
    slides &= min(abs(before), abs(after)) > design.known[1 + k] * own.friction[k] * design.dt
    dry = own.friction[k] * (_SLIDING_ERROR if slides else _STICKING_ERROR)
    return (design.torque_noise * (limit[k] > 0)) ** 2 + design.model_error**2 + dry**2


def _spread(slopes: Array, variances: tuple[float, float], covariance: Array) -> None:
    """P ← F·P·Fᵀ + G·Σ·Gᵀ. The state's rows of [F G] are `slopes`; the parameters do not move."""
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
def predict(design: Design, memory: Records, limits: Array, torques: Array) -> None:
    """Move the estimate on by one control step, in which these commands (n, 2) were given."""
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
        _spread(slopes, (shoulder, _torque_variance(design, own, z, limit, 1)), own.covariance)
        _store(own, z)
