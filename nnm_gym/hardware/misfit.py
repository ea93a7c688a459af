"""Test whether a double pendulum can have given the latest readings, under the latest torques.

Between readings, each joint's momentum changes by the impulse of all torques on it. That balance is
linear in the pendulum's terms. A push or a wrong reading upsets it for a moment, whatever the
terms. Wrong wiring and wrong units upset it nearly all the time. The test uses the raw readings,
because a Kalman filter explains anything by pushes.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from nnm_gym.physics.dynamics import gravity_torque, mass_entries, trig_of, wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, Pendulum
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

# An equation may be off by this share of its torques, for what our model leaves out. The midpoint
# rule adds an error that grows with the square of the angle turned between two readings.
_MODEL_ERROR, _TURN_ERROR, _LARGEST_ERROR = 0.05, 0.2, 0.15
_NOISE_GAIN = 0.5  # two standard deviations of an acceleration, per angle noise / interval²
_SLIDING = 0.05  # rad/s; a slower joint may be stuck, with any friction
_STOPPING = 0.01  # s; a friction that would stop its joint so soon may not be at its full size
_LONGEST_GAP = 2.5  # usual intervals; across a longer gap the midpoint rule fails
_LINK_ERROR, _ZERO_ERROR = 0.05, 0.02  # how far a given model is trusted: relative, and in rad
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
    """Collects a run's readings and torques, and says when no pendulum explains them."""

    def __init__(self, rig: Rig) -> None:
        self._delay, self._torque_noise = rig.delay, rig.torque_noise
        self._angle_noise = math.sqrt(rig.angle_variance)
        self._readings: deque[tuple[float, ...]] = deque(maxlen=_EQUATIONS + _SPAN)
        self._unknowns: Array | None = None  # those that explained the readings last
        self._model: Pendulum | None = None
        self._impulses, self._time, self._count = np.zeros(2), 0.0, 0

    def is_misfit(
        self, time: float, angles: Array | None, torques: Array, model: Pendulum | None
    ) -> bool:
        """Take a reading, and the torques that were commanded since the last call.

        If there is a `model`, only pendulums that are near it may explain the readings.
        """
        self._impulses += torques * (time - self._time)
        self._time, self._model = time, model
        if angles is None or (self._readings and time - self._readings[-1][0] < _SPACING):
            return False
        self._readings.append((time, *angles.tolist(), *self._impulses.tolist()))
        self._count += 1
        if self._count % _REVIEW or self._count < _MISFIT * _EQUATIONS + _SPAN:
            return False
        readings = np.array(self._readings)
        equations = Equations(*_equations(readings, self._delay))
        if self._unknowns is not None and self._explains(self._unknowns, equations):
            return False
        for unknowns in self._fits(equations):
            if self._explains(unknowns, equations):
                self._unknowns = unknowns
                return False
        return True

    def _explains(self, unknowns: Array, equations: Equations) -> bool:
        misses = np.abs(equations.rows @ unknowns) > self._tolerances(unknowns, equations)
        return bool((misses & equations.is_usable).sum(axis=1).max() < _MISFIT * _EQUATIONS)

    def _tolerances(self, unknowns: Array, equations: Equations) -> Array:
        """By how many N·m each equation may be off."""
        m11, m12, m22 = mass_entries(Coefficients(*unknowns[:_FRICTION].tolist()), 1.0)
        inertias = np.array([[math.hypot(m11, m12)], [math.hypot(m12, m22)]])
        noise = inertias * _NOISE_GAIN * self._angle_noise / equations.interval**2
        torques = np.abs(equations.rows) @ unknowns
        tolerances = equations.error * torques + noise + self._torque_noise
        if self._model is None:  # a fit could excuse anything by friction without inertia
            return tolerances
        friction = unknowns[_FRICTION:_ZEROS, None]
        may_stick = equations.slowest * [[m11], [m22]] < friction * _STOPPING
        ripple = np.array(self._model.friction)[:, None]  # real gears vary by as much as they brake
        return tolerances + friction * may_stick + ripple

    def _fits(self, equations: Equations) -> Iterator[Array]:
        """Yield a fit from each of two starts, since one alone can end in a poor local minimum."""
        nominal = np.zeros(_SIZE)
        nominal[_MOTORS] = 1
        if self._model is not None:
            nominal[:_ZEROS] = *self._model.coefficients, *self._model.friction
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


def _add_interval(before: Array, after: Array, momenta: Array, forces: Array) -> None:
    """Fill in the joints' mean momenta and resisting torques between two readings, per unknown."""
    duration = after[0] - before[0]
    turn1, turn2 = wrap(after[1] - before[1]), wrap(after[2] - before[2])
    v1, v2 = turn1 / duration, turn2 / duration
    cos1, sin1, cos2, sin2 = trig = trig_of(before[1] + turn1 / 2, before[2] + turn2 / 2)
    for k in range(_FRICTION):
        u = _UNITS[k]
        c = Coefficients(u[0], u[1], u[2], u[3], u[4], u[5], u[6], u[7])
        m11, m12, m22 = mass_entries(c, cos2)
        gravity1, gravity2 = gravity_torque(c, trig)
        momenta[0, k], momenta[1, k] = m11 * v1 + m12 * v2, m12 * v1 + m22 * v2
        forces[0, k] = gravity1 + c.damping1 * v1
        forces[1, k] = gravity2 + c.damping2 * v2 + c.coupling * sin2 * v1 * (v1 + v2)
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
