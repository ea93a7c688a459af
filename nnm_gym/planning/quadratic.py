"""Solve a quadratic program on a chain of nodes, by a primal–dual interior-point method.

    minimise    Σ curvature·w²/2 + gradient·w − barrier·(log(w − low) + log(high − w))
    subject to  slopes[k] @ w[k] + gaps[k] = w[k + 1, :STATES]

Each node has UNKNOWNS variables, of which the first STATES are determined by the previous node. The
equations are soft constraints, so there is always a solution. If the solution violates them, the
bounds are too tight. The normal equations are block-tridiagonal, so the work is linear in the
number of nodes.
"""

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

    It starts from a duality gap of `first_gap` for each bound, and takes `steps` Newton steps, or
    fewer if the gap falls to the barrier's weight sooner. The step is shortened for each unknown
    separately, so that one unknown near its bound does not hold back thousands of others.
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
