"""Fits the simulated motion to the recorded angles, by Levenberg–Marquardt over short windows.

The initial state of each window is either taken from the recording, or fitted too (a "free start",
as in multiple shooting). Free starts are eliminated from the linear system window by window, so
time and memory grow only linearly with the length of the recording.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from nnm_gym.estimation.regression import Track
from nnm_gym.identification.space import DELAY, Space, r_factor
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import DryFriction, regularisers_of, trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import LANES, STATE, TORQUE
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_LONGEST_STEP = 0.005  # s; the largest step of the RK4 integrator
_SAMPLING = 0.02  # s between the samples that are compared, if the recording is finer
# The steps of the finite differences.
_EPSILON = 1e-5  # in rad or rad/s, or as a fraction of an unknown's typical size
_DELAY_EPSILON = 2e-4  # s
_MAX_RESIDUAL = 3.0  # rad; larger residuals, and those of a diverged simulation, count as this
_ITERATIONS, _TRIES = 20, 6
_CONVERGED = 1e-3  # the fit stops when an iteration lowers the cost by less than this fraction
_CHUNK = 256  # windows at a time


class Windows(NamedTuple):
    """A set of n equally long segments of one track."""

    track: Track
    firsts: NDArray[np.intp]  # the index of each window's first sample
    offsets: NDArray[np.intp]  # from that one, of the samples that are compared with a prediction

    @property
    def starts(self) -> Array:
        """The smoothed state at the start of each window, with shape (n, 4)."""
        return self.track.states[self.firsts]

    @property
    def spans(self) -> Array:
        """The start and end time of each window, with shape (n, 2)."""
        return (self.firsts[:, None] + self.offsets[[0, -1]]) * self.track.step

    @property
    def measured(self) -> Array:
        """The measured angles, with shape (n, samples, 2)."""
        return self.track.angles[self.firsts[:, None] + self.offsets]

    def select(self, chosen: NDArray[np.bool_] | slice) -> "Windows":
        return self._replace(firsts=self.firsts[chosen])

    def torques(self, delay: float) -> Array:
        """The mean torques (n, steps, 2) in each step of the integrator."""
        h, steps = self._steps()
        times = self.spans[:, :1] - delay + h * np.arange(steps * (len(self.offsets) - 1) + 1)
        return np.diff(self.track.impulse_at(times), axis=1) / h

    def residuals(self, terms: Array, starts: Array, torques: Array) -> Array:
        """Simulate the env's dynamics. Return its angles minus the measured, (n, samples, 2)."""
        c = Coefficients(*terms[:8].tolist())
        dry = DryFriction(float(terms[8]), float(terms[9]), *regularisers_of(c))
        residuals = _simulate(c, dry, starts, torques, *self._steps()) - self.measured
        return np.fmax(np.fmin(residuals, _MAX_RESIDUAL), -_MAX_RESIDUAL)  # NaN too

    def misses(self, terms: Array, delay: float) -> Array:
        """The residuals of predictions from the recorded starts, under the recorded torques."""
        parts = (x.residuals(terms, x.starts, x.torques(delay)) for x in chunks([self]))
        return np.concatenate([np.zeros((0, len(self.offsets), 2)), *parts])

    def _steps(self) -> tuple[float, int]:
        """The length of a step of the integrator, and how many lie between two samples."""
        between = float(self.offsets[1] * self.track.step)
        steps = math.ceil(between / (_LONGEST_STEP * min(self.track.scale, 1)) - 1e-3)
        return between / steps, steps


