"""Leave out the rows of a recording that are repeated or plain wrong, and data that came twice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import savgol_filter

from nnm_gym.identification.recording import Recording, longest_loss
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array

Rows = NDArray[np.intp]

_MOVING = 4  # encoder steps a row; a pendulum this fast cannot give the same reading twice
_MANY_REPEATS = 0.05  # the fraction of repeated rows that shows a logger faster than its sensor
_CLOCK_ROWS = 15  # over which the sensor's own clock is recovered
_LEAST_JUMP = 0.02  # rad; a row that lies nearer to its neighbours' curve is never wrong
_JUMP = 8.0  # a wrong row lies this many times further off than the rows around it
_AROUND = 12  # rows on each side
_MOST_SHARED = 0.5  # a recording that shares more of its moving rows with another is the same data


class Samples(NamedTuple):
    """The sound readings of a recording.

    Attributes:
        recording: The recording, which has the torques.
        rows: The rows that were kept.
        times: When their angles were measured, in s.
        readings: Their unwrapped angles in rad, with shape `(n, 2)`.
        unit: The recording's unit of angles, in rad.
        repeated: The number of rows that only repeated a reading.
        wrong: The rows whose angles were plain wrong.
    """

    recording: Recording
    rows: Rows
    times: Array
    readings: Array
    unit: float
    repeated: int
    wrong: Rows

    def remark(self) -> str | None:
        """Say what was left out."""
        parts = [f"{self.repeated} that repeat the last reading"] if self.repeated else []
        if lost := np.count_nonzero(self.recording.lost):
            parts.append(f"{lost} without a sound reading")
        if len(self.wrong):
            places = ", ".join(map(self.recording.place_of, self.wrong[:3]))
            more = ", …" if len(self.wrong) > 3 else ""
            parts.append(f"{len(self.wrong)} with wrong angles ({places}{more})")
        return f"Rows left out of {self.recording.name}: {'; '.join(parts)}." if parts else None


def cleaned(recording: Recording, unit: float = 1.0) -> Samples:
    rows = np.flatnonzero(~recording.lost)
    angles = unit * recording.angles
    is_repeat = _repeats(recording.time[rows], angles[rows], longest_loss(recording.step))
    rows = rows[~is_repeat]
    is_wrong = _wrong(recording.time[rows], angles[rows])
    kept = rows[~is_wrong]
    times, readings = recording.time[kept], np.unwrap(angles[kept], axis=0)
    if is_repeat.mean() > _MANY_REPEATS:
        # The sensor ticks evenly, but each reading was logged up to a row later.
        steady = savgol_filter(recording.time[rows], _CLOCK_ROWS, 1)[~is_wrong]
        if (np.diff(steady) > 0).all() and _roughness(steady, readings) < _roughness(
            times, readings
        ):
            times = steady
    return Samples(recording, kept, times, readings, unit, int(is_repeat.sum()), rows[is_wrong])


def distinct(recordings: Sequence[Recording]) -> tuple[list[Recording], list[str]]:
    """Return the recordings that are not copies or parts of another, and a remark on each other."""
    seen: set[bytes] = set()
    kept, remarks = {}, []
    for k in sorted(range(len(recordings)), key=lambda k: -len(recordings[k].time)):
        angles = recordings[k].angles
        steps = np.diff(angles, axis=0)
        table = np.hstack([angles[1:], steps])[steps.all(axis=1)].round(5) + 0.0
        rows = set(map(bytes, table))
        if len(rows & seen) > _MOST_SHARED * len(rows):
            remarks.append(
                f"{recordings[k].name} repeats data that was given already, and is left out."
            )
        else:
            kept[k] = recordings[k]
            seen |= rows
    return [kept[k] for k in sorted(kept)], remarks


def _repeats(times: Array, angles: Array, longest: float) -> NDArray[np.bool_]:
    """Whether each row repeats the last reading, although the pendulum is moving."""
    changes = np.abs(wrap(np.diff(angles, axis=0))) * (np.diff(angles, axis=0) != 0)
    is_new = np.append(True, changes.any(axis=1))
    firsts = np.flatnonzero(is_new)  # of each run of equal rows
    if len(firsts) < 2 * _CLOCK_ROWS:
        return np.zeros(len(times), bool)
    step = changes[changes > 0].min()
    next_change = changes[firsts[1:] - 1].max(axis=1)
    is_moving = (next_change > _MOVING * step * np.diff(firsts)) & (
        np.diff(times[firsts]) <= longest
    )
    return ~is_new & np.append(is_moving, False)[np.cumsum(is_new) - 1]


def _wrong(times: Array, angles: Array) -> NDArray[np.bool_]:
    """Whether each row lies far off a motion that is smooth without it."""
    misses = _misses(times, angles)
    is_wrong = np.zeros(len(times), bool)
    typical = np.median(misses)
    suspects = np.flatnonzero(misses > max(_LEAST_JUMP, _JUMP * typical))
    for row in suspects[np.argsort(-misses[suspects])]:
        around = np.arange(max(row - _AROUND, 0), min(row + _AROUND + 1, len(times)))
        around = around[~is_wrong[around]]
        own = _misses(times[around], angles[around])[around == row].item()
        others = around[around != row]
        without = _misses(times[others], angles[others])
        beside = without[np.abs(others - row) <= 2].max(initial=0)
        is_wrong[row] = own > max(_LEAST_JUMP, _JUMP * np.median(without), 3 * beside)
    return is_wrong


def _misses(times: Array, angles: Array) -> Array:
    """How far each row lies off the cubic through its four nearest rows, in rad."""
    n = len(times)
    if n < 5:
        return np.zeros(n)
    window = np.arange(n).clip(2, n - 3)[:, None] + np.arange(-2, 3)
    others = window[window != np.arange(n)[:, None]].reshape(n, 4)
    offsets = times[others] - times[:, None]
    values = np.unwrap(angles[others], axis=1)
    predicted = np.zeros((n, 2))
    for k in range(4):  # Lagrange's form
        rest = np.delete(offsets, k, axis=1)
        predicted += np.prod(rest / (rest - offsets[:, k, None]), axis=1)[:, None] * values[:, k]
    return np.abs(wrap(angles - predicted)).max(axis=1)


def _roughness(times: Array, readings: Array) -> float:
    return float(np.mean(_misses(times, readings)))
