"""The Kalman filter for readings at any times, with the encoders' zeros as two more unknowns."""

import copy
from typing import NamedTuple

import numpy as np

from nnm_gym.estimation.design import QUEUE, Design
from nnm_gym.estimation.motion import COLUMNS, FRICTION, LINKS, SIZE, advance
from nnm_gym.estimation.steps import (
    ACCEPTED_NIS,
    MAX_ATTEMPTS,
    PARAMETER_INFLATION,
    PUSH_NIS,
    add_parameter_covariance,
    add_push_covariance,
    copy_into,
    is_plausible,
    measure,
    new_slopes,
    propagate_covariance,
    torque_variance,
)
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.support.checks import Array

ZEROS, FULL_SIZE = SIZE, SIZE + 2  # a reading is the angle plus its zero
_ZERO_STD = 0.015  # rad, about a degree: how well one sets a zero by letting the pendulum hang
_UNKNOWN_ANGLE = 0.1  # rad², far more than any sensor's variance
# A dry friction is impossible if it is below zero by this fraction of the stronger motor's limit,
# and by three standard deviations more.
_IMPOSSIBLE_FRICTION = 0.1


class Commands(NamedTuple):
    """The latest torque commands, newest first. Each acts from its start until the next one's."""

    starts: Array  # (QUEUE,), s
    torques: Array  # (QUEUE, 2), N·m

    @classmethod
    def none(cls) -> "Commands":
        return cls(np.full(QUEUE, -np.inf), np.zeros((QUEUE, 2)))

    def add(self, start: float, torques: Array) -> None:
        self.starts[1:] = self.starts[:-1]
        self.torques[1:] = self.torques[:-1]
        self.starts[0] = start
        self.torques[0] = torques


class Surprise(NamedTuple):
    """How a reading compares with the prediction."""

    nis: float  # the normalised innovation squared
    log_volume: float  # the logarithm of the determinant of the innovation's covariance
    distance: float  # rad, the larger of the two innovations
    spread: float  # rad, the larger of the two predictions' standard deviations


class TimedFilter:
    """The estimate at one moment.

    Attributes:
        z: The state, the parameters of `motion`, and the two zeros.
        covariance: Its covariance.
        signs: The factors on the commanded torques, which are 1 unless a motor is reversed.
    """

    def __init__(self, design: Plain, limit: Array) -> None:
        self._design, self._limit = design, limit
        self.signs = np.ones(2)
        self.z = np.append(Design(*design).nominal, [0, 0])
        self.covariance = np.diag(np.append(np.zeros(SIZE), [_ZERO_STD**2] * 2))
        self.forget_parameters()

    def copy(self) -> "TimedFilter":
        other = copy.copy(self)
        other.z, other.covariance = self.z.copy(), self.covariance.copy()
        return other

    def start(self, angles: Array, speeds: Array, speed_variances: Array) -> None:
        """Forget the state, and take it from a reading."""
        self.covariance[:4] = self.covariance[:, :4] = 0
        self.z[:2] = angles - self.z[ZEROS:]
        self.z[2:4] = speeds
        self.covariance[range(4), range(4)] = *[_UNKNOWN_ANGLE] * 2, *speed_variances
        self.correct(angles)

    def forget_parameters(self) -> None:
        """Go back to the nominal pendulum, and to the first uncertainty about it."""
        _forget_parameters(self._design, self._limit, self.z, self.covariance)

    def moved(self, z: Array, commands: Commands, since: float, until: float) -> Array:
        """Return a vector such as `z`, with its state advanced from one time to another."""
        z = z.copy()
        _move(self._design, z, *commands, self.signs, since, until)
        return z

    def predict(self, commands: Commands, since: float, until: float, doubt: Array) -> None:
        """Advance the estimate. `doubt` is a further standard deviation of the torques, in N·m."""
        estimate = self.z, self.covariance
        _predict(self._design, self._limit, *estimate, *commands, self.signs, since, until, doubt)

    def surprise(self, angles: Array) -> Surprise:
        return Surprise(*_surprise(self._design, self.z, self.covariance, angles))

    def correct(self, angles: Array) -> None:
        """Take a reading into the estimate. If it is a surprise, a push is assumed."""
        _correct(self._design, self._limit, self.z, self.covariance, angles)

    def correct_speeds(self, speeds: Array, variances: Array) -> None:
        """Take in each of the drives' speeds that has a finite variance and fits the estimate."""
        _correct_speeds(self.z, self.covariance, speeds, variances)

    def is_sound(self) -> bool:
        """Whether the estimate is finite, and its parameters are those of a possible pendulum."""
        return _is_sound(self._design, self.z, self.covariance)


