"""Solve a quadratic program on a chain of nodes, by a primal–dual interior-point method.

    minimise    Σ curvature·w²/2 + gradient·w − barrier·(log(w − low) + log(high − w))
    subject to  slopes[k] @ w[k] + gaps[k] = w[k + 1, :STATES]

Each node has UNKNOWNS numbers, of which the first STATES are fixed by the node before. The
equations are soft, so there is always an answer. If it leaves them open, the bounds are too tight.
The normal equations are block-tridiagonal, so the work is linear in the number of nodes.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

STATES, UNKNOWNS = 6, 9
_TO_BOUNDARY = 0.99  # the share of its way to a bound that one step may take an unknown
_CENTRING = 0.1  # each step aims for this share of the present duality gap
_SLOW_CENTRING = 0.4  # what is left of the gap after a step that was cut short


class Program(NamedTuple):
    """For n intervals, the first five arrays are (n + 1, UNKNOWNS). Equal bounds fix an unknown."""

    curvature: Array
    gradient: Array
    barrier: Array
    low: Array
    high: Array
    slopes: Array  # (n, STATES, UNKNOWNS)
    gaps: Array  # (n, STATES)
    softness: float  # an equation that is off by e costs e² / (2·softness)


def _factorise(p: Program, give: Array, diagonal: Array, beside: Array) -> None:
    """The Cholesky factor of the normal equations, in blocks. Its diagonal holds reciprocals."""
    slopes = p.slopes
    for k in range(len(slopes)):
        for i in range(STATES):
            for j in range(STATES if k else 0):
                total = -slopes[k, i, j] * give[k, j]
                for m in range(j):
                    total -= beside[k, i, m] * diagonal[k - 1, j, m]
                beside[k, i, j] = total * diagonal[k - 1, j, j]
            for j in range(i + 1):
                total = 0.0
                for m in range(UNKNOWNS):
                    total += slopes[k, i, m] * give[k, m] * slopes[k, j, m]
                for m in range(STATES):
                    total -= beside[k, i, m] * beside[k, j, m]
                for m in range(j):
                    total -= diagonal[k, i, m] * diagonal[k, j, m]
                if j < i:
                    diagonal[k, i, j] = total * diagonal[k, j, j]
                else:
                    diagonal[k, i, i] = 1 / np.sqrt(max(total + give[k + 1, i], 0.0) + p.softness)


def _project(p: Program, give: Array, factor: tuple[Array, Array], w: Array, prices: Array) -> None:
    """Move `w` onto the equations, each unknown by its `give`. Fills their Lagrange multipliers."""
    (diagonal, beside), slopes, n = factor, p.slopes, len(p.gaps)
    for k in range(n):
        for i in range(STATES):
            total = p.gaps[k, i] - w[k + 1, i]
            for m in range(UNKNOWNS):
                total += slopes[k, i, m] * w[k, m]
            for m in range(STATES if k else 0):
                total -= beside[k, i, m] * prices[k - 1, m]
            for m in range(i):
                total -= diagonal[k, i, m] * prices[k, m]
            prices[k, i] = total * diagonal[k, i, i]
    for k in range(n - 1, -1, -1):
        for i in range(STATES - 1, -1, -1):
            total = prices[k, i]
            for m in range(STATES if k < n - 1 else 0):
                total -= beside[k + 1, m, i] * prices[k + 1, m]
            for m in range(i + 1, STATES):
                total -= diagonal[k, m, i] * prices[k, m]
            prices[k, i] = total = total * diagonal[k, i, i]
            w[k + 1, i] += give[k + 1, i] * total
            for m in range(UNKNOWNS):
                w[k, m] -= give[k, m] * slopes[k, i, m] * total


@partial(compiled, fastmath={"contract", "reassoc", "arcp"})
def solve(p: Program, first_gap: float, steps: int) -> tuple[Array, Array]:
    """The unknowns, and the Lagrange multipliers (n, STATES) of the equations.

    It takes `steps` Newton steps from a duality gap of `first_gap` for each bound, or fewer if the
    barrier is reached sooner. A step is cut short for each unknown alone, so that one near its
    bound does not hold back thousands of others.
    """
    n, size = len(p.gaps), p.low.size
    low, high, barrier = p.low.ravel(), p.high.ravel(), p.barrier.ravel()
    curvature, gradient = p.curvature.ravel(), p.gradient.ravel()
    give, aim = np.empty((n + 1, UNKNOWNS)), np.empty((n + 1, UNKNOWNS))
    gives, aims, prices = give.ravel(), aim.ravel(), np.zeros((n, STATES))
    factor = np.zeros((n, STATES, STATES)), np.zeros((n, STATES, STATES))

    w, below, above = np.empty(size), np.empty(size), np.empty(size)  # and the bounds' multipliers
    for j in range(size):
        margin = 0.1 * (high[j] - low[j])
        w[j] = min(max(0.0, low[j] + margin), high[j] - margin)
        below[j] = max(first_gap, barrier[j]) / (w[j] - low[j] + 1e-30)
        above[j] = max(first_gap, barrier[j]) / (high[j] - w[j] + 1e-30)

    gap = first_gap
    for _ in range(steps):
        for j in range(size):
            mu = max(_CENTRING * gap, barrier[j])
            to_low, to_high = 1 / (w[j] - low[j] + 1e-30), 1 / (high[j] - w[j] + 1e-30)
            stiffness = curvature[j] + below[j] * to_low + above[j] * to_high
            gives[j] = (low[j] < high[j]) / stiffness
            aims[j] = w[j] - gives[j] * (
                curvature[j] * w[j] + gradient[j] - mu * (to_low - to_high)
            )
        _factorise(p, give, *factor)
        _project(p, give, factor, aim, prices)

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
    return w.reshape(n + 1, UNKNOWNS), prices
