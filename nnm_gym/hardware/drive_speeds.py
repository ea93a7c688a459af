"""Use the speeds that the drives report, once they have been seen to agree with the angles."""

import warnings

import numpy as np

from nnm_gym.hardware.timed import TimedFilter
from nnm_gym.support.checks import Array

# The drives filter their speeds, so those lag. Unless the rig states their noise, it is taken as
# this many rad/s, plus half of the change since the last reading.
_NOISE = 0.1
_TRIAL = 8  # readings in clear motion, on which a joint's speeds are judged
_CLEAR = 4.0  # a speed is clear if it is this many times its uncertainty
_LARGEST_MISS = 0.5  # the RMS difference that a sound speed may have, relative to the estimate


class DriveSpeeds:
    """Judges each joint's speeds by the angles alone, until it can trust them.

    Speeds in other units or with the wrong sign look right whenever the joint is nearly at rest.
    They would mislead the filter there, so a check of each single reading is not enough.

    Args:
        noise: The noise of the speeds in rad/s, if the rig states it.
    """

    def __init__(self, noise: float | None) -> None:
        self._noise = noise
        self._last = np.zeros(2)
        self._trials: list[list[tuple[float, float]]] = [[], []]  # pairs of speed and estimate
        self._is_trusted = np.zeros(2, bool)
        self._has_warned = False

    def correct(self, estimate: TimedFilter, speeds: Array) -> None:
        """Take in a reading's speeds, after the filter has taken its angles."""
        deviations = np.full(2, self._noise or _NOISE)
        if not self._noise:
            deviations += np.abs(speeds - self._last) / 2
        self._last = speeds
        for joint in np.flatnonzero(~self._is_trusted).tolist():
            k = 2 + joint
            uncertainty = np.sqrt(estimate.covariance[k, k] + (self._noise or _NOISE) ** 2)
            if abs(estimate.z[k]) > _CLEAR * uncertainty:
                self._judge(joint, speeds[joint], estimate.z[k])
        estimate.correct_speeds(speeds, np.where(self._is_trusted, deviations**2, np.inf))

    def _judge(self, joint: int, speed: float, estimated: float) -> None:
        self._trials[joint].append((speed, estimated))
        if len(self._trials[joint]) < _TRIAL:
            return
        speeds, estimates = np.transpose(self._trials[joint])
        self._trials[joint] = []
        miss = np.linalg.norm(speeds - estimates) / np.linalg.norm(estimates)
        self._is_trusted[joint] = miss < _LARGEST_MISS
        if not self._is_trusted[joint] and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the speeds of joint {joint + 1} disagree with its angles, and are not used; "
                "check that they are in rad/s, and count in the same direction as the angles",
                stacklevel=8,
            )