def windows_of(track: Track, duration: float, overlap: int = 1) -> Windows:
    """Cut a track into windows of `duration` seconds, rounded to whole samples.

    `overlap` is the number of windows that cover each moment.
    """
    length = max(round(duration / track.step + 1e-6), 1)
    divisors = [k for k in range(1, length + 1) if length % k == 0]
    stride = max(k for k in divisors if k == 1 or k * track.step < 1.3 * _SAMPLING * track.scale)
    firsts = np.arange(3, len(track.states) - length, max(length // overlap, 1))
    return Windows(track, firsts, np.arange(0, length + 1, stride))


@partial(compiled, fastmath={"contract"})
def _simulate(
    c: Coefficients, dry: DryFriction, starts: Array, torques: Array, h: float, steps: int
) -> Array:
    """The angles at the start of each window and after every `steps` steps, in SIMD lanes."""
    angles = np.empty((len(starts), torques.shape[1] // steps + 1, 2))
    work = np.zeros(lanes.FREE)
    for first in range(0, len(starts), LANES):
        rows = range(first, min(first + LANES, len(starts)))
        for n in rows:
            x = starts[n, 0], starts[n, 1], starts[n, 2], starts[n, 3]
            lanes.set_lane(work, n - first, x, trig_of(x[0], x[1]), 0.0, 0.0, h)
            angles[n, 0, 0], angles[n, 0, 1] = x[:2]
        for k in range(torques.shape[1]):
            for i, n in enumerate(rows):
                work[TORQUE + i], work[TORQUE + LANES + i] = torques[n, k, 0], torques[n, k, 1]
            lanes.step_lanes(c, dry, work, len(rows), 1)
            sample = k // steps + 1  # which its last step leaves right
            for i, n in enumerate(rows):
                angles[n, sample, 0], angles[n, sample, 1] = lanes.read(work, STATE + i)[:2]
    return angles


class Linearised(NamedTuple):
    """The residuals of n windows and their Jacobian, with any free starts projected out of both."""

    residuals: Array  # (n, m)
    jacobian: Array  # (n, m, 11), with respect to the unknowns in units of their typical sizes
    start_steps: Array  # (n, 4, 12); a `step` of those moves the starts by this @ [*step, 1]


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
            rows = (np.dstack([x.jacobian, x.residuals]).reshape(-1, DELAY + 2) for x in pieces)
            factor = r_factor(np.vstack([r_factor(each) for each in rows]))
            down, up = np.minimum(low - unknowns, 0), np.maximum(high - unknowns, 1e-300)
            room = down / sizes, up / sizes
            for attempt in range(_TRIES):
                regulariser = np.sqrt(damping * cost) * np.eye(len(sizes), len(sizes) + 1)
                system = np.vstack([factor, regulariser])
                step = lsq_linear(system[:, :-1], -system[:, -1], room, "bvls").x
                tried = (unknowns + step * sizes).clip(low, high)
                move = np.append(step, 0.5**attempt)
                starts = [self.starts[k] + x.start_steps @ move for k, x in enumerate(pieces)]
                if (new := self._cost(tried, starts)) < cost:
                    break
                damping *= 30
            else:
                break
            gain, cost, damping = cost - new, new, damping / 10
            unknowns, self.starts = tried, starts
            if gain < _CONVERGED * cost:
                break
        return unknowns

    def linearised(self, unknowns: Array) -> Iterator[Linearised]:
        space, delay = self._space, unknowns[DELAY]
        terms = space.terms(unknowns)
        nudged = [space.terms(unknowns + x) for x in np.diag(_EPSILON * space.sizes)[:DELAY]]
        for part, starts in zip(self.parts, self.starts, strict=True):
            torques = part.torques(delay)
            nominal = self._residuals(part, terms, starts, torques)
            others = (self._residuals(part, x, starts, torques) for x in nudged)
            later = self._residuals(part, terms, starts, part.torques(delay + _DELAY_EPSILON))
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

    def _residuals(self, part: Windows, terms: Array, starts: Array, torques: Array) -> Array:
        residuals = part.residuals(terms, starts, torques)
        return residuals.reshape(len(starts), -1) if self._free else residuals[:, -1]

    def _cost(self, unknowns: Array, starts: Sequence[Array]) -> float:
        terms, delay = self._space.terms(unknowns), unknowns[DELAY]
        pairs = zip(self.parts, starts, strict=True)
        residuals = (self._residuals(x, terms, own, x.torques(delay)) for x, own in pairs)
        return sum(np.square(each).sum() for each in residuals)
