"""What the planners share: the time grid, the problem, and multiple shooting.

A path is an array (n + 1, 6) that holds the state at each node, and the torque from there on. Its
states need not follow from each other: a "gap" is the difference between the end of an interval and
the next node's state. No integration spans more than one interval, so chaos cannot amplify errors,
and all intervals run at once in SIMD lanes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import DryFriction, quick_wrap, trig_of, turn, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import FREE, LANES, SLOPE, STATE, TORQUE, TRIG
from nnm_gym.physics.linear import GOAL, linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum, top_speed
from nnm_gym.support.checks import Array

# The time between nodes, in time constants of the fast mode: 20 ms for the paper's pendulum.
_NODE_SPACING = 0.2
_NODE_TURN = 1.5  # rad, the most that a joint may turn between nodes, if the control rate allows
_STEP_TURN = 0.25  # rad, the most that a joint may turn in one RK4 step

_NUDGE = 1e-7  # the finite-difference step, in rad, rad/s or N·m
_TIME_TOLERANCE = 1e-12  # s
_FINER = 2  # the end states use this many times as many RK4 steps as the derivatives


class Grid(NamedTuple):
    """A plan's time grid, with a state at each node and a constant torque between nodes."""

    c: Coefficients
    node: float  # s from one node to the next
    steps: int  # RK4 steps from node to node
    rates: Array  # (2,), 1/s, the growth rates of the slow and the fast mode at upright
    # (4, 4), maps x − GOAL to the two growing and then the two decaying modes of upright. Each
    # coordinate is in rad, and equals the lean of the link that the mode moves most.
    modal: Array
    shapes: Array  # (4, 4), the inverse of `modal`


class Outlook(NamedTuple):
    """What a planner intends to do from the present node on."""

    path: Array  # (n, 6), the state and the torque at each node
    arrives: bool  # whether the path ends upright
    spacing: float = 0.0  # s, the duration of every interval but the first, which lasts one node
    cost: float = np.inf  # s, that of the `Problem`, if the path was optimised for one


NO_OUTLOOK = Outlook(np.empty((0, 6)), False)


def grid_for(pendulum: Pendulum, dt: float) -> Grid:
    """The grid whose nodes are a whole number of control steps of `dt` s apart."""
    rates, shapes = linear_modes(pendulum)
    shapes = shapes.T / np.abs(np.cumsum(shapes, axis=1)).max(axis=1)
    shapes = np.block([[shapes, shapes], [shapes * rates, -shapes * rates]])
    speed = top_speed(pendulum.coefficients)
    node = dt * max(round(min(_NODE_SPACING / rates[1], _NODE_TURN / speed) / dt), 1)
    steps = math.ceil(node * speed / _STEP_TURN)
    modal = np.linalg.inv(shapes).astype(float)
    return Grid(pendulum.coefficients, float(node), steps, rates, modal, shapes)


def modes_at(grid: Grid, row: Array) -> tuple[Array, Array]:
    """Returns a state's modal coordinates, and the nearest upright state in unwrapped angles."""
    deviation = row[:4] - GOAL
    deviation[:2] = wrap(deviation[:2])
    return grid.modal @ deviation, row[:4] - deviation


def continued_to_upright(grid: Grid, path: Array, more: int) -> Array:
    """Extend a path by `more` nodes without torque, over which all its modes fade to zero.

    The extension does not obey the dynamics. It is only an initial guess for an optimiser.
    """
    (modes, top), nodes = modes_at(grid, path[-1]), np.arange(1, more + 1)[:, None]
    fading = np.exp(-grid.node * nodes * grid.rates[[0, 1, 0, 1]]) * (1 - (nodes / more) ** 2)
    longer = np.zeros((len(path) + more, 6))
    longer[: len(path)], longer[len(path) :, :4] = path, top + (fading * modes) @ grid.shapes.T
    return longer


def modal_of(modal: Array, row: int, x: State) -> float:
    """One modal coordinate of a state."""
    lean1, lean2, v1, v2 = quick_wrap(x[0] - np.pi), quick_wrap(x[1]), x[2], x[3]
    return modal[row, 0] * lean1 + modal[row, 1] * lean2 + modal[row, 2] * v1 + modal[row, 3] * v2


class Model(NamedTuple):
    c: Coefficients
    dry: DryFriction
    steps: int  # RK4 steps of an interval


class Preferences(NamedTuple):
    """The speed limit and the cost weights of a swing-up. `MPCController` documents each."""

    top_speed: float = np.inf
    effort_price: float = 0.0
    torque_change_price: float = 0.0
    speed_price: float = 0.0


class Problem(NamedTuple):
    """Minimise ∫ 1 + effort_price·|τ|² + torque_change_price·|τ̇|² + speed_price·|q̇|² dt."""

    model: Model
    limit: Array  # (2,), N·m
    preferences: Preferences
    node: float  # s, the usual duration of an interval
    rate: float  # 1/s: a speed of this many rad/s counts as much as an angle of 1 rad
    last_torque: Array  # (2,), N·m, from which the change of the first torque is measured
    # rad. Within about this lean of upright, time costs less. A plan then gets near upright soon,
    # and comes to rest there slowly.
    arrival: float = 0.0
    end_tolerance: float = 0.0  # rad, by which the last state may be off upright


def frictionless(grid: Grid) -> Model:
    return Model(grid.c, DryFriction(0.0, 0.0, 0.0, 0.0), grid.steps)


@partial(compiled, fastmath={"contract"})
def step_intervals(model: Model, work: Array, steps: int) -> None:
    """Advance every lane's STATE and TRIG under its TORQUE."""
    if model.dry.loss1 + model.dry.loss2 > 0:
        lanes.step_lanes(model.c, model.dry, work, LANES, steps)
    else:
        lanes.step_lanes(model.c, None, work, LANES, steps)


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
    n = len(durations)
    start, work, unperturbed = np.zeros(FREE), np.empty(FREE), np.empty(4 * LANES)
    for i in range(n):
        q1, q2, v1, v2, torque1, torque2 = path[i]
        h = durations[i] / (_FINER * model.steps)
        lanes.set_lane(start, i, (q1, q2, v1, v2), trig_of(q1, q2), torque1, torque2, h)
    _copy(start, work)
    step_intervals(model, work, _FINER * model.steps)
    for k in range(4):
        for i in range(n):
            ends[i, k] = work[STATE + k * LANES + i]
            slopes[i, k, 6] = work[SLOPE + k * LANES + i]
    if wanted[0] == 0:
        return

    for i in range(n):
        lanes.set_step(start, i, durations[i] / model.steps)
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
            for i in range(n):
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
