"""RK4 for many pendulums at once, laid out so that the compiler uses SIMD instructions.

Pendulums are integrated in blocks, and a "lane" is one pendulum's slot in a block. A call to sine
or cosine would prevent vectorisation. The angles change little within a step, so their sines and
cosines are updated with short polynomials instead. A pendulum that moves too fast for the
polynomials is integrated again with the library's sine and cosine.

The helpers take the coefficients `c` and the friction `dry` that all lanes share. If `c` is None,
each lane has its own of both. The compiler keeps only the branch that it needs.
"""

from functools import partial

import numpy as np

from nnm_gym.physics.dynamics import DryFriction, Trig, dry_friction, turn
from nnm_gym.physics.integrator import State, moved, rk4, slope_at
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

LANES = 32  # pendulums per block; few enough for the work area to stay in the L1 cache
_GROUP = 4  # lanes in a SIMD register; the compiler steps any that are left over one by one
_MAX_TURN = 0.125  # rad per step (125 rad/s at 1 ms); up to here the polynomials are exact

# The work area is one flat array with a row of LANES numbers for each quantity. Fixed offsets let
# the compiler prove that the rows do not overlap.
STATE = 0  # four rows, as have the next three
TRIG = STATE + 4 * LANES
SLOPE = TRIG + 4 * LANES
_TOTAL = SLOPE + 4 * LANES  # the weighted sum of a step's slopes
TORQUE = _TOTAL + 4 * LANES  # two rows
_STEP = TORQUE + 2 * LANES  # s
_SIXTH = _STEP + LANES  # of a step
_LARGEST_TURN = _SIXTH + LANES
FREE = _LARGEST_TURN + LANES  # from here on, the rows are the caller's or hold each lane's pendulum
SIZE = FREE + 12 * LANES  # with those pendulums


def table_row(pendulum: Pendulum) -> tuple[float, ...]:
    """Return a pendulum's row for `advance_each`: its coefficients, then its dry friction."""
    return (*pendulum.coefficients, *dry_friction(pendulum))


def coefficients_in(row: Array) -> Coefficients:
    return Coefficients(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


def read(work: Array, at: int) -> Trig:
    return work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES]


def write(work: Array, at: int, values: Trig) -> None:
    work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES] = values


def set_step(work: Array, i: int, h: float) -> None:
    """Give lane i steps of `h` seconds."""
    work[_STEP + i], work[_SIXTH + i] = h, h / 6


def set_lane(
    work: Array, i: int, x: State, trig: Trig, torque1: float, torque2: float, h: float
) -> None:
    write(work, STATE + i, x)
    write(work, TRIG + i, trig)
    work[TORQUE + i], work[TORQUE + LANES + i] = torque1, torque2
    set_step(work, i, h)
    work[_LARGEST_TURN + i] = 0


def set_pendulum(work: Array, i: int, row: Array) -> None:
    """Give lane i its own pendulum, from a `table_row`."""
    for k in range(len(row)):
        work[FREE + k * LANES + i] = row[k]


def coefficients_of(work: Array, i: int) -> Coefficients:
    return Coefficients(*(read(work, FREE + i) + read(work, FREE + 4 * LANES + i)))


def _friction_of(work: Array, i: int) -> DryFriction:
    return DryFriction(*read(work, FREE + 8 * LANES + i))


def _rotated_trig(work: Array, i: int, turn1: float, turn2: float) -> Trig:
    cos1, sin1, cos2, sin2 = read(work, TRIG + i)
    work[_LARGEST_TURN + i] = max(work[_LARGEST_TURN + i], max(abs(turn1), abs(turn2)))
    return turn(cos1, sin1, turn1) + turn(cos2, sin2, turn2)


