"""Lower the cost of a path to upright, by sequential quadratic programming with multiple shooting.

Each interval has its own duration. Each step stays within a trust region, and also closes the gaps.
Damping takes the place of the second derivatives of the dynamics. `improve` sets up one step's
quadratic program, and `solve` solves it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import quick_wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.planning.shooting import Problem, shoot
from nnm_gym.support.checks import Array

# The unknowns of a node are the changes to each link's angle from hanging, the joint speeds, the
# torques, the torque differences to the next node, and the duration. All are scaled to order one.
_ANGLE, _SPEED, _TORQUE, _CHANGE, _DURATION = 0, 2, 4, 6, 8
STATES, UNKNOWNS = 6, 9

_SETTLING_PRICE = 0.1  # the relative cost of time at upright, if the problem has an `arrival`
# The penalty starts at this fraction of the top speed, as the speed can peak between two nodes.
_SAFE_SPEED = 0.95
_OVERSPEED_PRICE = 100.0  # the cost of a second in which the excess equals the top speed
_SPEED_SLACK = 1.03  # a path that is already too fast may stay so, or there might be no solution
_MAX_CHANGE = 10.0  # a bound on torque differences that is never active, in limits

_NO_ROOM = 1e-30  # stands in for the zero distance of a fixed unknown from its bounds
_TO_BOUNDARY = 0.99  # the fraction of its distance to a bound that an unknown may move in one step
_CENTRING = 0.1  # each step aims for this fraction of the present duality gap
_SLOW_CENTRING = 0.4  # the fraction of the gap that remains after a step that was cut short


class Solver(NamedTuple):
    """The settings of `improve`. Each damping weighs a squared step, per second of the path."""

    state_damping: float
    torque_damping: float
    stretch_damping: float
    newton_steps: int  # of the interior-point method
    first_gap: float  # the initial duality gap for each bound, in units of `Problem.node`
    last_gap: float  # the final duality gap, for a trust region of 1 rad

    def damped(self, factor: float) -> "Solver":
        """These settings, with `factor` times the damping of the states and the torques."""
        return self._replace(
            state_damping=factor * self.state_damping, torque_damping=factor * self.torque_damping
        )


class Intervals(NamedTuple):
    """Settings that vary along the path. Each array has one number for each interval."""

    time_price: Array
    stretch: Array  # the largest fraction by which one step may change the duration
    lean: Array  # rad, the most that a link may be from upright at the interval's start
    barrier: Array  # s, the weight of a logarithmic barrier that keeps torque in reserve


class Step(NamedTuple):
    gaps: float  # rad, the sum of the gaps before the step
    miss: float  # rad, the sum of the gaps after the step, according to the linearised dynamics
    cost: float  # s, the cost before the step, plus the estimated cost of closing the gaps


class Program(NamedTuple):
    """A quadratic program on a chain of n intervals. The first five arrays are (n + 1, UNKNOWNS).

        minimise    Σ curvature·w²/2 + gradient·w − barrier·(log(w − low) + log(high − w))
        subject to  slopes[k] @ w[k] + gaps[k] = w[k + 1, :STATES]

    Equal bounds fix an unknown. The equations are soft, so there is always a solution. If it
    violates them, the bounds are too tight.
    """

    curvature: Array
    gradient: Array
    barrier: Array
    low: Array
    high: Array
    slopes: Array  # (n, STATES, UNKNOWNS)
    gaps: Array  # (n, STATES)
    softness: float  # an equation that is off by e costs e² / (2·softness)


def _scales(p: Problem) -> Array:
    return np.array((1.0, 1.0, p.rate, p.rate, p.limit[0], p.limit[1]))


def _leans(row: Array) -> tuple[float, float]:
    return quick_wrap(row[0] - np.pi), quick_wrap(row[0] + row[1] - np.pi)


def _linear_equations(p: Problem, path: Array, durations: Array) -> tuple[Array, Array]:
    n, scales = len(durations), _scales(p)
    ends, raw = shoot(p.model, path, durations, scales)
    slopes, gaps = np.zeros((n, STATES, UNKNOWNS)), np.zeros((n, STATES))
    for k in range(n):
        for i in range(4):
            gaps[k, i] = (ends[k, i] - path[k + 1, i]) / scales[i]
            for j in range(6):
                slopes[k, i, j] = raw[k, i, j] * scales[j] / scales[i]
            slopes[k, i, _DURATION] = raw[k, i, 6] * p.node / scales[i]
            slopes[k, i, 0] -= slopes[k, i, 1]  # the second link's angle is q1 + q2
        gaps[k, 1] += gaps[k, 0]
        for j in range(UNKNOWNS):
            slopes[k, 1, j] += slopes[k, 0, j]
        for j in range(2):
            slopes[k, _TORQUE + j, _TORQUE + j] = slopes[k, _TORQUE + j, _CHANGE + j] = 1
    return slopes, gaps


def _add_square(qp: Program, k: int, j: int, weight: float, value: float, scale: float) -> float:
    """Add weight·(value + scale·w)² for unknown j of node k. Returns its value at w = 0."""
    qp.curvature[k, j] += 2 * weight * scale**2
    qp.gradient[k, j] += 2 * weight * scale * value
    return weight * value**2


def _add_costs(
    qp: Program, p: Problem, solver: Solver, k: int, path: Array, h: float, time_price: float
) -> float:
    """Add the costs of interval k, which lasts `h` seconds, to `qp`. Returns their current sum."""
    top_speed, effort_price, change_price, speed_price = p.preferences
    leans = _leans(path[k])
    distance = leans[0] ** 2 + leans[1] ** 2 + p.arrival**2 + 1e-300
    discount = (1 - _SETTLING_PRICE) * p.arrival**2 / distance
    # `running` grows with the duration, and `changing` falls with it. `other` is left out of the
    # gradient with respect to the duration.
    running, changing, other = h * time_price * (1 - discount), 0.0, 0.0
    for j in range(2):
        speed, torque, limit = path[k, _SPEED + j], path[k, _TORQUE + j], p.limit[j]
        _add_square(qp, k, _ANGLE + j, h * time_price * discount / distance, leans[j], 1.0)
        running += _add_square(qp, k, _SPEED + j, h * speed_price, speed, p.rate)
        running += _add_square(qp, k, _TORQUE + j, h * effort_price, torque, limit)
        change = path[k + 1, _TORQUE + j] - torque
        changing += _add_square(qp, k, _CHANGE + j, change_price / h, change, limit)
        if k == 0:
            change = torque - p.last_torque[j]
            other += _add_square(qp, k, _TORQUE + j, change_price / h, change, limit)
        excess = abs(speed) - _SAFE_SPEED * top_speed
        if excess > 0:
            weight = h * _OVERSPEED_PRICE / top_speed**2
            other += _add_square(qp, k, _SPEED + j, weight, np.sign(speed) * excess, p.rate)
    qp.gradient[k, _DURATION] = (running - changing) * p.node / h

    for j in range(_CHANGE):
        qp.curvature[k, j] += h * (solver.state_damping if j < _TORQUE else solver.torque_damping)
    qp.curvature[k, _DURATION] += solver.stretch_damping * (running + changing + h)
    return running + changing + other


def _keep_within(qp: Program, k: int, j: int, value: float, most: float, radius: float) -> None:
    """Bound unknown j of node k by |value + w| ≤ most and |w| ≤ radius."""
    qp.low[k, j], qp.high[k, j] = max(-most - value, -radius), min(most - value, radius)


def _add_bounds(
    qp: Program, p: Problem, intervals: Intervals, path: Array, durations: Array, radius: float
) -> None:
    """Set the bounds of `qp`. An unknown that is skipped keeps both bounds at zero, so is fixed."""
    n = len(durations)
    for k in range(n + 1):
        leans = _leans(path[k])
        for j in range(2):
            speed = path[k, _SPEED + j] / p.rate
            if k == n:
                _keep_within(qp, k, _ANGLE + j, leans[j], p.end_tolerance, np.inf)
                _keep_within(qp, k, _SPEED + j, speed, p.end_tolerance, np.inf)
            elif k > 0:
                most = max(intervals.lean[k], abs(leans[j]) - radius / 2)
                _keep_within(qp, k, _ANGLE + j, leans[j], most, radius)
                most = max(p.preferences.top_speed / p.rate, _SPEED_SLACK * abs(speed))
                _keep_within(qp, k, _SPEED + j, speed, most, radius)
            if p.limit[j] > 0:
                used = path[k, _TORQUE + j] / p.limit[j]
                _keep_within(qp, k, _TORQUE + j, used, 1.0 * (k < n), np.inf)
            if p.limit[j] > 0 and k < n:
                qp.barrier[k, _TORQUE + j] = intervals.barrier[k]
                _keep_within(qp, k, _CHANGE + j, 0.0, _MAX_CHANGE, np.inf)
        if k < n:
            most = intervals.stretch[k] * durations[k] / p.node
            _keep_within(qp, k, _DURATION, 0.0, most, np.inf)


@partial(compiled, fastmath={"contract"})
def improve(
    p: Problem,
    solver: Solver,
    intervals: Intervals,
    path: Array,
    durations: Array,
    radius: float,
    softness: float,
) -> Step:
    """Take one optimisation step on `path` and `durations`, in place. The first state is fixed.

    `radius` is the size of the trust region, in rad. A gap of e rad that the step leaves open costs
    e² / (2·softness) seconds.
    """
    n, scales, cost = len(durations), _scales(p), 0.0
    slopes, gaps = _linear_equations(p, path, durations)
    zeros = np.zeros((4, n + 1, UNKNOWNS))
    barrier = np.full((n + 1, UNKNOWNS), solver.last_gap * p.node * radius)
    qp = Program(zeros[0], zeros[1], barrier, zeros[2], zeros[3], slopes, gaps, softness)
    for k in range(n):
        cost += _add_costs(qp, p, solver, k, path, durations[k], intervals.time_price[k])
    _add_bounds(qp, p, intervals, path, durations, radius)
    w, multipliers = solve(qp, solver.first_gap * p.node, solver.newton_steps)

    before = miss = 0.0
    for k in range(n):
        durations[k] += w[k, _DURATION] * p.node
        for i in range(4):
            left = gaps[k, i] - w[k + 1, i]
            for j in range(UNKNOWNS):
                left += slopes[k, i, j] * w[k, j]
            before, miss = before + abs(gaps[k, i]), miss + abs(left)
            cost += multipliers[k, i] * gaps[k, i]
    for k in range(n + 1):
        w[k, 1] -= w[k, 0]
        for j in range(6):
            path[k, j] += w[k, j] * scales[j]
    return Step(before, miss, cost)


def _factorise(p: Program, weight: Array, diagonal: Array, beside: Array) -> None:
    """Fill `diagonal` and `beside` with the blocks of the normal equations' Cholesky factor.

    The entries on the factor's diagonal are stored as reciprocals.
    """
    slopes = p.slopes
    for k in range(len(slopes)):
        for i in range(STATES):
            for j in range(STATES if k else 0):
                total = -slopes[k, i, j] * weight[k, j]
                for m in range(j):
                    total -= beside[k, i, m] * diagonal[k - 1, j, m]
                beside[k, i, j] = total * diagonal[k - 1, j, j]
            for j in range(i + 1):
                total = 0.0
                for m in range(UNKNOWNS):
                    total += slopes[k, i, m] * weight[k, m] * slopes[k, j, m]
                for m in range(STATES):
                    total -= beside[k, i, m] * beside[k, j, m]
                for m in range(j):
                    total -= diagonal[k, i, m] * diagonal[k, j, m]
                if j < i:
                    diagonal[k, i, j] = total * diagonal[k, j, j]
                else:
                    diagonal[k, i, i] = 1 / np.sqrt(max(total + weight[k + 1, i], 0.0) + p.softness)


def _project(
    p: Program, weight: Array, factor: tuple[Array, Array], w: Array, duals: Array
) -> None:
    """Project `w` onto the equations in place, and fill `duals` with their Lagrange multipliers.

    Each unknown moves in proportion to its `weight`, which is the inverse of its curvature.
    """
    (diagonal, beside), slopes, n = factor, p.slopes, len(p.gaps)
    for k in range(n):
        for i in range(STATES):
            total = p.gaps[k, i] - w[k + 1, i]
            for m in range(UNKNOWNS):
                total += slopes[k, i, m] * w[k, m]
            for m in range(STATES if k else 0):
                total -= beside[k, i, m] * duals[k - 1, m]
            for m in range(i):
                total -= diagonal[k, i, m] * duals[k, m]
            duals[k, i] = total * diagonal[k, i, i]
    for k in range(n - 1, -1, -1):
        for i in range(STATES - 1, -1, -1):
            total = duals[k, i]
            for m in range(STATES if k < n - 1 else 0):
                total -= beside[k + 1, m, i] * duals[k + 1, m]
            for m in range(i + 1, STATES):
                total -= diagonal[k, m, i] * duals[k, m]
            duals[k, i] = total = total * diagonal[k, i, i]
            w[k + 1, i] += weight[k + 1, i] * total
            for m in range(UNKNOWNS):
                w[k, m] -= weight[k, m] * slopes[k, i, m] * total


@partial(compiled, fastmath={"contract", "reassoc", "arcp"})
def solve(p: Program, first_gap: float, steps: int) -> tuple[Array, Array]:
    """Returns the unknowns (n + 1, UNKNOWNS), and the equations' Lagrange multipliers (n, STATES).

    This primal–dual interior-point method has block-tridiagonal normal equations, so its work is
    linear in n. It starts from a duality gap of `first_gap` for each bound, and takes `steps`
    steps, or fewer if the gap falls to the barrier's weight sooner. The step is shortened for each
    unknown separately, so that one near its bound does not hold back thousands of others.
    """
    n, size = len(p.gaps), p.low.size
    low, high, barrier = p.low.ravel(), p.high.ravel(), p.barrier.ravel()
    curvature, gradient = p.curvature.ravel(), p.gradient.ravel()
    weight, aim = np.empty((n + 1, UNKNOWNS)), np.empty((n + 1, UNKNOWNS))
    weights, aims, duals = weight.ravel(), aim.ravel(), np.zeros((n, STATES))
    factor = np.zeros((n, STATES, STATES)), np.zeros((n, STATES, STATES))

    # `below` and `above` are the Lagrange multipliers of the bounds.
    w, below, above = np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        margin = 0.1 * (high[j] - low[j])
        w[j] = min(max(0.0, low[j] + margin), high[j] - margin)
        below[j] = max(first_gap, barrier[j]) / max(w[j] - low[j], _NO_ROOM)
        above[j] = max(first_gap, barrier[j]) / max(high[j] - w[j], _NO_ROOM)

    gap = first_gap
    for _ in range(steps):
        for j in range(size):
            mu = max(_CENTRING * gap, barrier[j])
            to_low, to_high = 1 / max(w[j] - low[j], _NO_ROOM), 1 / max(high[j] - w[j], _NO_ROOM)
            stiffness = curvature[j] + below[j] * to_low + above[j] * to_high
            weights[j] = (low[j] < high[j]) / stiffness
            aims[j] = w[j] - weights[j] * (
                curvature[j] * w[j] + gradient[j] - mu * (to_low - to_high)
            )
        _factorise(p, weight, *factor)
        _project(p, weight, factor, aim, duals)

        blocked = 0
        for j in range(size):
            if low[j] < high[j]:
                mu, under, over = max(_CENTRING * gap, barrier[j]), w[j] - low[j], high[j] - w[j]
                step = aims[j] - w[j]
                below[j] = max((mu - below[j] * step) / under, (1 - _TO_BOUNDARY) * below[j])
                above[j] = max((mu + above[j] * step) / over, (1 - _TO_BOUNDARY) * above[j])
                taken = min(max(step, -_TO_BOUNDARY * under), _TO_BOUNDARY * over)
                blocked += taken != step
                w[j] += taken
        if not blocked and gap * _CENTRING < barrier.min():
            break
        gap *= _SLOW_CENTRING if blocked else _CENTRING
    return w.reshape(n + 1, UNKNOWNS), duals
