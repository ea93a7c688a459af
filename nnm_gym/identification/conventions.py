"""Find how a recording counts its angles and torques, and how late those torques act.

Each way of counting is scored by how well some pendulum with non-negative terms then satisfies the
equations of motion. The torques' size, sign and delay are left free, so they need not be known.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from nnm_gym.estimation.regression import Track, equations_of
from nnm_gym.estimation.terms import TERMS
from nnm_gym.identification.space import free_fit, r_factor, rough_fit, stacked
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.rig import SECOND_ANGLES, Convention
from nnm_gym.support.checks import Array

DIRECTIONS = {"same": 1.0, "opposite": -1.0}
CUTOFF = 4.0  # Hz, at a track's scale of 1
_LAGS = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3])  # s; any delay is near a mix of these
_COUPLING, _WEIGHT1, _WEIGHT2 = 2, 3, 4  # the terms whose regressors depend on the zeros
_ELBOW_WEIGHT = 2.0  # its torques are the smaller ones
_GRID = np.arange(12) * math.tau / 12 - math.pi  # the zeros that the search starts from
# Each way in which a convention differs from ours must lower the misfit by this factor. Two
# conventions whose misfits differ by less cannot be told apart.
_CLEARLY = 1.25
_NOTICEABLY = 1.2  # the same for a zero that is a little off a quarter turn
_LEAST_MISFIT = 0.02  # what smoothing and friction may leave over, even in the right convention
_SAME_ZERO = 0.35  # rad
_LONGEST_DELAY = 0.5  # s, and at most a tenth of the longest recording
_DELAY_STEP = 0.01  # s
_USUAL_DELAY = 0.06  # s; a longer delay, or a reversed torque, must lower the misfit `_CLEARLY`
# Real torques lower the misfit of a free swing by this factor, or else some pendulum's motion
# leaves less than this fraction of them unexplained.
_EFFECT, _UNEXPLAINED = 1.5, 0.4


class Stated(NamedTuple):
    """What the user has said about the convention. None leaves it to the data."""

    zero: Sequence[float] | None = None
    direction: str | None = None  # of the second angle, as one of `DIRECTIONS`
    second_angle: str | None = None


class Found(NamedTuple):
    """A convention, and how well it explains the tracks."""

    convention: Convention  # with the torques in the directions of their angles
    misfits: tuple[float, float]  # the fraction of each joint's gravity torque that is left over

    @property
    def misfit(self) -> float:
        return math.hypot(*self.misfits, _LEAST_MISFIT)


class _Equations:
    """The equations of some tracks under one choice of directions, for any zeros.

    The regressors are linear in the sines and cosines of the angles. So those for any zeros are a
    mix of those for no zeros, and of those for zeros of a quarter turn.
    """

    def __init__(self, tracks: Sequence[Track], convention: Convention) -> None:
        self.convention = convention
        parts = [self._rows(track) for track in tracks]
        # For each joint: all rows, and what the torques cannot explain of them.
        self._whole = [r_factor(np.vstack([x[joint][0] for x in parts])) for joint in range(2)]
        self._left = [r_factor(np.vstack([x[joint][1] for x in parts])) for joint in range(2)]

    def _rows(self, track: Track) -> list[tuple[Array, Array]]:
        states = np.hstack([self.convention.speeds(x) for x in np.hsplit(track.states, 2)])
        plain, first, second = (
            equations_of(track._replace(states=states - turn), CUTOFF / track.scale, _LAGS)
            for turn in np.eye(3, 4, -1) * math.pi / 2  # no joint turned, and then each
        )
        turned = second.regressors[..., [_COUPLING]], first.regressors[..., [_WEIGHT1, _WEIGHT2]]
        rows = np.dstack([plain.regressors, *turned])
        pairs = []
        for joint in range(2):
            own, torques = rows[:, joint], plain.torques[:, joint]
            pairs.append((own, own - torques @ np.linalg.lstsq(torques, own, rcond=1e-6)[0]))
        return pairs

    def misfits(self, zero: Sequence[float]) -> tuple[float, float]:
        first, second = self.convention.speeds(np.array(zero, float))
        mix = np.eye(len(TERMS) + 3, len(TERMS))
        for k, angle in enumerate((second, first, first + second)):
            mix[_COUPLING + k, _COUPLING + k] = math.cos(angle)
            mix[len(TERMS) + k, _COUPLING + k] = math.sin(angle)
        left = [rows @ mix for rows in self._left]
        terms = free_fit(np.vstack([left[0], _ELBOW_WEIGHT * left[1]]))[0]
        weights = mix[:, _WEIGHT1 : _WEIGHT2 + 1] @ terms[_WEIGHT1 : _WEIGHT2 + 1]
        unexplained = np.array([np.linalg.norm(rows @ terms) for rows in left]) + 1e-12
        gravity = np.array([np.linalg.norm(rows @ weights) for rows in self._whole]) + 1e-12
        shoulder, elbow = np.minimum(unexplained / gravity, 1)
        return float(shoulder), float(elbow)

    def misfit(self, zero: Sequence[float]) -> float:
        return math.hypot(*self.misfits(zero))

    def found(self, zero: Sequence[float]) -> Found:
        return Found(replace(self.convention, zero=(zero[0], zero[1])), self.misfits(zero))


def find_convention(tracks: Sequence[Track], stated: Stated) -> tuple[Found, list[str]]:
    """Return the convention of raw readings, and the fields of `Stated` that they leave open."""
    readings = np.vstack([track.angles for track in tracks])
    middle = np.angle(np.exp(1j * readings).mean(axis=0))
    candidates: list[Found] = []
    for convention in _directions(stated):
        equations = _Equations(tracks, convention)
        zeros = [stated.zero] if stated.zero is not None else _best_zeros(equations, middle)
        candidates += map(equations.found, zeros)
    oddities = [len(_differences(x.convention, Convention())) for x in candidates]
    best = candidates[np.argmin([x.misfit for x in candidates] * _CLEARLY ** np.array(oddities))]
    rivals = [x for x in candidates if x.misfit < _CLEARLY * best.misfit]
    doubts = {field for x in rivals for field in _differences(x.convention, best.convention)}
    return best, [field for field in Stated._fields if field in doubts]


def _directions(stated: Stated) -> Iterator[Convention]:
    """The first angle's direction is ours by definition, as a mirror image moves alike."""
    for direction, second_angle in product(DIRECTIONS, SECOND_ANGLES):
        if stated.direction in (None, direction) and stated.second_angle in (None, second_angle):
            signs = (1.0, DIRECTIONS[direction])
            yield Convention(direction=signs, second_angle=second_angle, torque_direction=signs)


