"""Resamples a recording at even intervals, and estimates the speeds from its angles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import savgol_filter

from nnm_gym.identification.recording import Recording
from nnm_gym.support.checks import Array

_FINEST_STEP = 0.001  # s
# The degree and the window in s of the Savitzky–Golay filter. The window has at least 7 samples.
_DEGREE, _SMOOTHING = 6, 0.08


class Track(NamedTuple):
    """A recording, resampled at even intervals.

    Attributes:
        step: The time between two samples, in s.
        angles: The unwrapped angles in rad, with shape `(n, 2)`.
        states: The smoothed angles and speeds, with shape `(n, 4)`.
        clock: The recording's original times, in s.
        impulses: The integral of the torques up to each of those times, in N·m·s.
    """

    step: float
    angles: Array
    states: Array
    clock: Array
    impulses: Array

    def impulse_at(self, times: Array) -> Array:
        """Return the integral of the torques up to `times`, in N·m·s, with shape (..., 2).

        The torque is taken to be zero before the recording begins.
        """
        return np.stack([np.interp(times, self.clock, x) for x in self.impulses.T], axis=-1)


def track_of(recording: Recording, convert: Callable[[Array], Array] = np.asarray) -> Track:
    """Resample a recording, after applying `convert` to its angles."""
    clock, step = recording.time, max(recording.step, _FINEST_STEP)
    times = np.arange(int(clock[-1] / step + 1e-6) + 1) * step
    angles = CubicSpline(clock, np.unwrap(convert(recording.angles), axis=0))(times)
    window = max(2 * round(_SMOOTHING / step / 2) + 1, _DEGREE + 1)
    states = [savgol_filter(angles, window, _DEGREE, order, step, axis=0) for order in (0, 1)]
    impulses = np.cumsum(recording.torques[:-1] * np.diff(clock)[:, None], axis=0)
    return Track(step, angles, np.hstack(states), clock, np.vstack([[0, 0], impulses]))
