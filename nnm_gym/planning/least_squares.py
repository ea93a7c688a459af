"""Least squares with few residuals and many bounded unknowns, solved exactly through its dual."""

from functools import partial

import numpy as np

from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

_NEWTON_STEPS, _LINE_STEPS = 25, 12
_CONVERGED = 1e-9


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
