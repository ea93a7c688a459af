"""Test whether a double pendulum can have given the latest readings, under the latest torques.

Between readings, each joint's momentum changes by the impulse of all torques on it. That balance is
linear in the pendulum's terms. A push or a wrong reading upsets it for a moment, whatever the
terms. Wrong wiring and wrong units upset it nearly all the time. The test uses the raw readings,
because a Kalman filter explains anything by pushes, or by a friction that it has learned wrongly.

A reversed motor shows sooner. Friction of any kind only opposes a joint's motion. So the test
counts the equations that no friction makes hold, with each torque as given and with it reversed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from nnm_gym.estimation.terms import balance, terms_of
from nnm_gym.physics.dynamics import mass_entries, trig_of, wrap
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.pendulum import Coefficients, Pair, Pendulum
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array

# The unknowns, none of which is negative: the pendulum's `Coefficients`, its two dry frictions, and
# the gravity torques that an error in each link's zero adds, either way. The motors' share is 1.
_LINKS, _FRICTION, _ZEROS, _MOTORS, _SIZE = 5, 8, 10, 14, 15
_UNITS = np.eye(_FRICTION)

_SPACING = 0.012  # s; readings that are closer would add more noise than knowledge
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9  # the weights of the balances that make one equation
_SPAN = len(_SMOOTHING) + 1  # the intervals that one equation covers, and so one push upsets
_EQUATIONS = 75  # for each joint; they cover 1.5 s at 50 Hz
_REVIEW = 5  # readings from one look at the equations to the next
_MISFIT = 0.65  # the share of a joint's equations that must fail; it would take about nine pushes
# A motor is reversed if this many fewer equations fail with its torque reversed. That would take
# three pushes. An equation that is off by under `_FAILED` of its tolerance counts in part.
_REVERSED, _FAILED = 13, 0.5

# An equation may be off by this share of its torques, for what our model leaves out. The midpoint
# rule adds an error that grows with the square of the angle turned between two readings.
_MODEL_ERROR, _TURN_ERROR, _LARGEST_ERROR = 0.05, 0.2, 0.15
_NOISE_GAIN = 0.5  # two standard deviations of an acceleration, per angle noise / interval²
_SLIDING = 0.05  # rad/s; a slower joint may be stuck, with any friction
_STOPPING = 0.01  # s; a friction that would stop its joint so soon may not be at its full size
_LONGEST_GAP = 2.5  # usual intervals; across a longer gap the midpoint rule fails
_LINK_ERROR, _ZERO_ERROR = 0.05, 0.02  # how far a given model is trusted: relative, and in rad
_TILTS = np.linspace(-0.03, 0.03, 7)  # rad, the errors in the zeros that are tried with a motor
# Friction that cancels the motors would explain any readings that move too little. So without a
# model, it may be at most this share of the torque.
_MOST_FRICTION = 0.65
_REWEIGHTINGS = 4


class Equations(NamedTuple):
    """The balances of both joints at n times. Each is `rows · unknowns = 0`, in N·m."""

    rows: Array  # (2, n, _SIZE)
    is_usable: NDArray[np.bool_]  # (2, n)
    error: Array  # (n,), the share of its torques by which an equation may be off
    slowest: Array  # (2, n), rad/s, the least speed in each equation's time
    interval: float  # s, the usual time between two readings


class MisfitTest:
    """Collects a run's readings and torques, and judges them.

    Attributes:
        reversed_joints: The joints that move against their motors. It takes a model to tell.
        is_misfit: Whether no pendulum explains the readings.
    """

    def __init__(self, rig: Rig, limit: float) -> None:
        self._delay, self._torque_noise, self._limit = rig.delay, rig.torque_noise, limit
        self._angle_noise = math.sqrt(rig.angle_variance)
        self._readings = np.full((_EQUATIONS + _SPAN, 5), -np.inf)  # the newest last
        self._unknowns: Array | None = None  # those that explained the readings last
        self._model: Pendulum | None = None
        self._impulses, self._time, self._count = np.zeros(2), 0.0, 0
        self.reversed_joints: list[int] = []
        self.is_misfit = False

    def read(
        self, time: float, angles: Array | None, torques: Array, model: Pendulum | None
    ) -> None:
        """Take a reading, and the torques that were commanded since the last call.

        If there is a `model`, only pendulums that are near it may explain the readings.
        """
        self._impulses += torques * (time - self._time)
        self._time, self._model, readings = time, model, self._readings
        if angles is None or time - readings[-1, 0] < _SPACING:
            return
        readings[:-1] = readings[1:]
        readings[-1] = time, *angles.tolist(), *self._impulses.tolist()
        self._count += 1
        if self._count % _REVIEW or self._count < _REVERSED + _SPAN:
            return
        equations = Equations(*_equations(readings[-self._count :], self._delay))
        if model is not None:
            self.reversed_joints = self._moved_against_motors(equations, model)
        if self._count >= _MISFIT * _EQUATIONS + _SPAN:
            self.is_misfit = not self._can_be_explained(equations)

    def _moved_against_motors(self, equations: Equations, model: Pendulum) -> list[int]:
        nominal = _unknowns_of(model)
        weights = equations.is_usable / (_FAILED * self._tolerances(nominal, equations) + 1e-12)
        as_given, as_reversed = _failures(equations.rows, weights, nominal, self._limit).min(axis=0)
        return np.flatnonzero(as_given - as_reversed >= _REVERSED).tolist()

    def _can_be_explained(self, equations: Equations) -> bool:
        if self._unknowns is not None and self._explains(self._unknowns, equations):
            return True
        for unknowns in self._fits(equations):
            if self._explains(unknowns, equations):
                self._unknowns = unknowns
                return True
        return False

    def _explains(self, unknowns: Array, equations: Equations) -> bool:
        misses = np.abs(equations.rows @ unknowns) > self._tolerances(unknowns, equations)
        return bool((misses & equations.is_usable).sum(axis=1).max() < _MISFIT * _EQUATIONS)

    def _tolerances(self, unknowns: Array, equations: Equations) -> Array:
        """By how many N·m each equation may be off."""
        noises = _NOISE_GAIN * self._angle_noise / equations.interval**2, self._torque_noise
        known = (0.0, 0.0) if self._model is None else self._model.friction
        # Without a model, a fit could excuse anything by friction without inertia.
        stopping = 0.0 if self._model is None else _STOPPING
        return _tolerances(tuple(equations), unknowns, noises, known, stopping)

    def _fits(self, equations: Equations) -> Iterator[Array]:
        """Yield a fit from each of two starts, since one alone can end in a poor local minimum."""
        nominal = _unknowns_of(self._model)
        if self._model is not None:
            yield self._fit(equations, nominal, self._weights(nominal, equations))
        inertial = np.abs(equations.rows[..., :3]).sum(axis=2)
        pushed = inertial / (np.median(inertial, axis=1, keepdims=True) + 1e-12)
        scale = _MODEL_ERROR * np.abs(equations.rows[..., _MOTORS]).max() + 1e-12
        fitted = self._fit(equations, nominal, 1 / (scale * np.maximum(pushed, 1)))
        links = fitted[:_LINKS], nominal[:_LINKS]
        if self._model is None or np.allclose(*links, rtol=3 * _LINK_ERROR, atol=0):
            yield fitted

    def _fit(self, equations: Equations, nominal: Array, weights: Array) -> Array:
        """Fit the unknowns by least squares, with less and less weight on what they do not fit."""
        rows = equations.rows[equations.is_usable]
        unknowns, trust = nominal.copy(), np.zeros(_MOTORS)
        most_friction = _MOST_FRICTION * np.abs(equations.rows[..., _MOTORS]).max()
        if self._model is not None:
            trust[:_LINKS], most_friction = 1 / (_LINK_ERROR * nominal[:_LINKS]), math.inf
        for _ in range(_REWEIGHTINGS):
            trust[_ZEROS:] = 1 / (_ZERO_ERROR * unknowns[[3, 3, 4, 4]] + 1e-12)
            weighted = rows * weights[equations.is_usable, None]
            matrix = np.vstack([weighted[:, :_MOTORS], np.diag(trust)])
            sizes = np.linalg.norm(matrix, axis=0) + 1e-12
            target = np.append(-weighted[:, _MOTORS], trust * nominal[:_MOTORS])
            unknowns[:_MOTORS] = nnls(matrix / sizes, target, maxiter=1000)[0] / sizes
            weights = self._weights(unknowns, equations)
        unknowns[_FRICTION:_ZEROS] = unknowns[_FRICTION:_ZEROS].clip(max=most_friction)
        return unknowns

    def _weights(self, unknowns: Array, equations: Equations) -> Array:
        """Cauchy's weights, which let outliers count for little."""
        spread = np.hypot(self._tolerances(unknowns, equations), equations.rows @ unknowns)
        return 1 / (spread + 1e-12)


