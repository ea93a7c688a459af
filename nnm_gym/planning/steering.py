"""Plan online for time alone and without dry friction, in few iterations at each node.

Random rollouts look for a "pass": a motion that comes close to upright. Steering then turns a pass
into a plan that ends upright. Once there is such a plan, the planner corrects it at every node and
tries to shorten it, while the rollouts keep searching for a faster one.

Each Gauss–Newton step of `steer` closes a path's gaps in the linearised model. It uses the smallest
change of torque within the limits that brings the two growing modes to zero at the end.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.planning.rollouts import PASS, Rollouts, generator_at, roll_out
from nnm_gym.planning.shooting import Grid, Outlook, frictionless, modal_of, modes_at, shoot
from nnm_gym.support.checks import Array

# These times are in time constants of the slow mode, 0.26 s for the paper's pendulum.
_HORIZON = 15.0  # the length of a rollout
_TAIL = 5.0  # how much a plan may add to a rollout, to converge to upright
_SHORTEST = 0.6  # a plan always extends this far ahead, until the catch takes over
# A plan leaves a fraction of the limit for later corrections. That fraction rises from zero at the
# present node to _RESERVE at _RESERVE_RAMP time constants ahead.
_RESERVE, _RESERVE_RAMP = 0.05, 4.0

# How many of the best passes are considered at each node, and how many of those are steered.
_PASSES_CONSIDERED, _PASSES_STEERED = 8, 2
_MAX_PASS_SCORE = 2.0  # the worst score of a pass that is worth steering
_NEW_STEPS, _REPAIR_STEPS = 6, 4  # Gauss–Newton steps for a new pass, and for the current plan
_MIN_SAVING = 3  # a pass is steered only if it is this many nodes shorter than the plan
_SPEED_UP = 0.1  # the fraction of the final lean that each node tries to remove, to arrive sooner
# rad. After a step that moves no state by more than this, the remaining gaps can be left to the
# next node.
_CONVERGED = 0.05
# Errors at the end of a plan, as fractions of the largest error that the motors can correct. Below
# the first, a plan counts as arriving. Above the second, a new pass is abandoned.
_ARRIVAL_MISS, _ABORT_MISS = 0.3, 5.0

_TRUST_RADIUS = 0.4  # rad, the most that one step may move a state: the linear model's range
# The weights of the modes at the end of the path. For comparison, changing one node's torque by the
# whole limit costs 1. The growing modes take priority.
_GROWING_WEIGHT = 100.0  # per tolerance, which is the most that the motors can correct
_DECAYING_WEIGHT = 100.0  # per rad

_NEWTON_STEPS, _LINE_STEPS = 25, 12  # of `bounded_least_squares`
_LINE_TOLERANCE = 1e-9  # relative to the step


class _Situation(NamedTuple):
    grid: Grid  # with the present estimate of the pendulum
    x: Array
    limit: Array
    tolerances: Array  # (2,), rad: how much of each growing mode the motors can correct


class SteeringPlanner:
    """The planner for one time grid. It has no state: the caller keeps the outlook.

    Attributes:
        grid: The time grid of its plans.
        longest: The largest number of rows in a path.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        per_node = grid.rates[0] * grid.node
        self._horizon = math.ceil(_HORIZON / per_node)
        self._shortest = max(math.ceil(_SHORTEST / per_node), 4)
        self.longest = self._horizon + math.ceil(_TAIL / per_node) + self._shortest
        nodes = np.arange(self.longest)
        self._with_reserve = 1 - _RESERVE * np.minimum(nodes * per_node / _RESERVE_RAMP, 1)
        self._full = np.ones(self.longest)
        self._decay = np.exp(-grid.rates * grid.node * nodes[:, None])
        pushes = grid.modal[:2, 2:] @ np.linalg.inv(mass_matrix(grid.c, 0.0))
        self._correctable = np.abs(pushes) / grid.rates[:, None]

    def __call__(self, c: Coefficients, x: Array, limit: Array, before: Outlook) -> Outlook:
        """Returns the outlook at `x`, one node after `before`. It depends only on the arguments.

        `c` is the present estimate of the pendulum, which may differ a little from the grid's.
        """
        tolerances = np.minimum(self._correctable @ limit, UPRIGHT_ANGLE / 2)
        now = _Situation(self.grid._replace(c=c), x, limit, tolerances)
        path, nodes, node = before.path[1:], self._horizon, self.grid.node
        plan = self._repaired(now, path) if before.arrives else None
        if plan is not None:
            path, nodes = plan, min(len(plan) - self._shortest, nodes)
            if nodes < self._shortest:
                return Outlook(plan, True, node)

        rollouts = roll_out(now.grid, x, limit, path[:, 4:], nodes, generator_at(x))
        to_beat = self.longest + _MIN_SAVING if plan is None else len(plan)
        found = self._steered(now, rollouts, to_beat)
        if found is not None or plan is not None:
            return Outlook(path if found is None else found, True, node)
        return Outlook(rollouts.most_promising(), False, node)

    def _repaired(self, now: _Situation, path: Array) -> Array | None:
        """Returns the plan corrected for the current state, or None if it no longer arrives.

        The plan is also made faster if there is torque to spare.
        """
        plan = self._retimed(path, self._shortest - len(path))
        if plan is None:
            return None
        repaired = _converged(now, plan, self._with_reserve, _REPAIR_STEPS)
        if repaired is None:
            repaired = _converged(now, plan, self._full, _REPAIR_STEPS)
        else:
            faster = _converged(now, repaired, self._with_reserve, _REPAIR_STEPS, _SPEED_UP)
            repaired = repaired if faster is None else faster
        return None if repaired is None else self._retimed(repaired)

    def _steered(self, now: _Situation, rollouts: Rollouts, to_beat: int) -> Array | None:
        """Steer the best passes. Returns a plan of fewer than `to_beat` rows, or None."""
        tries = 0
        for lane in np.argsort(rollouts.scores[PASS], kind="stable")[:_PASSES_CONSIDERED]:
            if tries == _PASSES_STEERED or not rollouts.scores[PASS, lane] < _MAX_PASS_SCORE:
                break
            guess = self._retimed(rollouts.path(lane, rollouts.nodes[PASS, lane]), _MIN_SAVING)
            if guess is not None and len(guess) + _MIN_SAVING <= to_beat:
                tries += 1
                plan = _converged(now, guess, self._with_reserve, _NEW_STEPS, worst=_ABORT_MISS)
                plan = None if plan is None else self._retimed(plan)
                if plan is not None and len(plan) < to_beat:
                    return plan
        return None

    def _retimed(self, path: Array, least: int = 0) -> Array | None:
        """Cut or extend the path to end on reaching upright. Returns None if it is too long.

        If `least` is positive, at least that many nodes are added. The extension follows only the
        decaying modes, so the growing modes become a gap for steering to close.
        """
        modes, top = modes_at(self.grid, path[-1])
        more = max(int((self._decay @ np.abs(modes[2:]) > UPRIGHT_ANGLE).sum()), least)
        if len(path) + more > self.longest:
            return None
        if more > 0:
            tail = np.zeros((more, 6))
            tail[:, :4] = top + (self._decay[1 : more + 1] * modes[2:]) @ self.grid.shapes[:, 2:].T
            return np.vstack([path, tail])
        while len(path) > self._shortest:
            if not np.abs(modes_at(self.grid, path[-2])[0]).sum() < UPRIGHT_ANGLE:
                break
            path = path[:-1]
        return path