def _slope(
    c: Coefficients | None,
    dry: DryFriction | None,
    work: Array,
    i: int,
    trig: Trig,
    v1: float,
    v2: float,
) -> State:
    torque1, torque2 = work[TORQUE + i], work[TORQUE + LANES + i]
    if c is None:
        own_c, own_dry = coefficients_of(work, i), _friction_of(work, i)
        k = slope_at(own_c, own_dry, trig, v1, v2, torque1, torque2)
    else:
        k = slope_at(c, dry, trig, v1, v2, torque1, torque2)
    write(work, SLOPE + i, k)
    return k


def step_lanes(
    c: Coefficients | None, dry: DryFriction | None, work: Array, width: int, steps: int
) -> None:
    """Advance STATE and TRIG of the first `width` lanes, without checking `_MAX_TURN`.

    One loop per RK4 stage lets the processor overlap more lanes than one loop per step would.
    """
    for _ in range(steps):
        for i in range(width):
            x = read(work, STATE + i)
            write(work, _TOTAL + i, _slope(c, dry, work, i, read(work, TRIG + i), x[2], x[3]))
        for share, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            for i in range(width):
                x, k, h = read(work, STATE + i), read(work, SLOPE + i), share * work[_STEP + i]
                trig = _rotated_trig(work, i, h * k[0], h * k[1])
                k = _slope(c, dry, work, i, trig, x[2] + h * k[2], x[3] + h * k[3])
                write(work, _TOTAL + i, moved(read(work, _TOTAL + i), weight, k))
        for i in range(width):
            total, h = read(work, _TOTAL + i), work[_SIXTH + i]
            write(work, TRIG + i, _rotated_trig(work, i, h * total[0], h * total[1]))
            write(work, STATE + i, moved(read(work, STATE + i), h, total))


def end_of_lane(c: Coefficients | None, work: Array, i: int, start: State, steps: int) -> State:
    """Lane i's state after `step_lanes`. If it turned too fast, it is integrated again."""
    if work[_LARGEST_TURN + i] <= _MAX_TURN:
        return read(work, STATE + i)
    torque1, torque2, h = work[TORQUE + i], work[TORQUE + LANES + i], work[_STEP + i]
    if c is None:
        own_c, own_dry = coefficients_of(work, i), _friction_of(work, i)
        return rk4(own_c, start, torque1, torque2, h, steps, own_dry)
    return rk4(c, start, torque1, torque2, h, steps, None)


def _advance_blocks(
    c: Coefficients | None, table: Array, batch: tuple[Array, ...], h: float, steps: int
) -> None:
    states, trigs, torques, ends = batch
    work = np.zeros(SIZE)
    for first in range(0, len(states), LANES):
        rows = range(first, min(first + LANES, len(states)))
        for n in rows:
            if c is None:
                set_pendulum(work, n - first, table[n])
            x, trig = _row(states, n), _row(trigs, n)
            set_lane(work, n - first, x, trig, torques[n, 0], torques[n, 1], h)
        whole_groups = -(-len(rows) // _GROUP) * _GROUP
        step_lanes(c, None, work, min(whole_groups, LANES), steps)
        for n in rows:
            end = end_of_lane(c, work, n - first, _row(states, n), steps)
            ends[n, 0], ends[n, 1], ends[n, 2], ends[n, 3] = end


def _row(rows: Array, n: int) -> State:
    return rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3]


@partial(compiled, fastmath={"contract"})
def advance(
    table: Array, states: Array, trigs: Array, torques: Array, h: float, steps: int, ends: Array
) -> None:
    """Fill `ends` (n, 4) with `states` (n, 4) after `steps` steps of `h` s under `torques` (n, 2).

    All have the pendulum in the first `table_row` of `table`, without its dry friction. The first
    four columns of `trigs` are cos q1, sin q1, cos q2 and sin q2 of `states`.
    """
    _advance_blocks(coefficients_in(table[0]), table, (states, trigs, torques, ends), h, steps)


@partial(compiled, fastmath={"contract"})
def advance_each(
    table: Array, states: Array, trigs: Array, torques: Array, h: float, steps: int, ends: Array
) -> None:
    """Like `advance`, with dry friction and each state's own row of `table`."""
    _advance_blocks(None, table, (states, trigs, torques, ends), h, steps)
