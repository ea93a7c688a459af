"""Turn recordings into tracks in our convention, or say why they are no pendulum's motion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import welch

from nnm_gym.identification import drives
from nnm_gym.identification.cleaning import Samples, cleaned, distinct
from nnm_gym.identification.conventions import Found, Stated, find_convention, misfits_under
from nnm_gym.identification.recording import Recording
from nnm_gym.identification.terms import TERMS
from nnm_gym.identification.tracks import Track, track_of
from nnm_gym.physics.convention import Convention
from nnm_gym.support.checks import InputError

_RAW = Convention()
_STILL = 0.05  # rad; a joint whose angle spans less has not moved
# The fractions of the shoulder's gravity torque that may stay unexplained: before degrees are tried
# or a recording is suspected of another convention, and before it is refused.
_SUSPECT, _REFUSED = 0.25, 0.55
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
    """One recording, and what has been found out about it."""

    samples: Samples
    convention: Convention
    is_driven: bool

    def track(self, scale: float) -> Track:
        track = track_of(self.samples, self.convention, scale)
        return track if self.is_driven else track.without_torques()


class Prepared(NamedTuple):
    """Recordings that are ready to be fitted.

    Attributes:
        sources: The recordings.
        convention: How those that come from encoders count.
        scale: A first guess of the tracks' scale.
        delay: Roughly the torques' delay, in s.
        unexcited: The terms that a joint without motion hides.
        remarks: What the user should know.
    """

    sources: list[Source]
    convention: Convention
    scale: float
    delay: float
    unexcited: set[str]
    remarks: list[str]


def prepare(recordings: Sequence[Recording], stated: Stated) -> Prepared:
    recordings, remarks = distinct(recordings)
    samples = list(map(_in_radians, recordings))
    remarks += filter(None, map(Samples.remark, samples))
    if names := [each.recording.name for each in samples if each.unit != 1]:
        remarks.append(f"The angles of {', '.join(names)} are in degrees. The loop takes radians.")
    scale = _scale_of_motion(samples)

    # Encoders share one convention. Each video has its own, as its camera may stand otherwise.
    from_encoders = [each for each in samples if not each.recording.from_markers]
    convention, conventions = _RAW, {}
    if from_encoders:
        found = _shared_convention(from_encoders, stated, scale)
        convention = found.convention
        remarks += [f"The data cannot tell {_OPTIONS[field]}." for field in found.doubts]
    for k, each in enumerate(samples):
        if each.recording.from_markers:
            conventions[k] = _shared_convention(
                [each], Stated(None, 1, "relative"), scale
            ).convention

    sources = []
    for k, each in enumerate(samples):
        source = Source(
            each, conventions.get(k, convention), is_driven=bool(each.recording.torques.any())
        )
        if source.is_driven and drives.is_noise(_excerpt(source.track(scale))):
            remarks.append(f"The torques of {each.recording.name} are noise: it is a free swing.")
            source = source._replace(is_driven=False)
        sources.append(source)

    delay = 0.0
    if driven := [_excerpt(each.track(scale)) for each in sources if each.is_driven]:
        signs, delay = drives.signs_and_delay(driven)
        first, second = convention.torques(signs).tolist()
        convention = replace(convention, torque_direction=(first, second))
        sources = [x._replace(convention=convention) if x.is_driven else x for x in sources]
    if from_encoders:
        remarks.append(convention.words())
    spans = np.max(
        [np.ptp(x.convention.angles(x.samples.readings), axis=0) for x in sources], axis=0
    )
    unexcited = {name for k in np.flatnonzero(spans < _STILL) for name in _TERMS_NEEDING_MOTION[k]}
    return Prepared(sources, convention, scale, delay, unexcited, remarks)


def source_of(recording: Recording, convention: Convention) -> Source:
    """Prepare a recording for a prediction. Our convention gives way to a clearly different one."""
    samples = _in_radians(recording)
    if convention == _RAW or recording.from_markers:
        track = _excerpt(track_of(samples, _RAW, _scale_of_motion([samples])))
        convention = _RAW
        if recording.from_markers or max(misfits_under([track], _RAW)) > _SUSPECT:
            found = find_convention([track], Stated())
            if (
                found.misfit < math.hypot(*misfits_under([track], _RAW)) / 2
                or recording.from_markers
            ):
                convention = found.convention
    return Source(samples, convention, is_driven=True)


def _in_radians(recording: Recording) -> Samples:
    """Clean a recording. Its angles are taken for degrees only if they make no sense in rad."""
    samples = cleaned(recording)
    if np.abs(recording.angles).max() < math.tau + 1:
        return samples
    choices, misfits = [samples, cleaned(recording, math.pi / 180)], []
    for each in choices:
        track = _excerpt(track_of(each, _RAW, _scale_of_motion([each])))
        misfits.append(find_convention([track], Stated()).misfits[0])
        if misfits[0] < _SUSPECT:
            return samples
    return choices[1] if misfits[1] < misfits[0] / 2 else samples


def _shared_convention(samples: Sequence[Samples], stated: Stated, scale: float) -> Found:
    names = ", ".join(each.recording.name for each in samples)
    spans = np.max([np.ptp(each.readings, axis=0) for each in samples], axis=0)
    if (spans < _STILL).all():
        raise InputError(
            f"neither joint moves by {_STILL} rad in {names}, so no inertia, gravity or friction "
            "term is determined; record a wide swing, or the torques of nnm-gym excite"
        )
    if (spans < _STILL).any():  # the other joint alone is a single pendulum, which tells little
        stated = Stated(
            stated.zero or (0, 0), stated.direction or 1, stated.second_angle or "relative"
        )
    tracks = [_excerpt(track_of(each, _RAW, scale)) for each in samples]
    speeds = np.vstack([track.states[:, 2:] for track in tracks])
    if (np.ptp(speeds, axis=0) <= _STEADY * np.abs(speeds).max(axis=0)).all():
        raise InputError(
            f"{names} is no double pendulum's motion: its joints turn at steady speeds"
        )
    found = find_convention(tracks, stated)
    moving = [
        k for k, each in enumerate(samples) if np.ptp(each.readings, axis=0).min() > 10 * _STILL
    ]
    for k in moving if len(samples) > 1 else ():
        if (shared := math.hypot(*misfits_under([tracks[k]], found.convention))) > 2 * _SUSPECT:
            own = find_convention([tracks[k]], stated)
            _require_a_pendulum(own, samples[k].recording.name, stated)
            if own.misfit < shared / 3:
                raise InputError(
                    f"{samples[k].recording.name} counts its angles otherwise than the other "
                    f"recordings; convert it, or fit it alone. {own.convention.words()}"
                )
    if (spans >= _STILL).all():
        _require_a_pendulum(found, names, stated)
    return found


def _require_a_pendulum(found: Found, names: str, stated: Stated) -> None:
    if found.misfits[0] > _REFUSED:
        advice = "and what you stated about them" if stated != Stated() else "and their units"
        raise InputError(
            f"{names} is no double pendulum's motion: with any zeros and directions, "
            f"{found.misfits[0]:.0%} of the gravity torque stays unexplained. Check the columns "
            f"{advice}, and that no torque is missing"
        )


def _scale_of_motion(samples: Sequence[Samples]) -> float:
    """Roughly the period in s at which the joints swing, from the spectrum of their speeds."""
    periods = []
    for each in samples:
        track = _excerpt(track_of(each, _RAW, scale=0.25))
        length = min(len(track.states), round(8 / track.step))
        frequencies, powers = welch(track.states[:, 2:], 1 / track.step, nperseg=length, axis=0)
        below = np.cumsum(powers.sum(axis=1))
        periods.append(1 / max(frequencies[np.searchsorted(below, below[-1] / 2)], 0.5))
    return float(np.clip(min(periods), 0.125, 2))


def _excerpt(track: Track) -> Track:
    """The part of a track with the most motion, at a rate that is just high enough."""
    stride = max(int(_FASTEST_EXCERPT * track.scale / track.step), 1)
    step, angles, states = stride * track.step, track.angles[::stride], track.states[::stride]
    motion = np.cumsum(np.abs(states[:, 2:]).sum(axis=1))
    first = int(np.argmax(motion[_EXCERPT:] - motion[:-_EXCERPT])) if len(motion) > _EXCERPT else 0
    part = slice(first, first + _EXCERPT)
    clock = track.clock - first * step
    return track._replace(step=step, angles=angles[part], states=states[part], clock=clock)