def _converged(
    now: _Situation,
    guess: Array,
    shares: Array,
    steps: int,
    speed_up: float = 0.0,
    worst: float = np.inf,
) -> Array | None:
    """Steer `guess` for up to `steps` steps. Returns a path that ends upright, or None."""
    path = guess.copy()
    for step in range(steps):
        size, miss = steer(now, path, shares, speed_up * (step == 0))
        if not miss < worst:
            break
        if size < _CONVERGED:
            return path if miss < _ARRIVAL_MISS else None
    return None


def linearise(grid: Grid, path: Array, limit: Array) -> tuple[Array, Array]:
    """Returns the gaps (n, 4) from each node to the end of the interval before it, and Jacobians.

    The Jacobians (n, 6, 4) are those of each interval's end state, with respect to its initial
    state and to its torque as a fraction of `limit`.
    """
    n = len(path) - 1
    scales = np.array((1.0, 1.0, 1.0, 1.0, limit[0], limit[1]))
    ends, raw = shoot(frictionless(grid), path, np.full(n, grid.node), scales)
    gaps, slopes = np.empty((n, 4)), np.empty((n, 6, 4))
    for node in range(n):
        for k in range(4):
            gaps[node, k] = ends[node, k] - path[node + 1, k]
            for column in range(6):
                slopes[node, column, k] = raw[node, k, column] * scales[column]
    return gaps, slopes