def _unknowns_of(model: Pendulum | None) -> Array:
    unknowns = np.zeros(_SIZE)
    unknowns[_MOTORS] = 1
    if model is not None:
        unknowns[:_ZEROS] = terms_of(model)
    return unknowns


def _coefficients(x: Array) -> Coefficients:
    return Coefficients(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7])


@compiled
def _tolerances(
    fields: Plain, unknowns: Array, noises: Pair, known_friction: Pair, stopping: float
) -> Array:
    """`noises` are those of an acceleration and of a torque."""
    equations, (m11, m12, m22) = Equations(*fields), mass_entries(_coefficients(unknowns), 1.0)
    tolerances = np.empty(equations.slowest.shape)
    for joint, inertia in enumerate((m11, m22)):
        noise = math.hypot(inertia, m12) * noises[0] + noises[1]
        ripple = known_friction[joint]  # real gears vary by as much as they brake
        friction = unknowns[_FRICTION + joint]
        for e in range(len(equations.error)):
            torques = 0.0
            for k in range(_SIZE):
                torques += abs(equations.rows[joint, e, k]) * unknowns[k]
            may_stick = equations.slowest[joint, e] * inertia < friction * stopping
            allowed = equations.error[e] * torques + noise + ripple
            tolerances[joint, e] = allowed + friction * may_stick
    return tolerances


