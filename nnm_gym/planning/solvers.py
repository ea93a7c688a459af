"""The planners' two solvers: `solve` for a quadratic program, and `bounded_least_squares`."""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

STATES, UNKNOWNS = 6, 9
_NO_ROOM = 1e-30  # stands in for the zero distance of a fixed unknown from its bounds
_TO_BOUNDARY = 0.99  # the fraction of its distance to a bound that an unknown may move in one step
_CENTRING = 0.1  # each step aims for this fraction of the present duality gap
_SLOW_CENTRING = 0.4  # the fraction of the gap that remains after a step that was cut short

_NEWTON_STEPS, _LINE_STEPS = 25, 12  # of `bounded_least_squares`
_CONVERGED = 1e-9


class Program(NamedTuple):
    """A quadratic program on a chain of n intervals. The first five arrays are (n + 1, UNKNOWNS).

        minimise    Σ curvature·w²/2 + gradient·w − barrier·(log(w − low) + log(high − w))
        subject to  slopes[k] @ w[k] + gaps[k] = w[k + 1, :STATES]

    Equal bounds fix an unknown. The equations are soft, so there is always a solution. If it
    violates them, the bounds are too tight.
    """

    curvature: Array
    gradient: Array
    barrier: Array
    low: Array
    high: Array
    slopes: Array  # (n, STATES, UNKNOWNS)
    gaps: Array  # (n, STATES)
    softness: float  # an equation that is off by e costs e² / (2·softness)


def _factorise(p: Program, weight: Array, diagonal: Array, beside: Array) -> None:
    """Fill `diagonal` and `beside` with the blocks of the normal equations' Cholesky factor.

    The entries on the factor's diagonal are stored as reciprocals.
    """
    slopes = p.slopes
    for k in range(len(slopes)):
        for i in range(STATES):
            for j in range(STATES if k else 0):
                total = -slopes[k, i, j] * weight[k, j]
                for m in range(j):
                    total -= beside[k, i, m] * diagonal[k - 1, j, m]
                beside[k, i, j] = total * diagonal[k - 1, j, j]
            for j in range(i + 1):
                total = 0.0
                for m in range(UNKNOWNS):
                    total += slopes[k, i, m] * weight[k, m] * slopes[k, j, m]
                for m in range(STATES):
                    total -= beside[k, i, m] * beside[k, j, m]
                for m in range(j):
                    total -= diagonal[k, i, m] * diagonal[k, j, m]
                if j < i:
                    diagonal[k, i, j] = total * diagonal[k, j, j]
                else:
                    diagonal[k, i, i] = 1 / np.sqrt(max(total + weight[k + 1, i], 0.0) + p.softness)


def _project(
    p: Program, weight: Array, factor: tuple[Array, Array], w: Array, duals: Array
) -> None:
    """Project `w` onto the equations in place, and fill `duals` with their Lagrange multipliers.

    Each unknown moves in proportion to its `weight`, which is the inverse of its curvature.
    """
    (diagonal, beside), slopes, n = factor, p.slopes, len(p.gaps)
    for k in range(n):
        for i in range(STATES):
            total = p.gaps[k, i] - w[k + 1, i]
            for m in range(UNKNOWNS):
                total += slopes[k, i, m] * w[k, m]
            for m in range(STATES if k else 0):
                total -= beside[k, i, m] * duals[k - 1, m]
            for m in range(i):
                total -= diagonal[k, i, m] * duals[k, m]
            duals[k, i] = total * diagonal[k, i, i]
    for k in range(n - 1, -1, -1):
        for i in range(STATES - 1, -1, -1):
            total = duals[k, i]
            for m in range(STATES if k < n - 1 else 0):
                total -= beside[k + 1, m, i] * duals[k + 1, m]
            for m in range(i + 1, STATES):
                total -= diagonal[k, m, i] * duals[k, m]
            duals[k, i] = total = total * diagonal[k, i, i]
            w[k + 1, i] += weight[k + 1, i] * total
            for m in range(UNKNOWNS):
                w[k, m] -= weight[k, m] * slopes[k, i, m] * total


