"""Fits the simulated motion to the recorded angles, by Levenberg–Marquardt over short windows.

The initial state of each window is either taken from the recording, or fitted too (a "free start",
as in multiple shooting). Free starts are eliminated from the linear system window by window, so
time and memory grow only linearly with the length of the recording.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from nnm_gym.identification.regression import r_factor
from nnm_gym.identification.terms import DELAY, Space
from nnm_gym.identification.windows import Windows
from nnm_gym.support.checks import Array

# The steps of the finite differences.
_EPSILON = 1e-5  # in rad or rad/s, or as a fraction of an unknown's typical size
_DELAY_EPSILON = 2e-4  # s
_MAX_RESIDUAL = 3.0  # rad; larger residuals, and those of a diverged simulation, count as this
_ITERATIONS, _TRIES = 20, 6
_CONVERGED = 1e-3  # the fit stops when an iteration lowers the cost by less than this fraction
_CHUNK = 256  # windows at a time


class Linearised(NamedTuple):
    """The residuals of n windows and their Jacobian, with any free starts projected out of both.

    Attributes:
        residuals: The m residuals of each window, with shape `(n, m)`.
        jacobian: Their derivatives with respect to the unknowns, each scaled by its typical size,
            with shape `(n, m, 11)`.
        start_steps: Shape `(n, 4, 12)`. When the scaled unknowns change by `step`, the starts
            change by `start_steps @ [*step, 1]`.
    """

    residuals: Array
    jacobian: Array
    start_steps: Array


def residuals_of(windows: Windows, terms: Array, starts: Array, torques: Array) -> Array:
    """Return the predicted minus the measured angles, with shape (n, samples, 2)."""
    residuals = windows.predicted(terms, starts, torques) - windows.measured
    return np.nan_to_num(residuals, nan=_MAX_RESIDUAL).clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)


def chunks(parts: Sequence[Windows]) -> Iterator[Windows]:
    for part in parts:
        yield from (part.select(slice(k, k + _CHUNK)) for k in range(0, len(part.firsts), _CHUNK))


class Shooting:
    """One least-squares fit over a set of windows.

    With `free` starts, all samples of a window enter the cost. Otherwise only its last one does.
    """

    def __init__(self, parts: Sequence[Windows], space: Space, free: bool) -> None:
        self.parts, self._space, self._free = list(chunks(parts)), space, free
        self.starts = [part.starts for part in self.parts]

    def solve(self, unknowns: Array) -> Array:
        sizes, (low, high), damping = self._space.sizes, self._space.bounds, 1e-4
        cost = self._cost(unknowns, self.starts)
        for _ in range(_ITERATIONS):
            pieces = list(self.linearised(unknowns))
            rows = (
                np.dstack([x.jacobian, x.residuals]).reshape(-1, len(sizes) + 1) for x in pieces
            )
            factor = r_factor(np.vstack([r_factor(each) for each in rows]))
            bounds = (
                np.minimum(low - unknowns, 0) / sizes,
                np.maximum(high - unknowns, 1e-300) / sizes,
            )
            for attempt in range(_TRIES):
                regulariser = np.sqrt(damping * cost) * np.eye(len(sizes), len(sizes) + 1)
                system = np.vstack([factor, regulariser])
                step = lsq_linear(system[:, :-1], -system[:, -1], bounds, "bvls").x
                tried = (unknowns + step * sizes).clip(low, high)
                starts = self._updated_starts(pieces, np.append(step, 0.5**attempt))
                if (new := self._cost(tried, starts)) < cost:
                    break
                damping *= 30
            else:
                break
            gain, unknowns, self.starts, cost, damping = (
                cost - new,
                tried,
                starts,
                new,
                damping / 10,
            )
            if gain < _CONVERGED * cost:
                break
        return unknowns

    def linearised(self, unknowns: Array) -> Iterator[Linearised]:
        space = self._space
        for part, starts in zip(self.parts, self.starts, strict=True):
            terms, torques = space.terms(unknowns), part.torques(unknowns[DELAY])
            offsets = np.diag(_EPSILON * space.sizes)[:DELAY]
            nominal = self._residuals(part, terms, starts, torques)
            others = [
                self._residuals(part, space.terms(unknowns + x), starts, torques) for x in offsets
            ]
            later = self._residuals(
                part, terms, starts, part.torques(unknowns[DELAY] + _DELAY_EPSILON)
            )
            by_delay = (later - nominal) * space.sizes[DELAY] / _DELAY_EPSILON
            columns = np.dstack([*((x - nominal) / _EPSILON for x in others), by_delay, nominal])
            start_steps = np.zeros((len(starts), 4, columns.shape[2]))
            if self._free:
                by_start = self.start_jacobian(part, terms, starts, torques)
                start_steps = -np.linalg.pinv(by_start, 1e-8) @ columns
                columns = columns + by_start @ start_steps
            yield Linearised(columns[..., -1], columns[..., :-1], start_steps)

    def start_jacobian(self, part: Windows, terms: Array, starts: Array, torques: Array) -> Array:
        """Return the Jacobian of the residuals with respect to each window's start, (n, m, 4)."""
        nominal, offsets = (self._residuals(part, terms, starts, torques), _EPSILON * np.eye(4))
        moved = (self._residuals(part, terms, starts + x, torques) for x in offsets)
        return np.dstack([x - nominal for x in moved]) / _EPSILON

    def _updated_starts(self, pieces: Sequence[Linearised], step: Array) -> list[Array]:
        return [
            starts + x.start_steps @ step for starts, x in zip(self.starts, pieces, strict=True)
        ]

    def _residuals(self, part: Windows, terms: Array, starts: Array, torques: Array) -> Array:
        residuals = residuals_of(part, terms, starts, torques)
        return residuals.reshape(len(starts), -1) if self._free else residuals[:, -1]

    def _cost(self, unknowns: Array, starts: Sequence[Array]) -> float:
        terms, delay = self._space.terms(unknowns), unknowns[DELAY]
        pairs = zip(self.parts, starts, strict=True)
        return sum(
            np.square(self._residuals(x, terms, s, x.torques(delay))).sum() for x, s in pairs
        )
