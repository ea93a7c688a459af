"""Cross-validation folds: the parts of the recordings that are held out in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.identification.tracks import Track
from nnm_gym.support.checks import Array

_FOLDS = 4
# Every fit must keep this fraction of the motors' work, as only driven motion fixes the scale of
# the terms.
_MIN_WORK_KEPT = 0.1
# Recordings are cut into quarters by a blend of time and the motors' work. This is time's weight.
_TIME_WEIGHT = 0.2


class Fold(NamedTuple):
    """The start and end time of the held-out part of each track, with shape (tracks, 2)."""

    spans: Array

    def holds_out(self, k: int, times: Array) -> NDArray[np.bool_]:
        """Return whether each row of `times`, a moment or a span, is held out of track `k`.

        A span counts as held out if any part of it is.
        """
        return (self.spans[k, 0] <= times[:, -1]) & (times[:, 0] < self.spans[k, 1])


def folds_of(tracks: Sequence[Track]) -> list[Fold]:
    """Split the tracks into folds.

    A fold holds out whole recordings if there are at least three, unless one fold would then hold
    nearly all of the motors' work. Otherwise it holds out a quarter of each recording.
    """
    works = list(map(_work, tracks))
    totals, places = np.array([each[-1] for each in works]), np.arange(len(tracks)) % _FOLDS
    if len(tracks) > 2 and np.bincount(places, totals).max() < (1 - _MIN_WORK_KEPT) * totals.sum():
        wholes = np.array([[0, track.clock[-1] + 1] for track in tracks])
        return [Fold(wholes * (places == k)[:, None]) for k in np.unique(places)]
    edges = []
    for track, work in zip(tracks, works, strict=True):
        time = np.linspace(0, 1, len(work))
        if not track.is_driven:  # a free swing may come to rest long before its end
            work = np.cumsum(np.abs(track.states[:, 2:]).sum(axis=1))
            work -= work[0]
        progress = _TIME_WEIGHT * time + (1 - _TIME_WEIGHT) * work / (work[-1] or 1)
        shares = np.interp(np.linspace(0, progress[-1], _FOLDS + 1), progress, time)
        edges.append(shares * (track.clock[-1] + 1e-6))
    return [Fold(np.array(edges)[:, k : k + 2]) for k in range(_FOLDS)]


def _work(track: Track) -> Array:
    """∫ Σ |τ·q̇| dt, up to each sample."""
    impulses = np.diff(
        track.impulse_at(track.step * np.arange(len(track.states), dtype=float)), axis=0
    )
    return np.append(0, np.cumsum(np.abs(impulses * track.states[1:, 2:]).sum(axis=1)))
