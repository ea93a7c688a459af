"""Fits the terms by linear least squares on the momentum balance of each joint.

Between two samples, a joint's momentum changes by the integral of all torques on it. This form of
the dynamics needs no accelerations. Both sides go through the same low-pass filter, which keeps the
equation valid and removes the noise of the speeds.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.signal import butter, savgol_coeffs, sosfiltfilt

from nnm_gym.estimation.terms import LINK_TERMS, TERMS, balance
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_STICTION_SPEED = 0.03  # rad/s; a slower joint may be stuck, with less than its full dry friction
_EDGE = 3  # samples dropped at each end, where the estimated speeds are unreliable
_ROWS_PER_PERIOD = 6  # rows kept after filtering, per period of the cutoff frequency
_CUTOFF = 4.0  # Hz at 50 Hz; a faster loop is for a quicker pendulum, and gets a higher one
_WINDOW, _DEGREE = 7, 6  # of the speeds' filter, which leaves the smoothing to the regression's
_ROWS_PER_SAMPLE = 3  # filtered rows that count as one independent sample
_ARMATURE = list(TERMS).index("armature2")
_LIKELY_ROTOR = 0.01  # of the second link's inertia; small swings cannot tell the two apart


class Track(NamedTuple):
    """A recording, resampled at even intervals."""

    step: float  # s between two samples
    angles: Array  # (n, 2), rad, unwrapped
    states: Array  # (n, 4), the smoothed angles and speeds
    clock: Array  # s, the recording's original times
    impulses: Array  # N·m·s, the integral of the torques up to each of those times
    scale: float  # the factor on the fit's times, which are chosen for a slow period of 1.4 s

    @property
    def is_driven(self) -> bool:
        return bool(self.impulses.any())

    def impulse_at(self, times: Array) -> Array:
        """Return the integral of the torques up to `times`, in N·m·s, with shape (..., 2).

        The torque is taken to be zero before the recording begins.
        """
        return np.stack([np.interp(times, self.clock, x) for x in self.impulses.T], axis=-1)


class Equations(NamedTuple):
    """The linear equations regressors · terms = torques, for both joints at n times."""

    times: Array  # (n,), s
    regressors: Array  # (n, 2, 10)
    torques: Array  # (n, 2, delays), for each of the delays that were asked for


def regressors_of(states: Array, step: float) -> Array:
    """Return the mean torques between samples per unit of each term, with shape (n − 1, 2, 10)."""
    q1, q2, v1, v2 = states.T
    trig, columns = trig_of(q1, q2), np.zeros((len(states) - 1, 2, len(TERMS)))
    for k, unit in enumerate(np.eye(len(Coefficients._fields))):
        parts = np.column_stack(balance(Coefficients(*unit), trig, v1, v2))
        momenta, forces = parts[:, :2], parts[:, 2:]
        columns[:, :, k] = np.diff(momenta, axis=0) / step + _means(forces)
    for joint in range(2):
        columns[:, joint, 8 + joint] = _means(np.tanh(states[:, 2 + joint] / _STICTION_SPEED))
    return columns


def _means(values: Array) -> Array:
    """Return the mean over each sample interval, by the trapezoid rule corrected for curvature."""
    curvature = np.zeros_like(values)
    curvature[1:-1] = np.diff(values, 2, axis=0)
    corrected = values - curvature / 12
    return (corrected[:-1] + corrected[1:]) / 2


def equations_of(track: Track, cutoff: float, delays: Array) -> Equations:
    """Return the track's equations, low-pass filtered at `cutoff` Hz, with the torques delayed."""
    edges = np.arange(len(track.states), dtype=float) * track.step
    impulses = track.impulse_at(edges[:, None] - delays).swapaxes(1, 2)
    sides = regressors_of(track.states, track.step), np.diff(impulses, axis=0) / track.step
    # The friction on a stuck joint is unknown, so its equation gets no weight while it is stuck.
    sliding = np.tanh(track.states[:-1, 2:, None] / (3 * _STICTION_SPEED)) ** 2
    sections = butter(2, min(2 * cutoff * track.step, 0.9), output="sos")
    kept = slice(None, None, max(int(1 / (_ROWS_PER_PERIOD * cutoff * track.step)), 1))
    filtered = (
        sosfiltfilt(sections, (sliding * x)[_EDGE:-_EDGE], axis=0, padtype=None)[kept].copy()
        for x in sides
    )
    return Equations(edges[_EDGE : -_EDGE - 1][kept], *filtered)


class OnlineFit:
    """The regression for one control step `dt`, and torques that act after `delay`, both in s."""

    def __init__(self, dt: float, delay: float) -> None:
        self._dt, self._delays = dt, np.array([delay])
        self._cutoff = _CUTOFF * np.sqrt(0.02 / dt)
        self._slope = savgol_coeffs(_WINDOW, _DEGREE, deriv=1, delta=dt)

    def __call__(self, history: Array) -> tuple[Array, Array]:
        """Fit rows of two unwrapped angles and the two torques that followed them.

        Returns:
            The terms, and the standard errors of the links' five.
        """
        equations = equations_of(self._track(history), self._cutoff, self._delays)
        regressors, torques = equations.regressors, equations.torques[..., 0]
        weights, prior = np.ones(2), np.zeros(len(TERMS))
        for _ in range(3):  # each joint's equations are weighted by their own scatter
            rows = np.vstack([(regressors * weights[:, None]).reshape(-1, len(TERMS)), prior])
            sizes = np.linalg.norm(rows, axis=0) + 1e-300
            terms = nnls(rows / sizes, np.append(torques * weights, 0), maxiter=1000)[0] / sizes
            scatter = np.sqrt(
                np.mean((regressors @ terms - torques) ** 2, axis=0) * _ROWS_PER_SAMPLE
            )
            if not (scatter.all() and terms[1] + terms[_ARMATURE] > 0):
                return terms, 1 + terms[:LINK_TERMS]
            weights = 1 / scatter
            prior[_ARMATURE] = 1 / (_LIKELY_ROTOR * (terms[1] + terms[_ARMATURE]))
        rows = np.vstack([(regressors * weights[:, None]).reshape(-1, len(TERMS)), prior])
        sizes = np.linalg.norm(rows, axis=0) + 1e-300
        scaled = rows / sizes
        variances = np.diag(np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(TERMS))))
        errors = np.sqrt(np.abs(variances)) / sizes
        return terms, errors[:LINK_TERMS]

    def _track(self, history: Array) -> Track:
        edge = _WINDOW // 2
        angles = history[edge:-edge, :2]
        clock = (np.arange(len(history), dtype=float) - edge) * self._dt
        speeds = np.column_stack([np.convolve(x, self._slope, "valid") for x in history.T[:2]])
        impulses = np.vstack([[0, 0], np.cumsum(history[:-1, 2:], axis=0) * self._dt])
        return Track(self._dt, angles, np.hstack([angles, speeds]), clock, impulses, 1.0)
