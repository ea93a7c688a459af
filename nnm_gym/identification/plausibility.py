"""Refuse recordings that no fit could make sense of, and say why."""

from collections.abc import Callable, Sequence

import numpy as np

from nnm_gym.identification.recording import Recording
from nnm_gym.identification.regression import unexplained_gravity
from nnm_gym.identification.tracks import Track, track_of
from nnm_gym.support.checks import Array, InputError

# If this fraction of the gravity torque is unexplained, other angle conventions are tried.
_MAX_UNEXPLAINED = 0.3
_STILL = 0.05  # rad; a joint whose angle spans less has not moved
# The terms that cannot be identified unless the shoulder moves, and unless the elbow moves.
_TERMS_NEEDING_MOTION = (
    ("inertia1", "coupling", "weight1", "damping1", "friction1"),
    (
        "inertia1",
        "inertia2",
        "coupling",
        "weight1",
        "weight2",
        "damping2",
        "armature2",
        "friction2",
    ),
)
# Other angle conventions: the end of the error message for each, and its conversion to ours.
_CONVENTIONS: dict[str, Callable[[Array], Array]] = {
    'to be in degrees; convert them, or name their columns as in "pos1 [deg]"': np.radians,
    "to be zero with the first link horizontal; zero must be hanging down": lambda q: (
        q + np.array([np.pi / 2, 0])
    ),
    "to be both measured from the vertical; the elbow's must be relative": lambda q: (
        q - q[:, :1] * [0, 1]
    ),
}


def checked_track(recording: Recording) -> Track:
    track, sizes = track_of(recording), np.abs(recording.angles).max(axis=1)
    if sizes.max() < 1 or (misfit := unexplained_gravity(track)) < _MAX_UNEXPLAINED:
        return track
    others = {
        key: unexplained_gravity(track_of(recording, undo)) for key, undo in _CONVENTIONS.items()
    }
    if others[best := min(others, key=others.__getitem__)] < misfit / 2:
        row = np.argmax(sizes >= min(2 * np.pi, sizes.max()))
        raise recording.error_at(
            row, f"the motion fits no pendulum, and angles such as {sizes[row]:.4g} seem {best}"
        )
    return track


def require_excitation(recordings: Sequence[Recording], tracks: Sequence[Track]) -> set[str]:
    """Refuse recordings without motion or torque. Return the terms that a still joint hides."""
    spans = np.max([np.ptp(track.angles, axis=0) for track in tracks], axis=0)
    if (spans < _STILL).all():
        raise InputError(
            f"neither joint moves by {_STILL} rad, so no inertia, gravity or friction term is "
            "determined; record the pendulum under the torques of nnm-gym excite"
        )
    if not any(each.torques.any() for each in recordings):
        raise InputError(
            "no joint is driven, so only the ratios of the inertia, gravity and friction terms are "
            "determined, and not their size; add a recording with torques, such as those of "
            "nnm-gym excite"
        )
    return {name for k in np.flatnonzero(spans < _STILL) for name in _TERMS_NEEDING_MOTION[k]}