@compiled
def _failures(rows: Array, weights: Array, model: Array, limit: float) -> Array:
    """Count the equations that no friction makes hold, by tilt, direction of the torque and joint.

    A reversed motor that pumps acts like a friction of twice its torque. So the friction may exceed
    the model's only by the limit, beyond which no swing-up is possible.
    """
    failures = np.zeros((len(_TILTS), 2, 2))
    for joint in range(2):
        half = (model[_FRICTION + joint] + limit) / 2  # the middle of the friction's range
        for e, row in enumerate(rows[joint]):
            needed = half * row[_FRICTION + joint]
            for k in range(_FRICTION):
                needed += row[k] * model[k]
            per_tilt = row[_ZEROS] * model[3] + row[_ZEROS + 2] * model[4]
            for i, tilt in enumerate(_TILTS):
                for j, direction in enumerate((1.0, -1.0)):
                    miss = abs(needed + tilt * per_tilt + direction * row[_MOTORS]) - half
                    failures[i, j, joint] += min(max(miss * weights[joint, e], 0.0), 1.0) ** 2
    return failures


def _add_interval(before: Array, after: Array, momenta: Array, forces: Array) -> None:
    """Fill in the joints' mean momenta and resisting torques between two readings, per unknown."""
    duration = after[0] - before[0]
    turn1, turn2 = wrap(after[1] - before[1]), wrap(after[2] - before[2])
    v1, v2 = turn1 / duration, turn2 / duration
    cos1, sin1, cos2, sin2 = trig = trig_of(before[1] + turn1 / 2, before[2] + turn2 / 2)
    for k in range(_FRICTION):
        c = _coefficients(_UNITS[k])
        momenta[0, k], momenta[1, k], forces[0, k], forces[1, k] = balance(c, trig, v1, v2)
    forces[0, _FRICTION], forces[1, _FRICTION + 1] = np.sign(v1), np.sign(v2)
    for k, sign in enumerate((1.0, -1.0)):
        forces[0, _ZEROS + k] = sign * cos1
        forces[0, _ZEROS + 2 + k] = forces[1, _ZEROS + 2 + k] = sign * (cos1 * cos2 - sin1 * sin2)


def _impulse(readings: Array, i: int, joint: int, delay: float) -> float:
    """What a motor has given by the time of reading i, if its commands act after `delay`."""
    time = readings[i, 0] - delay
    while i > 1 and readings[i - 1, 0] > time:
        i -= 1
    before, after = readings[max(i, 1) - 1], readings[max(i, 1)]
    share = (time - before[0]) / (after[0] - before[0])
    return before[3 + joint] + share * (after[3 + joint] - before[3 + joint])


@compiled
def _equations(
    readings: Array, delay: float
) -> tuple[Array, NDArray[np.bool_], Array, Array, float]:
    """The fields of `Equations`, for rows of a time, two angles and the motors' total impulses."""
    intervals, n = len(readings) - 1, len(readings) - _SPAN
    usual = (readings[-1, 0] - readings[0, 0]) / intervals
    momenta, forces = np.zeros((intervals, 2, _SIZE)), np.zeros((intervals, 2, _SIZE))
    durations, turns = np.empty(intervals), np.empty((intervals, 2))
    for i in range(intervals):
        _add_interval(readings[i], readings[i + 1], momenta[i], forces[i])
        durations[i] = readings[i + 1, 0] - readings[i, 0]
        for joint in range(2):
            turns[i, joint] = abs(wrap(readings[i + 1, 1 + joint] - readings[i, 1 + joint]))
            given = _impulse(readings, i + 1, joint, delay) - _impulse(readings, i, joint, delay)
            forces[i, joint, _MOTORS] = -given / durations[i]

    rows, is_usable = np.zeros((2, n, _SIZE)), np.empty((2, n), np.bool_)
    error, slowest = np.empty(n), np.empty((2, n))
    for e in range(n):
        turn = gap = 0.0
        for i in range(e, e + _SPAN):
            turn, gap = max(turn, turns[i, 0], turns[i, 1]), max(gap, durations[i])
        error[e] = min(_MODEL_ERROR + _TURN_ERROR * turn**2, _LARGEST_ERROR)
        for joint in range(2):
            stuck, slowest[joint, e] = 0, np.inf
            for i in range(e, e + _SPAN - 1):
                weight, now, then = _SMOOTHING[i - e], forces[i, joint], forces[i + 1, joint]
                for k in range(_SIZE):
                    impulse = (now[k] * durations[i] + then[k] * durations[i + 1]) / 2
                    change = momenta[i + 1, joint, k] - momenta[i, joint, k]
                    rows[joint, e, k] += weight * (change + impulse) / usual
                slowest[joint, e] = min(slowest[joint, e], turns[i, joint] / durations[i])
                stuck += turns[i, joint] < _SLIDING * durations[i]
            is_usable[joint, e] = stuck < 2 and gap < _LONGEST_GAP * usual
    return rows, is_usable, error, slowest, usual
