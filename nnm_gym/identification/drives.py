"""Find whether a recording's torques moved the pendulum, in which directions, and how late."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from nnm_gym.identification import regression
from nnm_gym.identification.conventions import CUTOFF
from nnm_gym.identification.terms import TERMS
from nnm_gym.identification.tracks import Track
from nnm_gym.support.checks import Array

_LONGEST_DELAY = 0.5  # s, and at most a tenth of the longest recording
_DELAY_STEP = 0.01  # s
_USUAL_DELAY = 0.06  # s; a longer delay, or a reversed torque, must lower the misfit by:
_CLEARLY = 1.25
# Real torques lower the misfit of a free swing by this factor, or else some pendulum's motion
# leaves less than this fraction of them unexplained.
_EFFECT, _UNEXPLAINED = 1.5, 0.4


def longest_delay(tracks: Sequence[Track]) -> float:
    return min(_LONGEST_DELAY, max(track.clock[-1] for track in tracks) / 10)


def is_noise(track: Track) -> bool:
    """Whether a track's motion needs no torques, and no pendulum needs these for that motion.

    The first alone would also hold for a small, steady swing, in which real torques can pass for
    other terms.
    """
    equations = _equations(track, [track])
    regressors = equations.regressors.reshape(-1, len(TERMS))
    without = regression.free_fit(regression.r_factor(regressors))[1]
    best = np.inf
    for torques in np.moveaxis(equations.torques, -1, 0):
        # A column for each joint and sign, so that the gains are free.
        by_joint = (torques[:, :, None] * np.eye(2)).reshape(-1, 2)
        rows = regression.r_factor(np.hstack([regressors, by_joint, -by_joint]))
        best = min(best, regression.free_fit(rows)[1])
    unexplained = regression.rough_fit(equations)[1].min()
    return bool(without < _EFFECT * best and unexplained > _UNEXPLAINED)


def signs_and_delay(tracks: Sequence[Track]) -> tuple[Array, float]:
    """Return the signs that the torques need, and roughly their delay in s."""
    equations = regression.stacked([_equations(track, tracks) for track in tracks])
    delays = _delays(tracks)
    choices = []
    for signs in map(np.array, product((1.0, -1.0), repeat=2)):
        misfits = regression.rough_fit(
            equations._replace(torques=signs[:, None] * equations.torques)
        )[1]
        misfits *= _CLEARLY ** ((delays > _USUAL_DELAY) + np.sum(signs < 0))
        choices.append((misfits.min(), signs, float(delays[misfits.argmin()])))
    return min(choices, key=lambda choice: choice[0])[1:]


def _delays(tracks: Sequence[Track]) -> Array:
    return np.arange(0, longest_delay(tracks) + 1e-9, _DELAY_STEP)


def _equations(track: Track, among: Sequence[Track]) -> regression.Equations:
    return regression.equations_of(track, CUTOFF / track.scale, _delays(among))