def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


def _condense(
    gaps: Array, slopes: Array, first: Array, reading: Array, weight: float, effects: Array
) -> float:
    """Returns the change of weight · reading · (last state) in the linearised model.

    That change comes from moving the first state by `first` and closing the gaps. `effects` (2·n,)
    is filled with its derivatives with respect to each torque.
    """
    adjoint, before, total = np.empty(4), np.empty(4), 0.0
    for k in range(4):
        adjoint[k] = weight * reading[k]
    for node in range(len(gaps) - 1, -1, -1):
        total += _dot(adjoint, gaps[node])
        for joint in range(2):
            effects[2 * node + joint] = _dot(adjoint, slopes[node, 4 + joint])
        for k in range(4):
            before[k] = _dot(adjoint, slopes[node, k])
        adjoint, before = before, adjoint
    return total + _dot(adjoint, first)


def _propagate(gaps: Array, slopes: Array, changes: Array, rate: float, moves: Array) -> float:
    """Fill in each state's change in `moves`, given the first row and the torque `changes`.

    Returns the largest change, with the speeds divided by `rate`.
    """
    size = 0.0
    for node in range(len(gaps)):
        for k in range(4):
            move = gaps[node, k] + _dot(slopes[node, :, k], moves[node])
            for joint in range(2):
                move += slopes[node, 4 + joint, k] * changes[2 * node + joint]
            moves[node + 1, k] = move
            size = max(size, abs(move) / (1.0 if k < 2 else rate))
    return size


