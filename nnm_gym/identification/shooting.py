"""Fit the simulated motion to the recorded angles, by Levenberg–Marquardt over short windows.

Each window's start is an unknown too, or else is taken from the recording. Free starts are
eliminated window by window, so time and memory grow only in proportion to the recording.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from nnm_gym.identification.regression import triangle_of
from nnm_gym.identification.terms import DELAY, Space
from nnm_gym.identification.windows import Windows
from nnm_gym.support.checks import Array

_NUDGE = 1e-5  # of a finite difference: in rad or rad/s, or a share of an unknown's size
_DELAY_NUDGE = 2e-4  # s
_WORST = 3.0  # rad; a larger miss, or a blow-up, counts as this
_ITERATIONS, _TRIES = 20, 6
_CONVERGED = 1e-3  # the share of the cost that an iteration must still gain
_CHUNK = 256  # windows at a time


class Linearised(NamedTuple):
    """The misses of some windows, and their slopes by the unknowns in units of their sizes. Free
    starts have been projected out of both.

    Attributes:
        misses, slopes: (n, m) and (n, m, 11).
        start_steps: (n, 4, 12). The starts move by this times (the step, 1).
    """

    misses: Array
    slopes: Array
    start_steps: Array


def misses_of(windows: Windows, terms: Array, starts: Array, torques: Array) -> Array:
    """Predicted less measured angles, (n, samples, 2)."""
    misses = windows.predicted(terms, starts, torques) - windows.measured
    return np.nan_to_num(misses, nan=_WORST).clip(-_WORST, _WORST)


def chunks(parts: Sequence[Windows]) -> Iterator[Windows]:
    for part in parts:
        yield from (part.some(slice(k, k + _CHUNK)) for k in range(0, len(part.firsts), _CHUNK))


class Shooting:
    """One fit. With `free` starts all samples count, and otherwise each window's last."""

    def __init__(self, parts: Sequence[Windows], space: Space, free: bool) -> None:
        self.parts, self._space, self._free = list(chunks(parts)), space, free
        self.starts = [part.starts for part in self.parts]

    def solve(self, unknowns: Array) -> Array:
        sizes, (low, high), damping = self._space.sizes, self._space.bounds, 1e-4
        cost = self._cost(unknowns, self.starts)
        for _ in range(_ITERATIONS):
            pieces = list(self.linearised(unknowns))
            rows = (np.dstack([x.slopes, x.misses]).reshape(-1, len(sizes) + 1) for x in pieces)
            factor = triangle_of(np.vstack([triangle_of(each) for each in rows]))
            bounds = (
                np.minimum(low - unknowns, 0) / sizes,
                np.maximum(high - unknowns, 1e-300) / sizes,
            )
            for attempt in range(_TRIES):
                brake = np.sqrt(damping * cost) * np.eye(len(sizes), len(sizes) + 1)
                system = np.vstack([factor, brake])
                step = lsq_linear(system[:, :-1], -system[:, -1], bounds, "bvls").x
                tried = (unknowns + step * sizes).clip(low, high)
                starts = self._moved(pieces, np.append(step, 0.5**attempt))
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
            nudges = np.diag(_NUDGE * space.sizes)[:DELAY]
            plain = self._misses(part, terms, starts, torques)
            others = [
                self._misses(part, space.terms(unknowns + x), starts, torques) for x in nudges
            ]
            later = self._misses(part, terms, starts, part.torques(unknowns[DELAY] + _DELAY_NUDGE))
            by_delay = (later - plain) * space.sizes[DELAY] / _DELAY_NUDGE
            columns = np.dstack([*((x - plain) / _NUDGE for x in others), by_delay, plain])
            start_steps = np.zeros((len(starts), 4, columns.shape[2]))
            if self._free:
                by_start = self.start_slopes(part, terms, starts, torques)
                start_steps = -np.linalg.pinv(by_start, 1e-8) @ columns
                columns = columns + by_start @ start_steps
            yield Linearised(columns[..., -1], columns[..., :-1], start_steps)

    def start_slopes(self, part: Windows, terms: Array, starts: Array, torques: Array) -> Array:
        """Of the misses by each window's start, (n, m, 4)."""
        plain, nudges = self._misses(part, terms, starts, torques), _NUDGE * np.eye(4)
        moved = (self._misses(part, terms, starts + x, torques) for x in nudges)
        return np.dstack([x - plain for x in moved]) / _NUDGE

    def _moved(self, pieces: Sequence[Linearised], step: Array) -> list[Array]:
        return [
            starts + x.start_steps @ step for starts, x in zip(self.starts, pieces, strict=True)
        ]

    def _misses(self, part: Windows, terms: Array, starts: Array, torques: Array) -> Array:
        misses = misses_of(part, terms, starts, torques)
        return misses.reshape(len(starts), -1) if self._free else misses[:, -1]

    def _cost(self, unknowns: Array, starts: Sequence[Array]) -> float:
        terms, delay = self._space.terms(unknowns), unknowns[DELAY]
        pairs = zip(self.parts, starts, strict=True)
        return sum(np.square(self._misses(x, terms, s, x.torques(delay))).sum() for x, s in pairs)
