"""RK4 for many pendulums at once, laid out so that the compiler uses vector instructions.

A call to sine or cosine would stop it from doing so. Within a step the angles move little, so their
sines and cosines are turned by short polynomials instead. A pendulum too fast for those is done
again by the plain integrator.
"""

from functools import partial

import numpy as np

from nnm_gym.checks import Array
from nnm_gym.physics.dynamics import Trig, acceleration
from nnm_gym.physics.integrator import moved, rk4
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients

LANES = 32  # pendulums a block, whose work area then stays in the first-level cache
_MAX_TURN = 0.125  # rad a step (125 rad/s); up to here the polynomials are exact to rounding

# The work area is one flat array with a row of LANES numbers for each quantity. Fixed offsets let
# the compiler prove that the rows do not overlap.
_STATE, _TRIG, _SLOPE, _TOTAL, _TORQUE, _TURNED, _END = (
    LANES * n for n in (0, 4, 8, 12, 16, 18, 19)
)


def _turn(cos: float, sin: float, angle: float) -> tuple[float, float]:
    """The cosine and sine after turning by a small angle."""
    x = angle * angle
    sine = angle + angle * x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880))))
    versine = x * (1 / 2 + x * (-1 / 24 + x * (1 / 720 + x * (-1 / 40320))))
    return cos - (cos * versine + sin * sine), sin - (sin * versine - cos * sine)


def _read(work: Array, at: int) -> Trig:
    return work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES]


def _write(work: Array, at: int, values: Trig) -> None:
    work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES] = values


def _turned(work: Array, i: int, turn1: float, turn2: float) -> Trig:
    cos1, sin1, cos2, sin2 = _read(work, _TRIG + i)
    work[_TURNED + i] = max(work[_TURNED + i], max(abs(turn1), abs(turn2)))
    return _turn(cos1, sin1, turn1) + _turn(cos2, sin2, turn2)


def _slope(c: Coefficients, work: Array, i: int, trig: Trig, v1: float, v2: float) -> Trig:
    slope = (v1, v2, *acceleration(c, trig, v1, v2, work[_TORQUE + i], work[_TORQUE + LANES + i]))
    _write(work, _SLOPE + i, slope)
    return slope


# A loop for each stage keeps more lanes in flight than one loop over the whole step would.


def _first_stage(c: Coefficients, work: Array) -> None:
    for i in range(LANES):
        x = _read(work, _STATE + i)
        _write(work, _TOTAL + i, _slope(c, work, i, _read(work, _TRIG + i), x[2], x[3]))


def _next_stage(c: Coefficients, work: Array, h: float, weight: float) -> None:
    for i in range(LANES):
        x, k = _read(work, _STATE + i), _read(work, _SLOPE + i)
        trig = _turned(work, i, h * k[0], h * k[1])
        k = _slope(c, work, i, trig, x[2] + h * k[2], x[3] + h * k[3])
        _write(work, _TOTAL + i, moved(_read(work, _TOTAL + i), weight, k))


def _finish_step(work: Array, h: float) -> None:
    for i in range(LANES):
        total = _read(work, _TOTAL + i)
        _write(work, _TRIG + i, _turned(work, i, h * total[0], h * total[1]))
        _write(work, _STATE + i, moved(_read(work, _STATE + i), h, total))


@partial(compiled, fastmath={"contract"})
def advance(
    c: Coefficients, states: Array, trigs: Array, torques: Array, steps: int, ends: Array
) -> None:
    """Fill `ends` (n, 4) with `states` (n, 4) after `steps` steps of `torques` (n, 2).

    The first four columns of `trigs` are cos q1, sin q1, cos q2 and sin q2 of `states`.
    """
    work = np.zeros(_END)
    for first in range(0, len(states), LANES):
        lanes = min(LANES, len(states) - first)
        for i in range(lanes):
            for k in range(4):
                work[_STATE + k * LANES + i] = states[first + i, k]
                work[_TRIG + k * LANES + i] = trigs[first + i, k]
            for k in range(2):
                work[_TORQUE + k * LANES + i] = torques[first + i, k]
            work[_TURNED + i] = 0
        for _ in range(steps):
            _first_stage(c, work)
            _next_stage(c, work, TIMESTEP / 2, 2.0)
            _next_stage(c, work, TIMESTEP / 2, 2.0)
            _next_stage(c, work, TIMESTEP, 1.0)
            _finish_step(work, TIMESTEP / 6)
        for i in range(lanes):
            n, end = first + i, _read(work, _STATE + i)
            if not work[_TURNED + i] <= _MAX_TURN:
                start = states[n, 0], states[n, 1], states[n, 2], states[n, 3]
                end = rk4(c, start, torques[n, 0], torques[n, 1], TIMESTEP, steps)
            ends[n, 0], ends[n, 1], ends[n, 2], ends[n, 3] = end
