"""Fit the terms to the last seconds of a control loop, in about a millisecond."""

import numpy as np
from scipy.optimize import nnls
from scipy.signal import savgol_coeffs

from nnm_gym.identification.regression import equations_of
from nnm_gym.identification.terms import LINK_TERMS, TERMS
from nnm_gym.identification.tracks import Track
from nnm_gym.support.checks import Array

_CUTOFF = 4.0  # Hz at 50 Hz; a faster loop is for a quicker pendulum, and gets a higher one
_WINDOW, _DEGREE = 7, 6  # of the speeds' filter, which leaves the smoothing to the regression's
_ROWS_PER_SAMPLE = 3  # filtered rows that count as one independent sample
_ARMATURE = list(TERMS).index("armature2")
_LIKELY_ROTOR = 0.01  # of the second link's inertia; small swings cannot tell the two apart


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
        angles, clock = (
            history[edge:-edge, :2],
            (np.arange(len(history), dtype=float) - edge) * self._dt,
        )
        speeds = np.column_stack([np.convolve(x, self._slope, "valid") for x in history.T[:2]])
        impulses = np.vstack([[0, 0], np.cumsum(history[:-1, 2:], axis=0) * self._dt])
        return Track(self._dt, angles, np.hstack([angles, speeds]), clock, impulses, 1.0)
