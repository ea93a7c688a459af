"""Which parts of the recordings are held out in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.identification.tracks import Track
from nnm_gym.support.checks import Array

_FOLDS = 4
_LEAST_LEFT = 0.1  # of the motors' work, which every fit must keep: it alone fixes the terms' size
_BY_TIME = 0.2  # how far a recording's quarters go by its time, and not by that work


class Fold(NamedTuple):
    """For each track, the times between which it is held out."""

    spans: Array

    def holds_out(self, k: int, times: Array) -> NDArray[np.bool_]:
        """Whether each row of `times` in the k-th track, a moment or a span, touches those."""
        return (self.spans[k, 0] <= times[:, -1]) & (times[:, 0] < self.spans[k, 1])


def folds_of(tracks: Sequence[Track]) -> list[Fold]:
    """Whole recordings if there are three or more, unless one has nearly all the motors' work.
    Otherwise, a quarter of each."""
    works = list(map(_work, tracks))
    totals, places = np.array([each[-1] for each in works]), np.arange(len(tracks)) % _FOLDS
    if len(tracks) > 2 and np.bincount(places, totals).max() < (1 - _LEAST_LEFT) * totals.sum():
        wholes = np.array([[0, track.clock[-1] + 1] for track in tracks])
        return [Fold(wholes * (places == k)[:, None]) for k in np.unique(places)]
    edges = []
    for track, work in zip(tracks, works, strict=True):
        time = np.linspace(0, 1, len(work))
        progress = _BY_TIME * time + (1 - _BY_TIME) * work / (work[-1] or 1)
        shares = np.interp(np.linspace(0, progress[-1], _FOLDS + 1), progress, time)
        edges.append(shares * (track.clock[-1] + 1e-6))
    return [Fold(np.array(edges)[:, k : k + 2]) for k in range(_FOLDS)]


def _work(track: Track) -> Array:
    """∫ Σ |τ·q̇| dt, up to each sample."""
    impulses = np.diff(
        track.impulse_at(track.step * np.arange(len(track.states), dtype=float)), axis=0
    )
    return np.append(0, np.cumsum(np.abs(impulses * track.states[1:, 2:]).sum(axis=1)))
