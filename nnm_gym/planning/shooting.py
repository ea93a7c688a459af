"""Multiple shooting with dry friction: integrate all intervals of a path at once, in SIMD lanes.

Each interval has its own duration, so that an optimiser can stretch time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import DryFriction, trig_of, turn
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import (
    FREE,
    LANES,
    SLOPE,
    STATE,
    TORQUE,
    TRIG,
    set_lane,
    set_step,
    step_lanes,
)
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.planning.grid import Grid
from nnm_gym.support.checks import Array

_NUDGE = 1e-7  # the finite-difference step, in rad, rad/s or N·m
_TIME_TOLERANCE = 1e-12  # s
_FINER = 2  # the end states use this many times as many RK4 steps as the derivatives


class Model(NamedTuple):
    c: Coefficients
    dry: DryFriction
    steps: int  # RK4 steps of an interval


def frictionless(grid: Grid) -> Model:
    return Model(grid.c, DryFriction(0.0, 0.0, 0.0, 0.0), grid.steps)


@partial(compiled, fastmath={"contract"})
def step_intervals(model: Model, work: Array, steps: int) -> None:
    """Advance every lane's STATE and TRIG under its TORQUE."""
    if model.dry.loss1 + model.dry.loss2 > 0:
        step_lanes(model.c, model.dry, work, LANES, steps)
    else:
        step_lanes(model.c, None, work, LANES, steps)


def _copy(source: Array, target: Array) -> None:
    for k in range(len(target)):
        target[k] = source[k]


def _nudge(work: Array, column: int) -> None:
    """Perturb one of the four states or the two torques, in every lane."""
    row = STATE + column * LANES if column < 4 else TORQUE + (column - 4) * LANES
    for i in range(LANES):
        work[row + i] += _NUDGE
    if column < 2:
        for at in range(TRIG + 2 * column * LANES, TRIG + (2 * column + 1) * LANES):
            work[at], work[at + LANES] = turn(work[at], work[at + LANES], _NUDGE)


def _shoot_block(
    model: Model, path: Array, durations: Array, wanted: Array, ends: Array, slopes: Array
) -> None:
    """`shoot` for at most LANES intervals, which fills in `ends` and `slopes`."""
    lanes = len(durations)
    start, work, unperturbed = np.zeros(FREE), np.empty(FREE), np.empty(4 * LANES)
    for i in range(lanes):
        q1, q2, v1, v2, torque1, torque2 = path[i]
        h = durations[i] / (_FINER * model.steps)
        set_lane(start, i, (q1, q2, v1, v2), trig_of(q1, q2), torque1, torque2, h)
    _copy(start, work)
    step_intervals(model, work, _FINER * model.steps)
    for k in range(4):
        for i in range(lanes):
            ends[i, k] = work[STATE + k * LANES + i]
            slopes[i, k, 6] = work[SLOPE + k * LANES + i]
    if wanted[0] == 0:
        return

    for i in range(lanes):
        set_step(start, i, durations[i] / model.steps)
    _copy(start, work)
    step_intervals(model, work, model.steps)
    _copy(work[STATE:], unperturbed)
    for column in range(6):
        if wanted[column] == 0:
            continue
        _copy(start, work)
        _nudge(work, column)
        step_intervals(model, work, model.steps)
        for k in range(4):
            for i in range(lanes):
                change = work[STATE + k * LANES + i] - unperturbed[k * LANES + i]
                slopes[i, k, column] = change / _NUDGE


@partial(compiled, fastmath={"contract"})
def shoot(model: Model, path: Array, durations: Array, wanted: Array) -> tuple[Array, Array]:
    """Returns the end states (n, 4) of a path's n intervals, and their Jacobians (n, 4, 7).

    The derivatives are with respect to the state, the two torques and the duration. Of the first
    six columns, those where `wanted` (6,) is zero are left at zero. All six are if `wanted[0]` is
    zero.
    """
    n = len(durations)
    ends, slopes = np.empty((n, 4)), np.zeros((n, 4, 7))
    for first in range(0, n, LANES):
        block = slice(first, first + LANES)
        _shoot_block(model, path[block], durations[block], wanted, ends[block], slopes[block])
    return ends, slopes


@compiled
def resampled(model: Model, path: Array, durations: Array, new: Array) -> Array:
    """Resample a path onto intervals in the proportions of `new`, each with its mean torque."""
    n, scale = len(new), durations.sum() / new.sum()
    rows, starts, into = np.zeros((n + 1, 6)), np.empty((n, 6)), np.empty(n)
    # `source` is the current old interval, and `used` is how many s of it have been covered.
    sources, source, used = np.empty(n, np.intp), 0, 0.0
    for k in range(n):
        sources[k], into[k], left = source, used, scale * new[k]
        for j in range(6):
            starts[k, j] = path[source, j]
        while left > _TIME_TOLERANCE:
            is_last = source == len(durations) - 1
            part = left if is_last else min(left, durations[source] - used)
            for j in (4, 5):
                rows[k, j] += path[source, j] * part / (scale * new[k])
            left, used = left - part, used + part
            if used > durations[source] - _TIME_TOLERANCE and not is_last:
                source, used = source + 1, 0.0
    none = np.zeros(6)
    ends, reached = shoot(model, path, durations, none)[0], shoot(model, starts, into, none)[0]
    for j in range(4):
        rows[n, j] = path[-1, j]
        for k, old in enumerate(sources):
            gap = ends[old, j] - path[old + 1, j]
            rows[k, j] = reached[k, j] - gap * into[k] / durations[old]
    return rows