@partial(compiled, fastmath={"contract"})
def steer(now: _Situation, path: Array, shares: Array, speed_up: float) -> tuple[float, float]:
    """Take one step on `path`, in place, towards a motion that starts at `now.x` and ends upright.

    Node k may use the fraction `shares[k]` of the limit. To arrive sooner, the step also tries to
    shrink the decaying modes at the end by the fraction `speed_up`.

    Returns:
        The size of the full step in rad, of which at most _TRUST_RADIUS is taken. Then the larger
            growing mode that the full step would leave, divided by its tolerance.
    """
    grid, x, limit, tolerances = now
    n = len(path) - 1
    gaps, slopes = linearise(grid, path, limit)
    moves, end = np.empty((n + 1, 4)), (path[n, 0], path[n, 1], path[n, 2], path[n, 3])
    for k in range(4):
        moves[0, k] = wrap(x[k] - path[0, k]) if k < 2 else x[k] - path[0, k]

    residual, effects = np.empty(4), np.empty((4, 2 * n))
    for row in range(4):
        weight = _GROWING_WEIGHT / tolerances[row] if row < 2 else _DECAYING_WEIGHT
        residual[row] = weight * modal_of(grid.modal, row, end) * (1.0 if row < 2 else speed_up)
        residual[row] += _condense(gaps, slopes, moves[0], grid.modal[row], weight, effects[row])
    least, most = np.zeros(2 * n), np.zeros(2 * n)
    for j in range(2 * n):
        if limit[j % 2] > 0:
            used = path[j // 2, 4 + j % 2] / limit[j % 2]
            least[j], most[j] = -shares[j // 2] - used, shares[j // 2] - used
    changes = bounded_least_squares(effects, residual, least, most)

    size, miss = _propagate(gaps, slopes, changes, grid.rates[1], moves), 0.0
    if not np.isfinite(_dot(moves[n], moves[n])):
        return np.inf, np.inf
    for row in range(2):
        left = modal_of(grid.modal, row, end) + _dot(grid.modal[row], moves[n])
        miss = max(miss, abs(left) / tolerances[row])
    length = min(_TRUST_RADIUS / size, 1.0)
    for node in range(n + 1):
        for k in range(4):
            path[node, k] += length * moves[node, k]
    for j in range(2 * n):
        path[j // 2, 4 + j % 2] += length * changes[j] * limit[j % 2]
    return size, miss


def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def _orthonormalise(rows: Array, target: Array) -> None:
    """Gram–Schmidt, in place, on the equations rows·w = target."""
    for i in range(len(rows)):
        for k in range(i):
            overlap = _inner(rows[i], rows[k])
            for j in range(rows.shape[1]):
                rows[i, j] -= overlap * rows[k, j]
            target[i] -= overlap * target[k]
        scale = 1 / np.sqrt(_inner(rows[i], rows[i]))
        for j in range(rows.shape[1]):
            rows[i, j] *= scale
        target[i] *= scale


def _solve_in_place(matrix: Array, vector: Array) -> None:
    """Gauss–Jordan for a small positive definite matrix."""
    for i in range(len(vector)):
        for k in range(len(vector)):
            factor = matrix[k, i] / matrix[i, i] * (k != i)
            for j in range(len(vector)):
                matrix[k, j] -= factor * matrix[i, j]
            vector[k] -= factor * vector[i]
    for i in range(len(vector)):
        vector[i] /= matrix[i, i]


def _line_search(free: Array, along: Array, low: Array, high: Array, wanted: float) -> float:
    """Solve along · clip(free + t·along) = wanted for t. The left side is piecewise linear."""
    step, below, above = 1.0, 0.0, np.inf
    for _ in range(_LINE_STEPS):
        value, slope = -wanted, 1e-300
        for j in range(len(free)):
            w = free[j] + step * along[j]
            value += along[j] * min(max(w, low[j]), high[j])
            slope += along[j] ** 2 * ((low[j] < w) & (w < high[j]))
        if abs(value) <= _LINE_TOLERANCE * slope * step:
            break
        below, above = (below, step) if value > 0 else (step, above)
        step -= value / slope
        if not below < step < above:
            step = np.sqrt(below * above) if below > 0 else above / 16
    return step


@partial(compiled, fastmath={"contract", "reassoc"})
def bounded_least_squares(slopes: Array, residual: Array, least: Array, most: Array) -> Array:
    """Returns the w (n,) with least ≤ w ≤ most that minimises |residual + slopes·w|² + |w|².

    With the m residuals as further unknowns, the solution is the shortest vector that satisfies m
    equations. It has the form clip(Aᵀ·y), and Newton's method finds y (m,). Chaotic dynamics make
    the equations nearly parallel, so they are orthonormalised first.
    """
    m, n = slopes.shape
    rows, target = np.zeros((m, n + m)), -residual
    low, high = np.full(n + m, -np.inf), np.full(n + m, np.inf)
    for j in range(n):
        low[j], high[j] = least[j], most[j]
    for i in range(m):
        rows[i, n + i] = 1
        for j in range(n):
            rows[i, j] = slopes[i, j] * (low[j] < high[j])
    _orthonormalise(rows, target)

    free, w, along, inside = np.zeros(n + m), np.empty(n + m), np.empty(n + m), np.empty(n + m)
    curvature, step = np.empty((m, m)), np.empty(m)
    for _ in range(_NEWTON_STEPS):
        for j in range(n + m):
            w[j] = min(max(free[j], low[j]), high[j])
        for i in range(m):
            step[i] = target[i] - _inner(rows[i], w)
            for j in range(n + m):
                inside[j] = rows[i, j] * (w[j] == free[j])
            for k in range(i + 1):
                curvature[i, k] = curvature[k, i] = _inner(inside, rows[k]) + 1e-14 * (i == k)
        if _inner(step, step) <= 1e-26 * _inner(target, target):
            break
        _solve_in_place(curvature, step)
        for j in range(n + m):
            along[j] = 0
        for i in range(m):
            for j in range(n + m):
                along[j] += step[i] * rows[i, j]
        length = _line_search(free, along, low, high, _inner(step, target))
        for j in range(n + m):
            free[j] += length * along[j]
    for j in range(n):
        w[j] = min(max(free[j], low[j]), high[j])
    return w[:n]
