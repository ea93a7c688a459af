"""Steer a path so that it ends upright, by Gauss–Newton steps with multiple shooting.

A path is an array (n + 1, 6) that holds the state at each node, and the torque from there on. Its
states need not follow from each other. Each step closes those gaps in the linearised model. It uses
the smallest change of torque within the limits that brings the two growing modes to zero at the
end. No integration spans more than one interval, so chaos cannot amplify errors, and the intervals
run in parallel in SIMD lanes.
"""

from functools import partial

import numpy as np

from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.planning.grid import Grid, modal_of
from nnm_gym.planning.least_squares import bounded_least_squares
from nnm_gym.planning.shooting import frictionless, shoot
from nnm_gym.support.checks import Array

_TRUST_RADIUS = 0.4  # rad, the most that one step may move a state: the linear model's range
# The weights of the modes at the end of the path. For comparison, changing one node's torque by the
# whole limit costs 1. The growing modes take priority.
_GROWING_WEIGHT = 100.0  # per tolerance, which is the most that the motors can correct
_DECAYING_WEIGHT = 100.0  # per rad


@partial(compiled, fastmath={"contract"})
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
def steer(
    grid: Grid,
    path: Array,
    x: Array,
    limit: Array,
    tolerances: Array,
    shares: Array,
    speed_up: float,
) -> tuple[float, float]:
    """Take one step on `path`, in place, towards a motion that starts at `x` and ends upright.

    Node k may use the fraction `shares[k]` of the limit. To arrive sooner, the step also tries to
    shrink the decaying modes at the end by the fraction `speed_up`.

    Returns:
        The size of the full step in rad, of which at most _TRUST_RADIUS is taken. Then the larger
            growing mode that the full step would leave, divided by its entry in `tolerances` (2,).
    """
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
