"""Resamples a recording at even intervals, and estimates the speeds from its angles."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import savgol_filter

from nnm_gym.estimation.regression import Track
from nnm_gym.identification.cleaning import Samples
from nnm_gym.physics.convention import Convention

_FINEST_STEP = 0.001  # s
# The degree and the window in s of the Savitzky–Golay filter. The window has at least 7 samples.
_DEGREE, _SMOOTHING = 6, 0.08


def track_of(samples: Samples, convention: Convention, scale: float = 1.0) -> Track:
    """Resample a recording, and convert it from its `convention` to ours."""
    recording, times = samples.recording, samples.times - samples.times[0]
    step = max(recording.step, _FINEST_STEP)
    grid = np.arange(int(times[-1] / step + 1e-6) + 1) * step
    angles = CubicSpline(times, convention.angles(samples.readings))(grid)
    window = max(2 * round(scale * _SMOOTHING / step / 2) + 1, _DEGREE + 1)
    states = [savgol_filter(angles, window, _DEGREE, order, step, axis=0) for order in (0, 1)]
    torques = convention.torques(recording.torques[:-1])
    impulses = np.vstack([[0, 0], np.cumsum(torques * np.diff(recording.time)[:, None], axis=0)])
    clock = recording.time - samples.times[0]
    return Track(step, angles, np.hstack(states), clock, impulses, scale)
