"""Bend a motion so that it runs into upright: Gauss–Newton steps of multiple shooting.

A path is an array (n + 1, 6): at each node the state, and the torque from there on. Its states need
not follow from each other. Each step closes those gaps in the linearised model, with the least
change of torque within the limits that brings the two growing modes to zero at the end. No step
integrates further than one node, so chaos does it no harm, and the nodes run in vector lanes.
"""

from functools import partial

import numpy as np

from nnm_gym.physics.dynamics import trig_of, turn, wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import LANES, OWN, STATE, TORQUE, TRIG, step_lanes, write
from nnm_gym.planning.grid import Grid, modal_of
from nnm_gym.planning.least_squares import bounded_least_squares
from nnm_gym.support.checks import Array

_NUDGE = 1e-7  # rad, rad/s, or of the limit
_REACH = 0.4  # rad, the most that one step may move a state: as far as the linear model holds
# Against a change of the whole limit at one node, which costs 1. The growing modes come first.
_GROWING_WEIGHT = 100.0  # for the fall that the motors can undo
_DECAYING_WEIGHT = 100.0  # for a radian
_FINER = 2  # the gaps are measured with this many times the RK4 steps of the slopes


@partial(compiled, fastmath={"contract"})
def linearise(grid: Grid, path: Array, limit: Array) -> tuple[Array, Array]:
    """The gaps (n, 4) by which each node's motion misses the next, and its slopes (n, 6, 4): by
    the state, and by the torque as a share of `limit`."""
    n = len(path) - 1
    gaps, slopes = np.empty((n, 4)), np.empty((n, 6, 4))
    work, start, plain = np.zeros(OWN), np.zeros(OWN), np.empty(4 * LANES)
    for first in range(0, n, LANES):
        lanes = min(LANES, n - first)
        for i in range(lanes):
            row = path[first + i]
            write(start, STATE + i, (row[0], row[1], row[2], row[3]))
            write(start, TRIG + i, trig_of(row[0], row[1]))
            start[TORQUE + i], start[TORQUE + LANES + i] = row[4], row[5]
        for run in range(-2, 6):  # the fine one, the plain one, and one for each nudge
            for k in range(OWN):
                work[k] = start[k]
            for i in range(LANES * (run >= 0)):
                if run < 2:
                    at = TRIG + 2 * run * LANES + i
                    work[at], work[at + LANES] = turn(work[at], work[at + LANES], _NUDGE)
                if run < 4:
                    work[STATE + run * LANES + i] += _NUDGE
                else:
                    work[TORQUE + (run - 4) * LANES + i] += _NUDGE * limit[run - 4]
            steps = grid.steps * (_FINER if run == -2 else 1)
            step_lanes(grid.c, work, grid.node / steps, steps)
            for k in range(4):
                for i in range(lanes):
                    end = work[STATE + k * LANES + i]
                    if run == -2:
                        gaps[first + i, k] = end - path[first + i + 1, k]
                    elif run == -1:
                        plain[k * LANES + i] = end
                    else:
                        slopes[first + i, run, k] = (end - plain[k * LANES + i]) / _NUDGE
    return gaps, slopes


def _along(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


def _condense(
    gaps: Array, slopes: Array, first: Array, reading: Array, weight: float, effects: Array
) -> float:
    """How far weight · reading · (last state) moves if the first state moves by `first` and the
    gaps close. Fills `effects` (2·n,) with its slopes by each torque."""
    adjoint, before, total = np.empty(4), np.empty(4), 0.0
    for k in range(4):
        adjoint[k] = weight * reading[k]
    for node in range(len(gaps) - 1, -1, -1):
        total += _along(adjoint, gaps[node])
        for joint in range(2):
            effects[2 * node + joint] = _along(adjoint, slopes[node, 4 + joint])
        for k in range(4):
            before[k] = _along(adjoint, slopes[node, k])
        adjoint, before = before, adjoint
    return total + _along(adjoint, first)


def _propagate(gaps: Array, slopes: Array, changes: Array, rate: float, moves: Array) -> float:
    """Fill `moves` from its first row on. Gives the largest, with speeds divided by `rate`."""
    size = 0.0
    for node in range(len(gaps)):
        for k in range(4):
            move = gaps[node, k] + _along(slopes[node, :, k], moves[node])
            for joint in range(2):
                move += slopes[node, 4 + joint, k] * changes[2 * node + joint]
            moves[node + 1, k] = move
            size = max(size, abs(move) / (1.0 if k < 2 else rate))
    return size


@partial(compiled, fastmath={"contract"})
def steer(
    grid: Grid, path: Array, x: Array, limit: Array, tolerances: Array, shares: Array, hurry: float
) -> tuple[float, float]:
    """One step on `path`, in place, towards a motion that starts at `x` and arrives.

    Node k may use `shares[k]` of the limit. The step also tries to take the share `hurry` off the
    decaying modes at the end, which is to arrive sooner.

    Returns:
        The size of the whole step in rad, of which it takes _REACH at most; and the larger growing
        mode that the whole step would leave, over its tolerance (2,).
    """
    n = len(path) - 1
    gaps, slopes = linearise(grid, path, limit)
    moves, end = np.empty((n + 1, 4)), (path[n, 0], path[n, 1], path[n, 2], path[n, 3])
    for k in range(4):
        moves[0, k] = wrap(x[k] - path[0, k]) if k < 2 else x[k] - path[0, k]

    residual, effects = np.empty(4), np.empty((4, 2 * n))
    for row in range(4):
        weight = _GROWING_WEIGHT / tolerances[row] if row < 2 else _DECAYING_WEIGHT
        residual[row] = weight * modal_of(grid.modal, row, end) * (1.0 if row < 2 else hurry)
        residual[row] += _condense(gaps, slopes, moves[0], grid.modal[row], weight, effects[row])
    least, most = np.zeros(2 * n), np.zeros(2 * n)
    for j in range(2 * n):
        if limit[j % 2] > 0:
            used = path[j // 2, 4 + j % 2] / limit[j % 2]
            least[j], most[j] = -shares[j // 2] - used, shares[j // 2] - used
    changes = bounded_least_squares(effects, residual, least, most)

    size, miss = _propagate(gaps, slopes, changes, grid.rates[1], moves), 0.0
    if not np.isfinite(_along(moves[n], moves[n])):
        return np.inf, np.inf
    for row in range(2):
        left = modal_of(grid.modal, row, end) + _along(grid.modal[row], moves[n])
        miss = max(miss, abs(left) / tolerances[row])
    length = min(_REACH / size, 1.0)
    for node in range(n + 1):
        for k in range(4):
            path[node, k] += length * moves[node, k]
    for j in range(2 * n):
        path[j // 2, 4 + j % 2] += length * changes[j] * limit[j % 2]
    return size, miss