@partial(compiled, fastmath={"contract", "reassoc", "arcp"})
def solve(p: Program, first_gap: float, steps: int) -> tuple[Array, Array]:
    """Returns the unknowns (n + 1, UNKNOWNS), and the equations' Lagrange multipliers (n, STATES).

    This primal–dual interior-point method has block-tridiagonal normal equations, so its work is
    linear in n. It starts from a duality gap of `first_gap` for each bound, and takes `steps`
    steps, or fewer if the gap falls to the barrier's weight sooner. The step is shortened for each
    unknown separately, so that one near its bound does not hold back thousands of others.
    """
    n, size = len(p.gaps), p.low.size
    low, high, barrier = p.low.ravel(), p.high.ravel(), p.barrier.ravel()
    curvature, gradient = p.curvature.ravel(), p.gradient.ravel()
    weight, aim = np.empty((n + 1, UNKNOWNS)), np.empty((n + 1, UNKNOWNS))
    weights, aims, duals = weight.ravel(), aim.ravel(), np.zeros((n, STATES))
    factor = np.zeros((n, STATES, STATES)), np.zeros((n, STATES, STATES))

    # `below` and `above` are the Lagrange multipliers of the bounds.
    w, below, above = np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        margin = 0.1 * (high[j] - low[j])
        w[j] = min(max(0.0, low[j] + margin), high[j] - margin)
        below[j] = max(first_gap, barrier[j]) / max(w[j] - low[j], _NO_ROOM)
        above[j] = max(first_gap, barrier[j]) / max(high[j] - w[j], _NO_ROOM)

    gap = first_gap
    for _ in range(steps):
        for j in range(size):
            mu = max(_CENTRING * gap, barrier[j])
            to_low, to_high = 1 / max(w[j] - low[j], _NO_ROOM), 1 / max(high[j] - w[j], _NO_ROOM)
            stiffness = curvature[j] + below[j] * to_low + above[j] * to_high
            weights[j] = (low[j] < high[j]) / stiffness
            aims[j] = w[j] - weights[j] * (
                curvature[j] * w[j] + gradient[j] - mu * (to_low - to_high)
            )
        _factorise(p, weight, *factor)
        _project(p, weight, factor, aim, duals)

        blocked = 0
        for j in range(size):
            if low[j] < high[j]:
                mu, under, over = max(_CENTRING * gap, barrier[j]), w[j] - low[j], high[j] - w[j]
                step = aims[j] - w[j]
                below[j] = max((mu - below[j] * step) / under, (1 - _TO_BOUNDARY) * below[j])
                above[j] = max((mu + above[j] * step) / over, (1 - _TO_BOUNDARY) * above[j])
                taken = min(max(step, -_TO_BOUNDARY * under), _TO_BOUNDARY * over)
                blocked += taken != step
                w[j] += taken
        if not blocked and gap * _CENTRING < barrier.min():
            break
        gap *= _SLOW_CENTRING if blocked else _CENTRING
    return w.reshape(n + 1, UNKNOWNS), duals


def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def _orthonormalise(rows: Array, target: Array) -> None:
    """Gram–Schmidt, in place, on the equations rows·w = target."""
    for i in range(len(rows)):
        for k in range(i):
            overlap = _inner(rows[i], rows[k])
            for j in range(rows.shape[1]):
                rows[i, j] -= overlap * rows[k, j]
            target[i] -= overlap * target[k]
        scale = 1 / np.sqrt(_inner(rows[i], rows[i]))
        for j in range(rows.shape[1]):
            rows[i, j] *= scale
        target[i] *= scale


def _solve_in_place(matrix: Array, vector: Array) -> None:
    """Gauss–Jordan for a small positive definite matrix."""
    for i in range(len(vector)):
        for k in range(len(vector)):
            factor = matrix[k, i] / matrix[i, i] * (k != i)
            for j in range(len(vector)):
                matrix[k, j] -= factor * matrix[i, j]
            vector[k] -= factor * vector[i]
    for i in range(len(vector)):
        vector[i] /= matrix[i, i]


def _line_search(free: Array, along: Array, low: Array, high: Array, wanted: float) -> float:
    """Solve along · clip(free + t·along) = wanted for t. The left side is piecewise linear."""
    step, below, above = 1.0, 0.0, np.inf
    for _ in range(_LINE_STEPS):
        value, slope = -wanted, 1e-300
        for j in range(len(free)):
            w = free[j] + step * along[j]
            value += along[j] * min(max(w, low[j]), high[j])
            slope += along[j] ** 2 * ((low[j] < w) & (w < high[j]))
        if abs(value) <= _CONVERGED * slope * step:
            break
        below, above = (below, step) if value > 0 else (step, above)
        step -= value / slope
        if not below < step < above:
            step = np.sqrt(below * above) if below > 0 else above / 16
    return step


@partial(compiled, fastmath={"contract", "reassoc"})
def bounded_least_squares(slopes: Array, residual: Array, least: Array, most: Array) -> Array:
    """Returns the w (n,) with least ≤ w ≤ most that minimises |residual + slopes·w|² + |w|².

    With the m residuals as further unknowns, the solution is the shortest vector that satisfies m
    equations. It has the form clip(Aᵀ·y), and Newton's method finds y (m,). Chaotic dynamics make
    the equations nearly parallel, so they are orthonormalised first.
    """
    m, n = slopes.shape
    rows, target = np.zeros((m, n + m)), -residual
    low, high = np.full(n + m, -np.inf), np.full(n + m, np.inf)
    for j in range(n):
        low[j], high[j] = least[j], most[j]
    for i in range(m):
        rows[i, n + i] = 1
        for j in range(n):
            rows[i, j] = slopes[i, j] * (low[j] < high[j])
    _orthonormalise(rows, target)

    free, w, along, inside = np.zeros(n + m), np.empty(n + m), np.empty(n + m), np.empty(n + m)
    curvature, step = np.empty((m, m)), np.empty(m)
    for _ in range(_NEWTON_STEPS):
        for j in range(n + m):
            w[j] = min(max(free[j], low[j]), high[j])
        for i in range(m):
            step[i] = target[i] - _inner(rows[i], w)
            for j in range(n + m):
                inside[j] = rows[i, j] * (w[j] == free[j])
            for k in range(i + 1):
                curvature[i, k] = curvature[k, i] = _inner(inside, rows[k]) + 1e-14 * (i == k)
        if _inner(step, step) <= 1e-26 * _inner(target, target):
            break
        _solve_in_place(curvature, step)
        for j in range(n + m):
            along[j] = 0
        for i in range(m):
            for j in range(n + m):
                along[j] += step[i] * rows[i, j]
        length = _line_search(free, along, low, high, _inner(step, target))
        for j in range(n + m):
            free[j] += length * along[j]
    for j in range(n):
        w[j] = min(max(free[j], low[j]), high[j])
    return w[:n]