def _follow(
    design: Design,
    z: Array,
    starts: Array,
    torques: Array,
    signs: Array,
    since: float,
    until: float,
    slopes: Array,
) -> None:
    """Advance the state from one time to another, under the commands that act in between."""
    low, high = min(since, until), max(since, until)
    for k in range(QUEUE):
        age = QUEUE - 1 - k if until > since else k
        begins = max(starts[age], low) if age < QUEUE - 1 else low
        ends = min(starts[age - 1], high) if age else high
        if ends > begins:
            duration = ends - begins if until > since else begins - ends
            advance(z, design.known, signs * torques[age], duration, design.longest_step, slopes)


def _update(design: Design, z: Array, covariance: Array, angles: Array) -> tuple[float, float]:
    """Apply the measurement update, and return the first two fields of the `Surprise`."""
    nis = log_volume = 0.0
    for k in range(2):
        error = wrap(angles[k] - z[k] - z[ZEROS + k])
        variance = measure(z, covariance, FULL_SIZE, k, ZEROS + k, error, design.angle_variance)
        nis += error**2 / variance
        log_volume += np.log(variance)
    return nis, log_volume


def _has_impossible_friction(limit: Array, z: Array, covariance: Array) -> bool:
    """Friction that drives a joint shows that something else was taken for it, such as a push."""
    margin, is_impossible = _IMPOSSIBLE_FRICTION * max(limit[0], limit[1]), False
    for k in range(FRICTION, SIZE):
        is_impossible |= z[k] + 3 * np.sqrt(covariance[k, k]) < -margin
    return is_impossible


def _reset_parameters(design: Design, limit: Array, z: Array, covariance: Array) -> None:
    for k in range(LINKS, SIZE):
        z[k] = design.nominal[k]
        for other in range(FULL_SIZE):
            covariance[k, other] = covariance[other, k] = 0
    add_parameter_covariance(design, limit, 1.0, covariance)


@compiled
def _forget_parameters(fields: Plain, limit: Array, z: Array, covariance: Array) -> None:
    _reset_parameters(Design(*fields), limit, z, covariance)


@compiled
def _move(
    fields: Plain, z: Array, starts: Array, torques: Array, signs: Array, since: float, until: float
) -> None:
    _follow(Design(*fields), z, starts, torques, signs, since, until, np.empty((0, COLUMNS)))


@compiled
def _predict(
    fields: Plain,
    limit: Array,
    z: Array,
    covariance: Array,
    starts: Array,
    torques: Array,
    signs: Array,
    since: float,
    until: float,
    doubt: Array,
) -> None:
    design, slopes, speeds = Design(*fields), new_slopes(), (z[2], z[3])
    _follow(design, z, starts, torques, signs, since, until, slopes)
    shoulder = torque_variance(design, speeds[0], z, covariance, limit, 0) + doubt[0] ** 2
    elbow = torque_variance(design, speeds[1], z, covariance, limit, 1) + doubt[1] ** 2
    propagate_covariance(slopes, (shoulder, elbow), covariance, FULL_SIZE)


@compiled
def _surprise(
    fields: Plain, z: Array, covariance: Array, angles: Array
) -> tuple[float, float, float, float]:
    design, distance, variance = Design(*fields), 0.0, 0.0
    for k in range(2):
        zero = ZEROS + k
        distance = max(distance, abs(wrap(angles[k] - z[k] - z[zero])))
        variance = max(
            variance, covariance[k, k] + 2 * covariance[k, zero] + covariance[zero, zero]
        )
    nis, log_volume = _update(design, z.copy(), covariance.copy(), angles)
    return nis, log_volume, distance, np.sqrt(variance)


@compiled
def _correct(fields: Plain, limit: Array, z: Array, covariance: Array, angles: Array) -> None:
    design, predicted, before = Design(*fields), z.copy(), covariance.copy()
    for attempt in range(MAX_ATTEMPTS):
        if attempt:
            for k in range(FULL_SIZE):
                z[k] = predicted[k]
            copy_into(before, covariance)
            add_push_covariance(design, z, 2.0**attempt, covariance)
        if _update(design, z, covariance, angles)[0] < (ACCEPTED_NIS if attempt else PUSH_NIS):
            break
    if attempt:
        add_parameter_covariance(design, limit, PARAMETER_INFLATION, covariance)
    if _has_impossible_friction(limit, z, covariance):
        _reset_parameters(design, limit, z, covariance)


@compiled
def _correct_speeds(z: Array, covariance: Array, speeds: Array, variances: Array) -> None:
    for k in range(2):
        error = speeds[k] - z[2 + k]
        if error**2 < PUSH_NIS * (covariance[2 + k, 2 + k] + variances[k]) < np.inf:
            measure(z, covariance, FULL_SIZE, 2 + k, -1, error, variances[k])


@compiled
def _is_sound(fields: Plain, z: Array, covariance: Array) -> bool:
    is_sound = is_plausible(Design(*fields), z)
    for k in range(FULL_SIZE):
        is_sound &= 0 <= covariance[k, k] < np.inf
    return is_sound
