"""Look up the state at a given energy and position on its orbit, in a table of quarter orbits.

Each row is one orbit, and the rows are sorted by their "level", log(E / (E_max − E)). The columns
are equal time steps from the turning point to q = 0. The table is smooth in level and time. It
would not be smooth in energy and phase: near E_max, most of a period passes within a milliradian of
phase.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import REVERSED, quick_wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

STENCIL = 8  # points of the Lagrange polynomial, in each direction
_GHOSTS = STENCIL // 2 - 1  # ghost columns, which pad each end of a quarter orbit for the stencil
_TIMES: Array = np.arange(float(STENCIL)) - _GHOSTS  # a stencil's nodes, in columns
_OVERSHOOT = 0.05  # rad by which q1 may exceed π on an orbit that has a phase
_SECANT_STEPS = 5  # enough to reach rounding error from a bracket one column wide


class Chart(NamedTuple):
    """An eigenmanifold's interpolation table, in a form that compiled code can read."""

    levels: Array  # (rows,)
    table: Array  # (rows, columns and ghosts, 4), states divided by √(E / E_max)
    max_energy: float


def with_ghosts(quarters: Array) -> Array:
    """Pad quarter orbits (rows, columns, 4) with ghost columns, using the orbits' symmetries."""
    before = quarters[:, _GHOSTS:0:-1] * REVERSED
    after = quarters[:, -2 : -2 - _GHOSTS : -1] * -REVERSED
    return np.concatenate([before, quarters, after], axis=1)