def _best_zeros(equations: _Equations, middle: Array) -> list[Sequence[float]]:
    """The best zeros near ours, near the middle of the motion, and anywhere."""
    starts: list[Any] = [(0.0, 0.0), middle, min(product(_GRID, _GRID), key=equations.misfit)]
    zeros = []
    for start in starts:
        simplex = np.array(start) + np.array([[0, 0], [0.05, 0], [0, 0.05]])
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": np.inf, "maxfev": 150}
        best = minimize(equations.misfit, start, method="Nelder-Mead", options=options)
        quarters = np.round(best.x / (math.pi / 2)) * (math.pi / 2)
        for zero in product(*zip(quarters, best.x, strict=True)):  # the roundest come first
            if equations.misfit(zero) <= _NOTICEABLY * best.fun:
                zeros.append((-wrap(-np.array(zero))).round(5).tolist())
                break
    return zeros


def _differences(first: Convention, second: Convention) -> list[str]:
    """The fields of `Stated` in which two conventions differ, with "zero" once for each angle."""
    fields = ["direction"] if first.direction != second.direction else []
    if first.second_angle != second.second_angle:
        fields.append("second_angle")
    apart = np.abs(wrap(np.subtract(first.zero, second.zero))) > _SAME_ZERO
    return fields + ["zero"] * int(apart.sum())


def in_words(convention: Convention) -> str:
    """Describe a convention in a few sentences."""
    link = ("its link hanging", "its link horizontal", "its link upright")
    elbow = ("the elbow straight", "the elbow at a right angle", "the elbow folded")
    (zero1, zero2), signs = convention.zero, convention.direction
    is_absolute = convention.second_angle == "absolute"
    text = (
        f"The first angle is zero with {_position(zero1, link)}. The second is "
        f"{'absolute' if is_absolute else 'relative to the first link'}, counts "
        f"{'the same way as' if signs[0] == signs[1] else 'the opposite way to'} the first, and is "
        f"zero with {_position(zero2, link if is_absolute else elbow)}."
    )
    for joint in np.flatnonzero(np.not_equal(signs, convention.torque_direction)):
        text += f" The {('first', 'second')[joint]} torque acts against its angle."
    return text


def _position(zero: float, names: Sequence[str]) -> str:
    quarters = round(wrap(zero) / (math.pi / 2))
    off = wrap(zero) - quarters * math.pi / 2
    return names[abs(quarters)] + (f", offset by {1000 * off:.0f} mrad" if abs(off) >= 5e-4 else "")


def longest_delay(tracks: Sequence[Track]) -> float:
    return min(_LONGEST_DELAY, max(track.clock[-1] for track in tracks) / 10)


def is_noise(track: Track) -> bool:
    """Whether a track's motion needs no torques, and no pendulum needs these for that motion.

    The first alone would also hold for a small, steady swing, in which real torques can pass for
    other terms.
    """
    delays = np.arange(0, longest_delay([track]) + 1e-9, _DELAY_STEP)
    equations = equations_of(track, CUTOFF / track.scale, delays)
    regressors = equations.regressors.reshape(-1, len(TERMS))
    without = free_fit(r_factor(regressors))[1]
    best = np.inf
    for torques in np.moveaxis(equations.torques, -1, 0):
        # A column for each joint and sign, so that the gains are free.
        by_joint = (torques[:, :, None] * np.eye(2)).reshape(-1, 2)
        rows = r_factor(np.hstack([regressors, by_joint, -by_joint]))
        best = min(best, free_fit(rows)[1])
    unexplained = rough_fit(equations)[1].min()
    return bool(without < _EFFECT * best and unexplained > _UNEXPLAINED)


def signs_and_delay(tracks: Sequence[Track]) -> tuple[Array, float]:
    """Return the signs that the torques need, and roughly their delay in s."""
    delays = np.arange(0, longest_delay(tracks) + 1e-9, _DELAY_STEP)
    equations = stacked([equations_of(x, CUTOFF / x.scale, delays) for x in tracks])
    choices = []
    for signs in map(np.array, product((1.0, -1.0), repeat=2)):
        misfits = rough_fit(equations._replace(torques=signs[:, None] * equations.torques))[1]
        misfits *= _CLEARLY ** ((delays > _USUAL_DELAY) + np.sum(signs < 0))
        choices.append((misfits.min(), signs, float(delays[misfits.argmin()])))
    return min(choices, key=lambda choice: choice[0])[1:]
