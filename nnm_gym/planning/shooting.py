"""Multiple shooting with dry friction: integrate all intervals of a path at once, in SIMD lanes.

Each interval has its own duration, so that an optimiser can stretch time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dry_friction import DryFriction, acceleration_with_friction
from nnm_gym.physics.dynamics import Trig, acceleration, trig_of, turn
from nnm_gym.physics.integrator import State, moved
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import LANES, OWN, SLOPE, STATE, TORQUE, TOTAL, TRIG, read, write
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

DURATION, FREE = OWN, OWN + LANES  # rows of the work area. Those from FREE on are the caller's.
_NUDGE = 1e-7  # the finite-difference step, in rad, rad/s or N·m
_TIME_TOLERANCE = 1e-12  # s
_FINER = 2  # the end states use this many times as many RK4 steps as the derivatives


class Model(NamedTuple):
    c: Coefficients
    dry: DryFriction
    steps: int  # RK4 steps of an interval


def _turned(trig: Trig, h: float, k: State) -> Trig:
    return turn(trig[0], trig[1], h * k[0]) + turn(trig[2], trig[3], h * k[1])


def _rate(
    c: Coefficients, dry: DryFriction | None, work: Array, i: int, h: float, k: State
) -> State:
    """Lane i's time derivative, after `h` s along the slope `k`."""
    x, trig = moved(read(work, STATE + i), h, k), _turned(read(work, TRIG + i), h, k)
    torque1, torque2 = work[TORQUE + i], work[TORQUE + LANES + i]
    if dry is None:
        a1, a2 = acceleration(c, trig, x[2], x[3], torque1, torque2)
    else:
        a1, a2 = acceleration_with_friction(c, dry, trig, x[2], x[3], torque1, torque2)
    return x[2], x[3], a1, a2


def _rk4(c: Coefficients, dry: DryFriction | None, work: Array, steps: int) -> None:
    for _ in range(steps):
        for i in range(LANES):
            write(work, SLOPE + i, (0.0, 0.0, 0.0, 0.0))
            write(work, TOTAL + i, (0.0, 0.0, 0.0, 0.0))
        for share, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            for i in range(LANES):
                k = _rate(
                    c, dry, work, i, share / steps * work[DURATION + i], read(work, SLOPE + i)
                )
                write(work, SLOPE + i, k)
                write(work, TOTAL + i, moved(read(work, TOTAL + i), weight, k))
        for i in range(LANES):
            h, total = work[DURATION + i] / (6 * steps), read(work, TOTAL + i)
            write(work, TRIG + i, _turned(read(work, TRIG + i), h, total))
            write(work, STATE + i, moved(read(work, STATE + i), h, total))


@partial(compiled, fastmath={"contract"})
def step_intervals(model: Model, work: Array, steps: int) -> None:
    """Advance every lane's STATE and TRIG under its TORQUE, for its DURATION."""
    if model.dry.loss1 + model.dry.loss2 > 0:
        _rk4(model.c, model.dry, work, steps)
    else:
        _rk4(model.c, None, work, steps)


@partial(compiled, fastmath={"contract"})
def shoot(model: Model, path: Array, durations: Array, wanted: Array) -> tuple[Array, Array]:
    """Returns the end states (n, 4) of a path's n intervals, and their Jacobians (n, 4, 7).

    The derivatives are with respect to the state, the two torques and the duration. Of the first
    six columns, those where `wanted` (6,) is zero are left at zero. All six are if `wanted[0]` is
    zero.
    """
    n = len(durations)
    ends, slopes = np.empty((n, 4)), np.zeros((n, 4, 7))
    work, start, plain = np.zeros(FREE), np.zeros(FREE), np.empty(4 * LANES)
    for first in range(0, n, LANES):
        lanes = min(LANES, n - first)
        for i in range(lanes):
            row = path[first + i]
            write(start, STATE + i, (row[0], row[1], row[2], row[3]))
            write(start, TRIG + i, trig_of(row[0], row[1]))
            start[TORQUE + i], start[TORQUE + LANES + i] = row[4], row[5]
            start[DURATION + i] = durations[first + i]
        # Run −2 finds the end states, run −1 is the unperturbed baseline of the finite
        # differences, and runs 0 to 5 each perturb one input.
        for run in range(-2, 6):
            if run > -2 and wanted[0] * wanted[max(run, 0)] == 0:
                continue
            for k in range(FREE):
                work[k] = start[k]
            for i in range(LANES * (run >= 0)):
                if run < 2:
                    at = TRIG + 2 * run * LANES + i
                    work[at], work[at + LANES] = turn(work[at], work[at + LANES], _NUDGE)
                work[(STATE + run * LANES if run < 4 else TORQUE + (run - 4) * LANES) + i] += _NUDGE
            step_intervals(model, work, model.steps * (_FINER if run == -2 else 1))
            for k in range(4):
                for i in range(lanes):
                    end = work[STATE + k * LANES + i]
                    if run == -2:
                        ends[first + i, k] = end
                        slopes[first + i, k, 6] = work[SLOPE + k * LANES + i]
                    elif run == -1:
                        plain[k * LANES + i] = end
                    else:
                        slopes[first + i, k, run] = (end - plain[k * LANES + i]) / _NUDGE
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