def lagrange_weights(nodes: Array, x: float) -> Array:
    """Return the weights that interpolate values given at `nodes` to the point `x`."""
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
    """Return the stencil's first row and its weights at `level`, clipped to the table's range."""
    level = min(max(level, levels[0]), levels[-1])
    first = 0
    while first < len(levels) - STENCIL and levels[first + STENCIL // 2] < level:
        first += 1
    return first, lagrange_weights(levels[first:], level)


def along_family(levels: Array, values: Array, level: float) -> Array:
    """Interpolate `values` (rows, ...), which has one row per orbit, at `level`."""
    first, weights = stencil_at(levels, level)
    return np.tensordot(weights, values[first : first + STENCIL], 1)


def level_of(energy: float, max_energy: float) -> float:
    """log(E / (E_max − E)), kept finite at and beyond both ends."""
    return np.log(max(energy, 1e-30 * max_energy) / max(max_energy - energy, 1e-30 * max_energy))


def _dot(values: Array, weights: Array) -> float:
    total = 0.0
    for i in range(STENCIL):
        total += weights[i] * values[i]
    return total


def has_phase(quarter: Array) -> bool:
    """Whether atan2(q̇1, q1) is a valid phase: strictly monotonic along a quarter orbit (n, 4)."""
    # A controller recovers q1 from its sine and cosine, so q1 must not exceed π by much either.
    phases = np.arctan2(quarter[:, 2], quarter[:, 0])
    return bool((np.diff(phases) < 0).all() and quarter[:, 0].max() < np.pi + _OVERSHOOT)


def _scale(chart: Chart, energy: float) -> float:
    return np.sqrt(min(max(energy / chart.max_energy, 0.0), 1.0))


def _weights_at_zero(sides: Array, beyond: float) -> Array:
    """Return the interpolation weights at the zero of `sides`, found by the secant method.

    The zero must lie between the two middle values of the stencil, or at most `beyond` columns
    outside them.
    """
    before, time, side_before, side = 0.0, 1.0, sides[_GHOSTS], sides[_GHOSTS + 1]
    weights = lagrange_weights(_TIMES, time)
    for _ in range(_SECANT_STEPS):
        if abs(side - side_before) > 0:
            step = side * (time - before) / (side - side_before)
            before, side_before, time = time, side, min(max(time - step, -beyond), 1 + beyond)
            weights = lagrange_weights(_TIMES, time)
            side = _dot(sides, weights)
    return weights


def state_on_ray(chart: Chart, energy: float, q1: float, v1: float) -> Array:
    """Return the state (4,) on the orbit of this energy whose phase is atan2(v1, q1)."""
    first, weights = stencil_at(chart.levels, level_of(energy, chart.max_energy))
    rows = chart.table[first:]

    # Mirror the ray into the stored quarter, and bisect for the column where `side` changes sign.
    low, high = 0, rows.shape[1] - 2 * _GHOSTS - 1
    while high - low > 1:
        middle = (low + high) // 2
        column = rows[:, middle + _GHOSTS]
        side = _dot(column[:, 0], weights) * abs(v1) + _dot(column[:, 2], weights) * abs(q1)
        low, high = (middle, high) if side > 0 else (low, middle)

    patch, sides = np.empty((4, STENCIL)), np.empty(STENCIL)
    for j in range(STENCIL):
        for k in range(4):
            patch[k, j] = _dot(rows[:, low + j, k], weights)
        sides[j] = patch[0, j] * abs(v1) + patch[2, j] * abs(q1)

    weights, scale, state = _weights_at_zero(sides, 0.0), _scale(chart, energy), np.empty(4)
    for k in range(4):
        mirrored = q1 < 0 if k < 2 else v1 > 0
        state[k] = _dot(patch[k], weights) * (-scale if mirrored else scale)
    return state


def quarter_at(chart: Chart, energy: float) -> Array:
    """Return the quarter orbit of this energy, including its ghost columns: (columns, 4)."""
    first, weights = stencil_at(chart.levels, level_of(energy, chart.max_energy))
    scale, flat = _scale(chart, energy), np.zeros(chart.table[0].size)
    for row in range(STENCIL):
        values, weight = chart.table[first + row].reshape(-1), scale * weights[row]
        for j in range(len(flat)):
            flat[j] += weight * values[j]
    return flat.reshape(-1, 4)


def _inner(mass: Array, a1: float, a2: float, b1: float, b2: float) -> float:
    """The inner product aᵀ·M·b of two vectors, given by their components."""
    return mass[0, 0] * a1 * b1 + mass[0, 1] * (a1 * b2 + a2 * b1) + mass[1, 1] * a2 * b2


def nearest_state(chart: Chart, energy: float, x: Array, mass: Array, rate: float) -> Array:
    """Return the state (4,) on the orbit of this energy that is nearest to `x`.

    The squared distance is rate²·ΔqᵀMΔq + Δq̇ᵀMΔq̇. No phase is needed, so this works for orbits of
    any shape.
    """
    quarter, least, best, flip, reverse = quarter_at(chart, energy), np.inf, 0, 1.0, 1.0
    last = len(quarter) - 2 * _GHOSTS - 1
    for column in range(last + 1):
        # The other quarters have the angles mirrored, the speeds, or both.
        q1, q2, v1, v2 = quarter[column + _GHOSTS]
        a1, a2, b1, b2 = (
            quick_wrap(x[0] - q1),
            quick_wrap(x[1] - q2),
            quick_wrap(x[0] + q1),
            quick_wrap(x[1] + q2),
        )
        same, mirrored = _inner(mass, a1, a2, a1, a2), _inner(mass, b1, b2, b1, b2)
        along = _inner(mass, v1, v2, x[2], x[3])
        distance = rate**2 * min(same, mirrored) + _inner(mass, v1, v2, v1, v2) - 2 * abs(along)
        if distance < least:
            least, best = distance, column
            flip, reverse = 1.0 if same <= mirrored else -1.0, 1.0 if along >= 0 else -1.0

    # Refine between the columns: at the nearest state, the deviation is orthogonal to the orbit.
    folded = np.array((flip * x[0], flip * x[1], reverse * x[2], reverse * x[3]))
    chord = quarter[best + _GHOSTS + 1] - quarter[best + _GHOSTS - 1]
    ahead = _offset_along(folded, quarter[best + _GHOSTS], chord, mass, rate) > 0
    low, sides = min(max(best if ahead else best - 1, 0), last - 1), np.empty(STENCIL)
    for j in range(STENCIL):
        sides[j] = _offset_along(folded, quarter[low + j], chord, mass, rate)
    weights, state = _weights_at_zero(sides, 0.5), np.empty(4)
    for k in range(4):
        state[k] = _dot(quarter[low:, k], weights) * (flip if k < 2 else reverse)
    return state


def _offset_along(x: Array, point: Array, chord: Array, mass: Array, rate: float) -> float:
    """Return the inner product of `x` − `point` with `chord`, in the metric of `nearest_state`."""
    angles = _inner(
        mass, quick_wrap(x[0] - point[0]), quick_wrap(x[1] - point[1]), chord[0], chord[1]
    )
    return rate**2 * angles + _inner(mass, x[2] - point[2], x[3] - point[3], chord[2], chord[3])


@compiled
def states_in_time(chart: Chart, energies: Array, shares: Array) -> Array:
    """The states (n, 4) at `energies`, a fraction `shares` of a period after the generator."""
    states = np.empty((len(energies), 4))
    for i in range(len(energies)):
        quarter, turns = quarter_at(chart, energies[i]), 4 * (shares[i] % 1)
        last = len(quarter) - 2 * _GHOSTS - 1
        place = (1 - abs(turns % 2 - 1)) * last
        low = min(int(place), last - 1)
        weights = lagrange_weights(_TIMES, place - low)
        for k in range(4):
            mirrored = 1 < turns < 3 if k < 2 else turns > 2
            states[i, k] = _dot(quarter[low:, k], weights) * (-1 if mirrored else 1)
    return states


@compiled
def states_at(chart: Chart, energies: Array, phases: Array) -> Array:
    """The states (n, 4) at `energies` (n,) and `phases` (n,)."""
    states = np.empty((len(energies), 4))
    for i in range(len(energies)):
        state = state_on_ray(chart, energies[i], np.cos(phases[i]), np.sin(phases[i]))
        for k in range(4):
            states[i, k] = state[k]
    return states
