"""A recording on an even clock, with the speeds that its angles give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import savgol_filter

from nnm_gym.identification.recording import Recording
from nnm_gym.support.checks import Array

_FINEST_STEP = 0.001  # s
# The angles are smoothed by polynomials of this degree over this many seconds, or seven samples.
_DEGREE, _SMOOTHING = 6, 0.08


class Track(NamedTuple):
    """
    Attributes:
        step: s from one sample to the next.
        angles: (n, 2), unwrapped.
        states: (n, 4), smoothed.
        clock, impulses: the recording's own times, and the integral of the torques up to each.
    """

    step: float
    angles: Array
    states: Array
    clock: Array
    impulses: Array

    def impulse_at(self, times: Array) -> Array:
        """(..., 2), in N·m·s. There is no torque before the recording begins."""
        return np.stack([np.interp(times, self.clock, x) for x in self.impulses.T], axis=-1)


def track_of(recording: Recording, convert: Callable[[Array], Array] = np.asarray) -> Track:
    """`convert` changes the angles first."""
    clock, step = recording.time, max(recording.step, _FINEST_STEP)
    times = np.arange(int(clock[-1] / step + 1e-6) + 1) * step
    angles = CubicSpline(clock, np.unwrap(convert(recording.angles), axis=0))(times)
    window = max(2 * round(_SMOOTHING / step / 2) + 1, _DEGREE + 1)
    states = [savgol_filter(angles, window, _DEGREE, order, step, axis=0) for order in (0, 1)]
    impulses = np.cumsum(recording.torques[:-1] * np.diff(clock)[:, None], axis=0)
    return Track(step, angles, np.hstack(states), clock, np.vstack([[0, 0], impulses]))
