"""Short segments of a recording, and the motion that a model predicts in each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.estimation.motion import SIZE, rk4_step
from nnm_gym.identification.tracks import Track
from nnm_gym.physics.dry_friction import regularisers_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_LONGEST_STEP = 0.005  # s; the largest step of the RK4 integrator
_SAMPLING = 0.02  # s between the samples that are compared, if the recording is finer


class Windows(NamedTuple):
    """A set of n equally long segments of one track.

    Attributes:
        track: The track that the windows are cut from.
        firsts: The index of each window's first sample.
        offsets: The samples that are compared with a prediction, counted from a window's first.
    """

    track: Track
    firsts: NDArray[np.intp]
    offsets: NDArray[np.intp]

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

    def predicted(self, terms: Array, starts: Array, torques: Array) -> Array:
        """Simulate the env's dynamics, and return the angles with shape (n, samples, 2)."""
        z = np.zeros(SIZE)
        z[4:] = np.delete(terms, 7)
        known = float(terms[7]), *regularisers_of(Coefficients(*terms[:8].tolist()))
        return _simulate(z, known, starts, torques, *self._steps())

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


@compiled
def _simulate(
    z: Array, known: tuple[float, float, float], starts: Array, torques: Array, h: float, steps: int
) -> Array:
    angles = np.empty((len(starts), torques.shape[1] // steps + 1, 2))
    for i in range(len(starts)):
        x = starts[i, 0], starts[i, 1], starts[i, 2], starts[i, 3]
        for sample in range(angles.shape[1]):
            for k in range(steps * (sample > 0)):
                x = rk4_step(z, known, x, torques[i, (sample - 1) * steps + k], h)[1]
            angles[i, sample, 0], angles[i, sample, 1] = x[0], x[1]
    return angles
