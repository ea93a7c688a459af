"""The Kalman filter for readings at any times, with the encoders' zeros as two more unknowns."""

import numpy as np

from nnm_gym.estimation import steps
from nnm_gym.estimation.design import QUEUE, Design
from nnm_gym.estimation.motion import COLUMNS, FRICTION, SIZE, advance
from nnm_gym.estimation.steps import FULL_SIZE, ZEROS
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.support.checks import Array

_ZERO_STD = 0.015  # rad, about a degree: how well one sets a zero by letting the pendulum hang
_UNKNOWN_ANGLE = 0.1  # rad², far more than any sensor's variance
# Friction that drives a joint shows that something else was taken for it, such as a push. It counts
# if it is this fraction of the stronger motor's limit, and three standard deviations more.
_IMPOSSIBLE_FRICTION = 0.1
_START = 2  # a command is a row of two torques in N·m, and the time in s from which they act


class TimedFilter:
    """The estimate at one moment, and the latest commands.

    Attributes:
        z: The state, the parameters of `motion`, and the two zeros.
        covariance: Its covariance.
    """

    def __init__(self, design: Plain, limit: Array) -> None:
        self._design, self._limit = design, limit
        self._commands = np.tile([0, 0, -np.inf], (QUEUE, 1))  # the newest first
        self.reset()

    def reset(self) -> None:
        """Forget all but the commands."""
        self.z = np.zeros(FULL_SIZE)
        self.covariance = np.diag(np.append(np.zeros(SIZE), [_ZERO_STD**2] * 2))
        self.forget_parameters()

    def command(self, start: float, torques: Array) -> None:
        self._commands[1:] = self._commands[:-1]
        self._commands[0, :_START], self._commands[0, _START] = torques, start

    def start(self, angles: Array, speeds: Array, speed_variances: Array) -> None:
        """Forget the state, and take it from a reading."""
        self.covariance[:4] = self.covariance[:, :4] = 0
        self.z[:2] = angles - self.z[ZEROS:]
        self.z[2:4] = speeds
        self.covariance[range(4), range(4)] = *[_UNKNOWN_ANGLE] * 2, *speed_variances
        self.correct(angles)

    def forget_parameters(self) -> None:
        _forget_parameters(self._design, self._limit, self.z, self.covariance)

    def moved(self, z: Array, since: float, until: float) -> Array:
        """Return a vector such as `z`, with its state advanced from one time to another."""
        z, no_slopes = z.copy(), np.empty((0, COLUMNS))
        _follow(self._design, z, self._commands, (since, until), no_slopes)
        return z

    def predict(self, since: float, until: float, jitter: float) -> None:
        """Advance the estimate. The newest command may have set in `jitter` s early or late."""
        estimate, motors = (self.z, self.covariance), (self._limit, self._commands)
        _predict(self._design, estimate, motors, (since, until), jitter)

    def surprise(self, angles: Array) -> tuple[float, float, float]:
        """Compare a reading with the prediction.

        Returns:
            The normalised innovation squared, the larger of the two innovations, and the larger of
                the predictions' standard deviations. The last two are in rad.
        """
        return _surprise(self._design, self.z, self.covariance, angles)

    def correct(self, angles: Array) -> None:
        """Take a reading into the estimate. If it is a surprise, a push is assumed."""
        _correct(self._design, self._limit, self.z, self.covariance, angles)

    def is_sound(self) -> bool:
        """Whether the estimate is finite, and its parameters are those of a possible pendulum."""
        return _is_sound(self._design, self.z, self.covariance)


@compiled
def _forget_parameters(fields: Plain, limit: Array, z: Array, covariance: Array) -> None:
    steps.reset_parameters(Design(*fields), limit, z, covariance, FULL_SIZE)


@compiled
def _follow(fields: Plain, z: Array, commands: Array, span: Plain, slopes: Array) -> None:
    """Advance the state from one time to another, under the commands that act in between."""
    design, (since, until) = Design(*fields), span
    low, high = min(since, until), max(since, until)
    for k in range(QUEUE):
        age = QUEUE - 1 - k if until > since else k
        begins = max(commands[age, _START], low) if age < QUEUE - 1 else low
        ends = min(commands[age - 1, _START], high) if age else high
        if ends > begins:
            duration = ends - begins if until > since else begins - ends
            advance(z, design.known, commands[age, :_START], duration, design.longest_step, slopes)


@compiled
def _predict(fields: Plain, estimate: Plain, motors: Plain, span: Plain, jitter: float) -> None:
    (z, covariance), (limit, commands) = estimate, motors
    design, slopes, speeds = Design(*fields), steps.new_slopes(), (z[2], z[3])
    _follow(fields, z, commands, span, slopes)
    variances = np.empty(2)
    for k in range(2):
        doubt = (commands[0, k] - commands[1, k]) * (jitter / design.dt)
        variances[k] = steps.torque_variance(design, speeds[k], z, covariance, limit, k) + doubt**2
    steps.propagate_covariance(slopes, (variances[0], variances[1]), covariance, FULL_SIZE)


@compiled
def _surprise(fields: Plain, z: Array, covariance: Array, angles: Array) -> Plain:
    design, distance, largest = Design(*fields), 0.0, 0.0
    for k in range(2):
        zero = ZEROS + k
        distance = max(distance, abs(wrap(angles[k] - z[k] - z[zero])))
        largest = max(largest, covariance[k, k] + 2 * covariance[k, zero] + covariance[zero, zero])
    nis = steps.update(design, angles, z.copy(), covariance.copy(), FULL_SIZE)
    return nis, distance, np.sqrt(largest)


@compiled
def _correct(fields: Plain, limit: Array, z: Array, covariance: Array, angles: Array) -> None:
    design, margin = Design(*fields), _IMPOSSIBLE_FRICTION * max(limit[0], limit[1])
    steps.update_or_push(design, limit, angles, z, covariance, FULL_SIZE)
    for k in range(FRICTION, SIZE):
        if z[k] + 3 * np.sqrt(covariance[k, k]) < -margin:
            steps.reset_parameters(design, limit, z, covariance, FULL_SIZE)


@compiled
def correct_speeds(z: Array, covariance: Array, speeds: Array, variances: Array) -> None:
    """Take in each of the drives' speeds that has a finite variance and fits the estimate."""
    for k in range(2):
        error = speeds[k] - z[2 + k]
        if error**2 < steps.PUSH_NIS * (covariance[2 + k, 2 + k] + variances[k]) < np.inf:
            steps.measure(z, covariance, FULL_SIZE, 2 + k, -1, error, variances[k])


@compiled
def _is_sound(fields: Plain, z: Array, covariance: Array) -> bool:
    is_sound = steps.is_plausible(Design(*fields), z)
    for k in range(FULL_SIZE):
        is_sound &= 0 <= covariance[k, k] < np.inf
    return is_sound
