"""Look up the state at a given energy and position on its orbit, in a table of quarter orbits.

Each row is one orbit, and the rows are sorted by their "level", log(E / (E_max − E)). The columns
are equal time steps from the turning point to q = 0. The table is smooth in level and time. It
would not be smooth in energy and phase: near E_max, most of a period passes within a milliradian of
phase.

The lookups index flat arrays, since Numba is slow to compile slices.
"""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import quick_wrap
from nnm_gym.physics.integrator import State, moved
from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

STENCIL = 8  # points of the Lagrange polynomial, in each direction
_GHOSTS = STENCIL // 2 - 1  # ghost columns, which pad each end of a quarter orbit for the stencil
_TIMES: Array = np.arange(float(STENCIL)) - _GHOSTS  # a stencil's nodes, in columns
_OVERSHOOT = 0.05  # rad by which q1 may exceed π on an orbit that has a phase
_SECANT_STEPS = 5  # enough to reach rounding error from a bracket one column wide

Mass = tuple[float, float, float]  # M11, M12 and M22


class Chart(NamedTuple):
    """An eigenmanifold's interpolation table, in a form that compiled code can read."""

    levels: Array  # (rows,)
    table: Array  # (rows · width,): each row's states in turn, divided by √(E / E_max)
    width: int  # the numbers in a row: 4 for each column or ghost
    max_energy: float


