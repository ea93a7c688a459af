"""Interpolation in a table of quarter orbits: from (energy, phase) to a state.

Rows are orbits, at rising levels log(E / (E_max − E)). Columns are even steps of time from the
turning point to q = 0. The table is smooth in both, which it would not be in energy and phase:
near the top, most of a period passes within a milliradian of phase.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.checks import Array
from nnm_gym.physics.dynamics import REVERSED
from nnm_gym.physics.jit import compiled

STENCIL = 8  # points of the Lagrange polynomial, in each direction
_GHOSTS = STENCIL // 2 - 1  # columns beyond each end of the quarter
_SECANT_STEPS = 5  # from a bracket of one column, enough for rounding error


class Chart(NamedTuple):
    """An eigenmanifold as compiled code reads it."""

    levels: Array  # (rows,)
    table: Array  # (rows, columns and ghosts, 4), states divided by √(E / E_max)
    max_energy: float


def with_ghosts(quarters: Array) -> Array:
    """Quarter orbits (rows, columns, 4), carried past both ends by the orbit's symmetries."""
    before = quarters[:, _GHOSTS:0:-1] * REVERSED
    after = quarters[:, -2 : -2 - _GHOSTS : -1] * -REVERSED
    return np.concatenate([before, quarters, after], axis=1)


def lagrange_weights(nodes: Array, x: float) -> Array:
    """The weights that give, from values at `nodes`, their polynomial at `x`."""
    weights = np.empty(STENCIL)
    for i in range(STENCIL):
        above = below = 1.0
        for j in range(STENCIL):
            if j != i:
                above *= x - nodes[j]
                below *= nodes[i] - nodes[j]
        weights[i] = above / below
    return weights


def stencil_at(levels: Array, level: float) -> tuple[int, Array]:
    """The first of the rows around `level`, and their weights. Past the table, its end row."""
    level = min(max(level, levels[0]), levels[-1])
    first = 0
    while first < len(levels) - STENCIL and levels[first + STENCIL // 2] < level:
        first += 1
    return first, lagrange_weights(levels[first:], level)


def along_family(levels: Array, values: Array, level: float) -> Array:
    """`values` (rows, ...), interpolated at one level."""
    first, weights = stencil_at(levels, level)
    return np.tensordot(weights, values[first : first + STENCIL], 1)


def level_of(energy: float, max_energy: float) -> float:
    """log(E / (E_max − E)), kept finite at and beyond both ends."""
    return np.log(max(energy, 1e-30 * max_energy) / max(max_energy - energy, 1e-30 * max_energy))


def _blend(values: Array, weights: Array) -> float:
    total = 0.0
    for i in range(STENCIL):
        total += weights[i] * values[i]
    return total


def state_on_ray(chart: Chart, energy: float, q1: float, v1: float) -> Array:
    """The state (4,) of this energy whose phase is atan2(v1, q1)."""
    first, weights = stencil_at(chart.levels, level_of(energy, chart.max_energy))
    rows = chart.table[first:]

    # Folded into the stored quarter, the orbit crosses the ray where `side` changes sign.
    low, high = 0, rows.shape[1] - 2 * _GHOSTS - 1
    while high - low > 1:
        middle = (low + high) // 2
        column = rows[:, middle + _GHOSTS]
        side = _blend(column[:, 0], weights) * abs(v1) + _blend(column[:, 2], weights) * abs(q1)
        low, high = (middle, high) if side > 0 else (low, middle)

    patch, sides, times = np.empty((4, STENCIL)), np.empty(STENCIL), np.empty(STENCIL)
    for j in range(STENCIL):
        for k in range(4):
            patch[k, j] = _blend(rows[:, low + j, k], weights)
        sides[j], times[j] = patch[0, j] * abs(v1) + patch[2, j] * abs(q1), j - _GHOSTS

    before, time, side_before, side = 0.0, 1.0, sides[_GHOSTS], sides[_GHOSTS + 1]
    weights = lagrange_weights(times, time)
    for _ in range(_SECANT_STEPS):
        if abs(side - side_before) > 0:
            step = side * (time - before) / (side - side_before)
            before, side_before, time = time, side, min(max(time - step, 0.0), 1.0)
            weights = lagrange_weights(times, time)
            side = _blend(sides, weights)

    scale = np.sqrt(min(max(energy / chart.max_energy, 0.0), 1.0))
    state = np.empty(4)
    for k in range(4):
        mirrored = q1 < 0 if k < 2 else v1 > 0
        state[k] = _blend(patch[k], weights) * (-scale if mirrored else scale)
    return state


@compiled
def states_at(chart: Chart, energies: Array, phases: Array) -> Array:
    """The states (n, 4) at `energies` (n,) and `phases` (n,)."""
    states = np.empty((len(energies), 4))
    for i in range(len(energies)):
        state = state_on_ray(chart, energies[i], np.cos(phases[i]), np.sin(phases[i]))
        for k in range(4):
            states[i, k] = state[k]
    return states
