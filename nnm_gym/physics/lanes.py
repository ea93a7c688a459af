"""RK4 for many pendulums at once, laid out so that the compiler uses SIMD instructions.

Pendulums are integrated in blocks, and a "lane" is one pendulum's slot in a block. A call to sine
or cosine would prevent vectorisation. The angles change little within a step, so their sines and
cosines are updated with short polynomials instead. A pendulum that moves too fast for the
polynomials is integrated again with the library's sine and cosine.

The helpers take `c`: the coefficients that all lanes share, or None if each lane has its own
pendulum, with dry friction. The compiler keeps only the branch that it needs.
"""

from functools import partial

import numpy as np

from nnm_gym.physics.dry_friction import DryFriction, acceleration_with_friction, dry_friction
from nnm_gym.physics.dynamics import Trig, acceleration, trig_of, turn
from nnm_gym.physics.integrator import State, moved
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

LANES = 32  # pendulums per block; few enough for the work area to stay in the L1 cache
_MAX_TURN = 0.125  # rad per step (125 rad/s at 1 ms); up to here the polynomials are exact

# The work area is one flat array with a row of LANES numbers for each quantity. Fixed offsets let
# the compiler prove that the rows do not overlap. The caller may use the rows from OWN on.
STATE, TRIG, SLOPE, TOTAL, TORQUE, _LARGEST_TURN, OWN, _END = (
    LANES * n for n in (0, 4, 8, 12, 16, 18, 19, 31)
)


def table_row(pendulum: Pendulum) -> tuple[float, ...]:
    """Return a pendulum's row for `advance_each`: its coefficients, then its dry friction."""
    return (*pendulum.coefficients, *dry_friction(pendulum))


def read(work: Array, at: int) -> Trig:
    return work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES]


def write(work: Array, at: int, values: Trig) -> None:
    work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES] = values


def _rotated_trig(work: Array, i: int, turn1: float, turn2: float) -> Trig:
    cos1, sin1, cos2, sin2 = read(work, TRIG + i)
    work[_LARGEST_TURN + i] = max(work[_LARGEST_TURN + i], max(abs(turn1), abs(turn2)))
    return turn(cos1, sin1, turn1) + turn(cos2, sin2, turn2)


def _slope(c: Coefficients | None, work: Array, i: int, trig: Trig, v1: float, v2: float) -> State:
    torque1, torque2 = work[TORQUE + i], work[TORQUE + LANES + i]
    if c is None:
        own = Coefficients(*(read(work, OWN + i) + read(work, OWN + 4 * LANES + i)))
        dry = DryFriction(*read(work, OWN + 8 * LANES + i))
        a1, a2 = acceleration_with_friction(own, dry, trig, v1, v2, torque1, torque2)
    else:
        a1, a2 = acceleration(c, trig, v1, v2, torque1, torque2)
    write(work, SLOPE + i, (v1, v2, a1, a2))
    return v1, v2, a1, a2


# One loop per RK4 stage lets the processor overlap more lanes than one loop per step would.


def _first_stage(c: Coefficients | None, work: Array) -> None:
    for i in range(LANES):
        x = read(work, STATE + i)
        write(work, TOTAL + i, _slope(c, work, i, read(work, TRIG + i), x[2], x[3]))


def _next_stage(c: Coefficients | None, work: Array, h: float, weight: float) -> None:
    for i in range(LANES):
        x, k = read(work, STATE + i), read(work, SLOPE + i)
        trig = _rotated_trig(work, i, h * k[0], h * k[1])
        k = _slope(c, work, i, trig, x[2] + h * k[2], x[3] + h * k[3])
        write(work, TOTAL + i, moved(read(work, TOTAL + i), weight, k))


def _finish_step(work: Array, h: float) -> None:
    for i in range(LANES):
        total = read(work, TOTAL + i)
        write(work, TRIG + i, _rotated_trig(work, i, h * total[0], h * total[1]))
        write(work, STATE + i, moved(read(work, STATE + i), h, total))


def step_lanes(c: Coefficients | None, work: Array, h: float, steps: int) -> None:
    """Advance every lane's STATE and TRIG under its TORQUE, without checking `_MAX_TURN`."""
    for _ in range(steps):
        _first_stage(c, work)
        _next_stage(c, work, h / 2, 2.0)
        _next_stage(c, work, h / 2, 2.0)
        _next_stage(c, work, h, 1.0)
        _finish_step(work, h / 6)


def _one_lane(c: Coefficients | None, work: Array, i: int, x: State, h: float, steps: int) -> State:
    """Integrate lane i alone with the library's sine and cosine, which are valid at any speed."""
    for _ in range(steps):
        k = total = 0.0, 0.0, 0.0, 0.0
        for share, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            q1, q2, v1, v2 = moved(x, share * h, k)
            k = _slope(c, work, i, trig_of(q1, q2), v1, v2)
            total = moved(total, weight, k)
        x = moved(x, h / 6, total)
    return x


def _block(
    c: Coefficients | None,
    work: Array,
    first: int,
    batch: tuple[Array, Array, Array, Array],
    h: float,
    steps: int,
) -> None:
    """Advance one block of up to LANES pendulums, starting at row `first` of the batch."""
    states, trigs, torques, ends = batch
    lanes = min(LANES, len(states) - first)
    for i in range(lanes):
        for k in range(4):
            work[STATE + k * LANES + i] = states[first + i, k]
            work[TRIG + k * LANES + i] = trigs[first + i, k]
        for k in range(2):
            work[TORQUE + k * LANES + i] = torques[first + i, k]
        work[_LARGEST_TURN + i] = 0
    step_lanes(c, work, h, steps)
    for i in range(lanes):
        n, end = first + i, read(work, STATE + i)
        if not work[_LARGEST_TURN + i] <= _MAX_TURN:
            start = states[n, 0], states[n, 1], states[n, 2], states[n, 3]
            end = _one_lane(c, work, i, start, h, steps)
        ends[n, 0], ends[n, 1], ends[n, 2], ends[n, 3] = end


@partial(compiled, fastmath={"contract"})
def advance(
    c: Coefficients, states: Array, trigs: Array, torques: Array, h: float, steps: int, ends: Array
) -> None:
    """Fill `ends` (n, 4) with `states` (n, 4) after `steps` steps of `h` s under `torques` (n, 2).

    The first four columns of `trigs` are cos q1, sin q1, cos q2 and sin q2 of `states`.
    """
    work = np.zeros(OWN)
    for first in range(0, len(states), LANES):
        _block(c, work, first, (states, trigs, torques, ends), h, steps)


@partial(compiled, fastmath={"contract"})
def advance_each(
    table: Array, states: Array, trigs: Array, torques: Array, h: float, steps: int, ends: Array
) -> None:
    """Like `advance`, with dry friction and one pendulum per state, each given by a `table_row`."""
    work = np.zeros(_END)
    for first in range(0, len(states), LANES):
        for i in range(min(LANES, len(states) - first)):
            for k in range(table.shape[1]):
                work[OWN + k * LANES + i] = table[first + i, k]
        _block(None, work, first, (states, trigs, torques, ends), h, steps)