def with_ghosts(arcs: Array, is_quarter: bool = True, ghosts: int = _GHOSTS) -> Array:
    """Pad quarter or half orbits (rows, columns, 2n) with columns, using the orbits' symmetries."""
    reverse = np.repeat([1, -1], arcs.shape[2] // 2)
    before = arcs[:, ghosts:0:-1] * reverse
    after = arcs[:, -2 : -2 - ghosts : -1] * (-reverse if is_quarter else reverse)
    return np.concatenate([before, arcs, after], axis=1)


def lagrange_weights(nodes: Array, first: int, x: float) -> Array:
    """Return the weights that interpolate values given at `nodes`, from `first` on, to `x`."""
    weights = np.empty(STENCIL)
    for i in range(STENCIL):
        above = below = 1.0
        for j in range(STENCIL):
            if j != i:
                above *= x - nodes[first + j]
                below *= nodes[first + i] - nodes[first + j]
        weights[i] = above / below
    return weights


def stencil_at(levels: Array, level: float) -> tuple[int, Array]:
    """Return the stencil's first row and its weights at `level`, clipped to the table's range."""
    level = min(max(level, levels[0]), levels[-1])
    first = 0
    while first < len(levels) - STENCIL and levels[first + STENCIL // 2] < level:
        first += 1
    return first, lagrange_weights(levels, first, level)


def along_family(levels: Array, values: Array, level: float) -> Array:
    """Interpolate `values` (rows, ...), which has one row per orbit, at `level`."""
    first, weights = stencil_at(levels, level)
    return np.tensordot(weights, values[first : first + STENCIL], 1)


def level_of(energy: float, max_energy: float) -> float:
    """log(E / (E_max − E)), kept finite at and beyond both ends."""
    return np.log(max(energy, 1e-30 * max_energy) / max(max_energy - energy, 1e-30 * max_energy))


def _dot(values: Array, at: int, stride: int, weights: Array) -> float:
    """The weighted sum of a stencil of `values`, which begins `at` an index."""
    total = 0.0
    for i in range(STENCIL):
        total += weights[i] * values[at + i * stride]
    return total


def has_phase(quarter: Array) -> bool:
    """Whether atan2(q̇1, q1) is a valid phase: strictly monotonic along a quarter orbit (n, 4)."""
    # A controller recovers q1 from its sine and cosine, so q1 must not exceed π by much either.
    phases = np.arctan2(quarter[:, 2], quarter[:, 0])
    return bool((np.diff(phases) < 0).all() and quarter[:, 0].max() < np.pi + _OVERSHOOT)


def _scale(energy: float, max_energy: float) -> float:
    return math.sqrt(min(max(energy / max_energy, 0.0), 1.0))


def weights_at_zero(sides: Array, beyond: float) -> Array:
    """Return the interpolation weights at the zero of `sides`, found by the secant method.

    The zero must lie between the two middle values of the stencil, or at most `beyond` columns
    outside them.
    """
    before, time, side_before = 0.0, 1.0, sides[_GHOSTS]
    for _ in range(_SECANT_STEPS + 1):
        weights = lagrange_weights(_TIMES, 0, time)
        side = _dot(sides, 0, 1, weights)
        if not abs(side - side_before) > 0:
            break
        step = side * (time - before) / (side - side_before)
        before, side_before, time = time, side, min(max(time - step, -beyond), 1 + beyond)
    return weights


def _between(states: Array, low: int, weights: Array, angle: float, speed: float) -> State:
    """Interpolate `states` in time from the column `low` on, and scale the angles and speeds."""
    q1, q2 = _dot(states, 4 * low, 4, weights), _dot(states, 4 * low + 1, 4, weights)
    v1, v2 = _dot(states, 4 * low + 2, 4, weights), _dot(states, 4 * low + 3, 4, weights)
    return q1 * angle, q2 * angle, v1 * speed, v2 * speed


def state_on_ray(chart: Chart, energy: float, q1: float, v1: float) -> State:
    """Return the state on the orbit of this energy whose phase is atan2(v1, q1)."""
    levels, table, width, max_energy = chart
    first, weights = stencil_at(levels, level_of(energy, max_energy))

    # Mirror the ray into the stored quarter, and bisect for the column where `side` changes sign.
    low, high = 0, width // 4 - 2 * _GHOSTS - 1
    while high - low > 1:
        middle = (low + high) // 2
        at = first * width + 4 * (middle + _GHOSTS)
        angle, speed = _dot(table, at, width, weights), _dot(table, at + 2, width, weights)
        low, high = (middle, high) if angle * abs(v1) + speed * abs(q1) > 0 else (low, middle)

    patch, sides = np.empty(4 * STENCIL), np.empty(STENCIL)
    for j in range(4 * STENCIL):
        patch[j] = _dot(table, first * width + 4 * low + j, width, weights)
    for j in range(STENCIL):
        sides[j] = patch[4 * j] * abs(v1) + patch[4 * j + 2] * abs(q1)
    scale = _scale(energy, max_energy)
    scales = -scale if q1 < 0 else scale, -scale if v1 > 0 else scale
    return _between(patch, 0, weights_at_zero(sides, 0.0), *scales)


def quarter_at(chart: Chart, energy: float) -> Array:
    """Return the quarter orbit of this energy, laid out as a row of the table."""
    levels, table, width, max_energy = chart
    first, weights = stencil_at(levels, level_of(energy, max_energy))
    scale, quarter = _scale(energy, max_energy), np.zeros(width)
    for row in range(STENCIL):
        values, weight = table[(first + row) * width :], scale * weights[row]
        for j in range(width):
            quarter[j] += weight * values[j]
    return quarter


def _column(quarter: Array, k: int) -> State:
    return quarter[4 * k], quarter[4 * k + 1], quarter[4 * k + 2], quarter[4 * k + 3]


def _inner(mass: Mass, a1: float, a2: float, b1: float, b2: float) -> float:
    """The inner product aᵀ·M·b of two vectors, given by their components."""
    return mass[0] * a1 * b1 + mass[1] * (a1 * b2 + a2 * b1) + mass[2] * a2 * b2


def nearest_state(chart: Chart, energy: float, x: State, mass: Mass, rate: float) -> State:
    """Return the state on the orbit of this energy that is nearest to `x`.

    The squared distance is rate²·ΔqᵀMΔq + Δq̇ᵀMΔq̇. No phase is needed, so this works for orbits of
    any shape.
    """
    quarter, least, best, flip, reverse = quarter_at(chart, energy), np.inf, 0, 1.0, 1.0
    last, spring = chart.width // 4 - 2 * _GHOSTS - 1, rate * rate
    for column in range(last + 1):
        # The other quarters have the angles mirrored, the speeds, or both.
        q1, q2, v1, v2 = _column(quarter, column + _GHOSTS)
        a1, a2 = quick_wrap(x[0] - q1), quick_wrap(x[1] - q2)
        b1, b2 = quick_wrap(x[0] + q1), quick_wrap(x[1] + q2)
        same, mirrored = _inner(mass, a1, a2, a1, a2), _inner(mass, b1, b2, b1, b2)
        along = _inner(mass, v1, v2, x[2], x[3])
        distance = spring * min(same, mirrored) + _inner(mass, v1, v2, v1, v2) - 2 * abs(along)
        if distance < least:
            least, best = distance, column
            flip, reverse = 1.0 if same <= mirrored else -1.0, 1.0 if along >= 0 else -1.0

    # Refine between the columns: at the nearest state, the deviation is orthogonal to the orbit.
    folded = flip * x[0], flip * x[1], reverse * x[2], reverse * x[3]
    chord = moved(_column(quarter, best + _GHOSTS + 1), -1.0, _column(quarter, best + _GHOSTS - 1))
    ahead = _offset_along(folded, _column(quarter, best + _GHOSTS), chord, mass, spring) > 0
    low, sides = min(max(best if ahead else best - 1, 0), last - 1), np.empty(STENCIL)
    for j in range(STENCIL):
        sides[j] = _offset_along(folded, _column(quarter, low + j), chord, mass, spring)
    return _between(quarter, low, weights_at_zero(sides, 0.5), flip, reverse)


def _offset_along(x: State, point: State, chord: State, mass: Mass, spring: float) -> float:
    """Return the inner product of `x` − `point` with `chord`, in the metric of `nearest_state`."""
    q1, q2 = quick_wrap(x[0] - point[0]), quick_wrap(x[1] - point[1])
    speeds = _inner(mass, x[2] - point[2], x[3] - point[3], chord[2], chord[3])
    return spring * _inner(mass, q1, q2, chord[0], chord[1]) + speeds


@compiled
def states_in_time(chart: Chart, energies: Array, shares: Array) -> Array:
    """The states (n, 4) at `energies`, a fraction `shares` of a period after the generator."""
    states, last = np.empty((len(energies), 4)), chart.width // 4 - 2 * _GHOSTS - 1
    for i in range(len(energies)):
        quarter, turns = quarter_at(chart, energies[i]), 4 * (shares[i] % 1)
        place = (1 - abs(turns % 2 - 1)) * last
        low = min(int(place), last - 1)
        signs = -1.0 if 1 < turns < 3 else 1.0, -1.0 if turns > 2 else 1.0
        state = _between(quarter, low, lagrange_weights(_TIMES, 0, place - low), *signs)
        states[i, 0], states[i, 1], states[i, 2], states[i, 3] = state
    return states


@compiled
def states_at(chart: Chart, energies: Array, phases: Array) -> Array:
    """The states (n, 4) at `energies` (n,) and `phases` (n,)."""
    states = np.empty((len(energies), 4))
    for i in range(len(energies)):
        state = state_on_ray(chart, energies[i], np.cos(phases[i]), np.sin(phases[i]))
        states[i, 0], states[i, 1], states[i, 2], states[i, 3] = state
    return states
