"""Turn recordings into tracks in our convention, without the rows that are repeated or wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.signal import savgol_filter, welch

from nnm_gym.estimation.regression import Track
from nnm_gym.estimation.terms import TERMS
from nnm_gym.identification import conventions
from nnm_gym.identification.conventions import Stated, find_convention
from nnm_gym.identification.recording import Recording, longest_loss
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.rig import Convention
from nnm_gym.support.checks import Array, InputError

CHECK_TIME_AND_UNITS = (
    "Check the columns and their units, since degrees, turns or encoder counts must be stated, as "
    'in "pos1 [turns]". Check the time too: slow motion needs its true frame rate as --rate, '
    'and with that, missing frames need the frame numbers in a column named "frame".'
)
_FINEST_STEP = 0.001  # s
# The degree and the window in s of the Savitzky–Golay filter. The window has at least 7 samples.
_DEGREE, _SMOOTHING = 6, 0.08
_MOVING = 4  # encoder steps a row; a pendulum this fast cannot give the same reading twice
_MANY_REPEATS = 0.05  # the fraction of repeated rows that shows a logger faster than its sensor
_CLOCK_ROWS = 15  # over which the sensor's own clock is recovered
_COARSE_ROWS = 151  # over which the ticks of a coarse clock are evened out
_LEAST_JUMP = 0.02  # rad; a row that lies nearer to its neighbours' curve is never wrong
_JUMP = 8.0  # a wrong row lies this many times further off than the rows around it
_AROUND = 12  # rows on each side
_MOST_SHARED = 0.5  # a recording that shares more of its moving rows with another is the same data
_STILL = 0.05  # rad; a joint whose angle spans less has not moved
_REFUSED = 0.55  # of the shoulder's gravity torque, which may stay unexplained in a recording
_STEADY = 0.05  # a speed that varies by less than this fraction feels no gravity
_EXCERPT = 8000  # samples of each track, which are enough to find the convention
_FASTEST_EXCERPT = 0.003  # s between those samples, at a scale of 1
_OPTIONS = {
    "zero": "where the zeros are; --zero settles that",
    "direction": "which way the second angle counts; --direction settles that",
    "second_angle": "whether the second angle is absolute; --second-angle settles that",
}
# The terms that cannot be identified unless the shoulder moves, and unless the elbow moves.
_TERMS_NEEDING_MOTION = (
    {"inertia1", "coupling", "weight1", "damping1", "friction1"},
    set(TERMS) - {"damping1", "friction1"},
)


class Source(NamedTuple):
    """The sound readings of one recording, and what has been found out about it."""

    recording: Recording
    clock: Array  # the time of each of its rows, in s
    rows: NDArray[np.intp]  # those whose readings are kept
    times: Array  # when these were measured, in s
    readings: Array  # (n, 2), unwrapped and in rad
    remarks: list[str]
    convention: Convention = Convention()
    is_driven: bool = True

    def track(self, scale: float) -> Track:
        """Resample the recording at even intervals, and convert it to our convention."""
        times, step = self.times - self.times[0], max(self.recording.step, _FINEST_STEP)
        grid = np.arange(int(times[-1] / step + 1e-6) + 1) * step
        angles = CubicSpline(times, self.convention.angles(self.readings))(grid)
        window = max(2 * round(scale * _SMOOTHING / step / 2) + 1, _DEGREE + 1)
        states = [savgol_filter(angles, window, _DEGREE, order, step, axis=0) for order in (0, 1)]
        torques = self.convention.torques(self.recording.torques[:-1]) * self.is_driven
        impulses = np.vstack([[0, 0], np.cumsum(torques * np.diff(self.clock)[:, None], axis=0)])
        return Track(step, angles, np.hstack(states), self.clock - self.times[0], impulses, scale)

    def excerpt(self, scale: float) -> Track:
        """The part of the track with the most motion, at a rate that is just high enough."""
        track = self.track(scale)
        stride = max(int(_FASTEST_EXCERPT * scale / track.step), 1)
        step, angles, states = stride * track.step, track.angles[::stride], track.states[::stride]
        motion = np.cumsum(np.abs(states[:, 2:]).sum(axis=1))
        first = np.argmax(motion[_EXCERPT:] - motion[:-_EXCERPT]) if len(motion) > _EXCERPT else 0
        part, clock = slice(first, first + _EXCERPT), track.clock - first * step
        return track._replace(step=step, angles=angles[part], states=states[part], clock=clock)

    def period(self) -> float:
        """Roughly the period in s at which the joints swing, from the spectrum of their speeds."""
        track = self.excerpt(scale=0.25)
        length = min(len(track.states), round(8 / track.step))
        frequencies, powers = welch(track.states[:, 2:], 1 / track.step, nperseg=length, axis=0)
        below = np.cumsum(powers.sum(axis=1))
        return 1 / float(np.clip(frequencies[np.searchsorted(below, below[-1] / 2)], 0.5, 8))


class Prepared(NamedTuple):
    """Recordings that are ready to be fitted."""

    sources: list[Source]
    convention: Convention  # of those that come from encoders
    scale: float  # a first guess of the tracks' scale
    delay: float  # s, roughly
    unexcited: set[str]  # the terms that a joint without motion hides
    remarks: list[str]


def prepare(recordings: Sequence[Recording], stated: Stated) -> Prepared:
    recordings, remarks = _distinct(recordings)
    sources = [source_of(each, Convention()) for each in recordings]
    is_still = [np.ptp(each.readings, axis=0).max() < _STILL for each in sources]
    if all(is_still):
        raise no_pendulum(sources, f"neither joint moves by {_STILL} rad, and a fit needs a swing")
    remarks += [f"{x.name} is at rest, and is left out." for x in compress(recordings, is_still)]
    sources = list(compress(sources, np.logical_not(is_still)))
    remarks += [remark for each in sources for remark in each.remarks]
    scale, convention, delay = min(map(Source.period, sources)), Convention(), 0.0
    if from_encoders := [each for each in sources if not each.recording.from_markers]:
        convention, doubts = _shared_convention(from_encoders, stated, scale)
        remarks += [f"The data cannot tell {_OPTIONS[field]}." for field in doubts]
    for k, source in enumerate(sources):
        if not source.recording.from_markers:
            source = source._replace(convention=convention)
        is_driven = bool(source.recording.torques.any())
        if is_driven and conventions.is_noise(source.excerpt(scale)):
            remarks.append(f"The torques of {source.recording.name} are noise: it is a free swing.")
            is_driven = False
        sources[k] = source._replace(is_driven=is_driven)
    if driven := [each.excerpt(scale) for each in sources if each.is_driven]:
        signs, delay = conventions.signs_and_delay(driven)
        convention = replace(convention, torque_direction=tuple(convention.torques(signs)))
        sources = [x._replace(convention=convention) if x.is_driven else x for x in sources]
    if from_encoders:
        remarks.append(conventions.in_words(convention))
    spans = np.max([np.ptp(x.convention.angles(x.readings), axis=0) for x in sources], axis=0)
    unexcited = {name for k in np.flatnonzero(spans < _STILL) for name in _TERMS_NEEDING_MOTION[k]}
    return Prepared(sources, convention, scale, delay, unexcited, remarks)


def source_of(recording: Recording, convention: Convention) -> Source:
    """Clean a recording. A video gets a convention of its own, as each camera stands otherwise."""
    source = _cleaned(recording)
    if recording.from_markers:
        stated = Stated(None, "same", "relative")
        convention = _shared_convention([source], stated, source.period())[0]
    return source._replace(convention=convention)


def no_pendulum(sources: Sequence[Source], cause: str) -> InputError:
    names = ", ".join(each.recording.name for each in sources)
    return InputError(f"{names} is no double pendulum's motion: {cause}. {CHECK_TIME_AND_UNITS}")


def _shared_convention(
    sources: Sequence[Source], stated: Stated, scale: float
) -> tuple[Convention, list[str]]:
    is_still = np.max([np.ptp(each.readings, axis=0) for each in sources], axis=0) < _STILL
    if is_still.any():  # the other joint alone is a single pendulum, which tells little
        zero, direction, second_angle = stated
        stated = Stated(zero or (0, 0), direction or "same", second_angle or "relative")
    tracks = [each.excerpt(scale) for each in sources]
    speeds = np.vstack([track.states[:, 2:] for track in tracks])
    if (np.ptp(speeds, axis=0) <= _STEADY * np.abs(speeds).max(axis=0)).all():
        raise no_pendulum(sources, "its joints turn at steady speeds")
    found, doubts = find_convention(tracks, stated)
    if found.misfits[0] > _REFUSED and not is_still.any():
        raise no_pendulum(
            sources,
            f"{found.misfits[0]:.0%} of the gravity torque stays unexplained, as if a torque were "
            "missing or the angles were not all counted in one way, or not as you stated",
        )
    return found.convention, doubts


def _cleaned(recording: Recording) -> Source:
    clock, angles, rows = recording.time, recording.angles, np.flatnonzero(~recording.lost)
    remarks = list(recording.remarks)
    is_repeat = _repeats(clock[rows], angles[rows], longest_loss(recording.step))
    rows = rows[~is_repeat]
    even = savgol_filter(clock, min(_COARSE_ROWS, len(clock) // 2) | 1, 1)
    if _roughness(even[rows], angles[rows]) < _roughness(clock[rows], angles[rows]) / 2:
        clock = even
        remarks.append(f"The clock of {recording.name} is coarse or noisy, and was evened out.")
    is_wrong = _wrong(clock[rows], angles[rows])
    kept = rows[~is_wrong]
    times, readings = clock[kept], np.unwrap(angles[kept], axis=0)
    if is_repeat.mean() > _MANY_REPEATS:
        # The sensor ticks evenly, but each reading was logged up to a row later.
        steady = savgol_filter(clock[rows], _CLOCK_ROWS, 1)[~is_wrong]
        times = min(times, steady, key=lambda each: _roughness(each, readings))
    moments = ", ".join(f"{x:.3f} s" for x in recording.time[rows[is_wrong]][:3])
    counts = {
        "that repeat the last reading": is_repeat.sum(),
        "without a sound reading": recording.lost.sum(),
        f"with wrong angles (first at {moments})": is_wrong.sum(),
    }
    if left_out := "; ".join(f"{count} {kind}" for kind, count in counts.items() if count):
        remarks.append(f"Rows left out of {recording.name}: {left_out}.")
    return Source(recording, clock, kept, times, readings, remarks)


def _distinct(recordings: Sequence[Recording]) -> tuple[list[Recording], list[str]]:
    """Return the recordings that are not copies or parts of another, and a remark on each other."""
    seen: set[bytes] = set()
    kept, remarks = {}, []
    for k in sorted(range(len(recordings)), key=lambda k: -len(recordings[k].time)):
        angles = recordings[k].angles
        steps = np.diff(angles, axis=0)
        table = np.hstack([angles[1:], steps])[steps.all(axis=1)].round(5) + 0.0
        rows = set(map(bytes, table))
        if len(rows & seen) > _MOST_SHARED * len(rows):
            remarks.append(f"{recordings[k].name} repeats data of another, and is left out.")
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
    is_fast = next_change > _MOVING * step * np.diff(firsts)
    is_moving = is_fast & (np.diff(times[firsts]) <= longest)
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
    return float(np.mean(_misses(times, readings))) if (np.diff(times) > 0).all() else math.inf
