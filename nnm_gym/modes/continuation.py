"""Follow a family of brake orbits from its linear mode as far as it goes, and tabulate it."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nnm_gym.modes.chart import STENCIL, along_family, lagrange_weights, level_of, with_ghosts
from nnm_gym.modes.shooting import LEVEL, Shooting, Solution, amplitude, sample
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.progress import Report

FOLDS = "folds back in energy"
ARRIVES = "ends at an unstable equilibrium"
USEFUL_LEVEL = 8.0  # a relative 3e-4 below E_max: enough for 4% of the peak gravity torque

_LONGEST_ARC, _SHORTEST_ARC = 0.5, 1e-4  # bounds on the continuation's step length
_MAX_BEND = 0.1  # rad between successive tangents; a longer step could land on another branch
_MAX_ORBITS = 2500
# A mode with springs may go on for ever. It is then left after so many orbits, or rad or m.
_PATIENCE, _REACH = 200, 15
_LINEAR = 1e-7  # the most by which the lowest orbit's period differs from the linear one, relative
_TIME_TOLERANCE = 1e-5  # on interpolation between columns, relative to each quantity's range
_WORST_TIME_ERROR = 1e-3  # an orbit with a larger error even at the finest sampling is rejected
_COLUMNS = (192, 384, 768, 1536)  # time steps in an arc; the fewest that are enough are used
# The highest level under an unstable equilibrium, by whether the system is symmetric. The error of
# the energy, by rounding or from one turning point to the other, decides how near an orbit can get.
_SUMMIT_LEVELS = {True: 16.0, False: 11.0}
_SUMMIT_NOISE = 3e-7  # relative, the error that this leaves in a model's highest orbit


class UnusableMode(Unsupported):
    """Raised for a mode whose orbits cannot be followed as far as they are needed.

    It is a `ValueError`. The message gives the cause and the energy at which it occurs.
    """


class End(Exception):
    """The family cannot be followed beyond this energy."""

    def __init__(self, fault: str, energy: float, is_blocked: bool = False) -> None:
        self.fault, self.energy, self.is_blocked = fault, energy, is_blocked


class Row(NamedTuple):
    orbit: Array
    arc: Array  # scaled as the orbit's nodes are, at twice the finest spacing that is ever kept
    blocks: Array


class Family(NamedTuple):
    shooting: Shooting
    rows: list[Row]
    columns: int  # the time steps in an arc that interpolation needs
    error: float  # of the interpolation
    end: End | None  # unless it reached the level that was asked for


def follow(
    shooting: Shooting, lowest: float, top: float, progress: Report, is_bounded: bool = True
) -> Family:
    """Tabulate the orbits from the level `lowest` to `top`, or to just below where they end.

    A model's ceiling moves to that end. The levels then crowd the rows towards it, so that the
    table stays smooth at a fold and at an equilibrium. Unless `is_bounded`, it gives up sooner.
    """
    rows, end = [tabulate(shooting, first_orbit(shooting, lowest))], None
    wanted, margin = shooting.ceiling * amplitude(top) ** 2, USEFUL_LEVEL
    while True:
        try:
            for row in trace(shooting, rows[-1].orbit, top, tabulate):
                rows.append(row)
                progress(len(rows) / (len(rows) + 50) / 2)
                _require_no_summit(shooting, row)
                is_wide = np.abs(np.hsplit(shooting.unpack(row.orbit)[0], 2)[0]).max() > _REACH
                if not (is_bounded or end) and (is_wide or len(rows) > _PATIENCE):
                    end = End(
                        "goes on, but is left for lack of a max_energy", shooting.energy(row.orbit)
                    )
                    break
            rows, error = _refine(shooting, rows, lambda done: progress((1 + done) / 2))
            break
        except End as failure:
            end, before = failure, shooting
            if end.fault == ARRIVES:
                shooting = Shooting(before.system, before.mode, end.energy)
                top = min(_SUMMIT_LEVELS[before.system.is_symmetric], level_of(wanted, end.energy))
            elif (level := level_of(end.energy, before.ceiling)) > USEFUL_LEVEL + _LONGEST_ARC:
                top = level - _LONGEST_ARC
            elif not before.system.has_ceiling and margin >= 0:
                shooting = Shooting(before.system, before.mode, end.energy)
                top, margin = margin, margin - 2  # each further failure keeps more distance
            else:
                raise
            if not (rows := _relevelled(rows, before, shooting.ceiling, top)):
                raise
    for columns in _COLUMNS:
        if (time_error := max(_time_error(shooting, x, columns) for x in rows)) < _TIME_TOLERANCE:
            break
    progress(1.0)
    return Family(shooting, rows, columns, max(error, time_error), end)


def first_orbit(shooting: Shooting, level: float) -> Solution:
    """An orbit at this level or lower, below which the linear mode is as good."""
    for lower in (0, 4, 8):
        guess = shooting.linear_guess(level - lower)
        found = shooting.correct(guess, _along_level(guess))
        if found and abs(found.orbit[-2] - guess[-2]) < _LINEAR:
            return found
    raise End("has no orbit near its linear mode, as at a resonance,", shooting.energy(guess))


def trace(
    shooting: Shooting, orbit: Array, top: float, accept: Callable[[Shooting, Solution], Row]
) -> Iterator[Row]:
    """Yield the rows above `orbit` up to the level `top`, by pseudo-arclength continuation.

    A step that fails is halved, which finds a fold, or the first orbit that `accept` refuses.
    """
    metric = np.append(np.full(len(orbit) - 2, 1 / shooting.system.segments), [1, 1])
    if not (found := shooting.correct(orbit, _along_level(orbit))):
        raise End("cannot be continued", shooting.energy(orbit))
    tangent, arc = found.tangent / np.sqrt(metric @ found.tangent**2), _LONGEST_ARC
    curvature = 0 * tangent
    for _ in range(_MAX_ORBITS):
        remaining = (top - orbit[LEVEL]) / tangent[LEVEL]
        is_last = remaining < 1.3 * arc  # so that the last two rows do not lie very close
        guess, normal = orbit + arc * tangent + arc**2 / 2 * curvature, metric * tangent
        if is_last:
            guess, normal = orbit + remaining * tangent, _along_level(orbit)
        try:
            found = shooting.correct(guess, normal)
            if not found:
                raise End("cannot be continued", shooting.energy(orbit))
            ahead, onward = found.orbit, found.tangent / np.sqrt(metric @ found.tangent**2)
            if (bend := np.arccos(np.clip(metric @ (onward * tangent), -1, 1))) > _MAX_BEND:
                raise End("cannot be continued", shooting.energy(orbit))
            if onward[LEVEL] <= 0 or ahead[LEVEL] <= orbit[LEVEL]:
                raise End(FOLDS, shooting.energy(orbit))
            row = accept(shooting, found)
        except End:
            if (arc := min(arc, remaining) / 2) < _SHORTEST_ARC:
                raise
            continue
        yield row
        if is_last:
            return
        orbit, tangent, curvature = ahead, onward, (onward - tangent) / arc
        arc = min(arc * (1.3 if bend < _MAX_BEND / 2 else 1), _LONGEST_ARC)
    raise End("changes too fast to be tabulated", shooting.energy(orbit))


def sampled(shooting: Shooting, found: Solution) -> Row:
    system, orbit = shooting.system, found.orbit
    states = sample(system, *shooting.unpack(orbit), 2 * _COLUMNS[-1] // system.segments)
    return Row(orbit, states / shooting.ranges / amplitude(orbit[LEVEL]), found.blocks)


def tabulate(shooting: Shooting, found: Solution) -> Row:
    row, orbit = sampled(shooting, found), found.orbit
    if not _time_error(shooting, row, _COLUMNS[-1]) < _WORST_TIME_ERROR:
        raise End("moves too fast to be tabulated", shooting.energy(orbit))
    if obstacle := shooting.system.obstacle(row.arc * shooting.ranges * amplitude(orbit[LEVEL])):
        raise End(obstacle, shooting.energy(orbit), is_blocked=True)
    return row


def _relevelled(rows: list[Row], before: Shooting, ceiling: float, top: float) -> list[Row]:
    """The rows under a new ceiling, until they get near `top` or too far apart in its levels."""
    kept: list[Row] = []
    for row in rows:
        level = level_of(before.energy(row.orbit), ceiling)
        if level > top - _LONGEST_ARC or (
            kept and level - kept[-1].orbit[LEVEL] > 2 * _LONGEST_ARC
        ):
            break
        kept.append(row._replace(orbit=np.append(row.orbit[:LEVEL], level)))
    return kept


def _along_level(orbit: Array) -> Array:
    return np.append(np.zeros(len(orbit) - 1), 1)


def _require_no_summit(shooting: Shooting, row: Row) -> None:
    """Raise if a turning point is about to reach an equilibrium that lies under the ceiling."""
    ends = row.arc[[0] if shooting.system.is_symmetric else [0, -1]]
    for q in np.hsplit(ends * shooting.ranges * amplitude(row.orbit[LEVEL]), 2)[0]:
        summit = shooting.system.summit(q)
        if summit and shooting.energy(row.orbit) < summit < (1 - 1e-9) * shooting.ceiling:
            raise End(ARRIVES, summit)


def _refine(shooting: Shooting, rows: list[Row], progress: Report) -> tuple[list[Row], float]:
    """Add rows until, midway between all rows, interpolation matches an orbit found by shooting."""
    middles: dict[float, Row] = {}
    for sweep in range(_MAX_ORBITS):
        levels = np.array([row.orbit[LEVEL] for row in rows])
        orbits, arcs, blocks = (np.array(column) for column in zip(*rows, strict=True))
        errors = {}
        for gap, (low, high) in enumerate(pairwise(levels)):
            level = (low + high) / 2
            guess = np.append(along_family(levels, orbits, level)[:LEVEL], level)
            if level not in middles:
                estimate = along_family(levels, blocks, level)
                found = shooting.correct(guess, _along_level(guess), estimate)
                if not found or len(middles) > _MAX_ORBITS or high - low < _SHORTEST_ARC / 100:
                    raise End("changes too fast to be tabulated", shooting.energy(guess))
                middles[level] = tabulate(shooting, found)
            true = middles[level]
            errors[level] = max(
                _relative_error(along_family(levels, arcs, level), true.arc),
                abs(guess[-2] - true.orbit[-2]),
            )
            progress(1 - (1 - gap / len(levels) / 2) / 2**sweep)
        missed = [middles[x] for x, error in errors.items() if error > _tolerance(shooting, x)]
        if not missed:
            break
        rows = sorted(rows + missed, key=lambda row: row.orbit[LEVEL])
    return rows, float(max(errors.values()))


def _tolerance(shooting: Shooting, level: float) -> float:
    system = shooting.system
    noise = _SUMMIT_NOISE * np.exp(level - _SUMMIT_LEVELS[system.is_symmetric])
    return system.tolerance if system.has_ceiling else max(system.tolerance, noise)


def _time_error(shooting: Shooting, row: Row, columns: int) -> float:
    """Return the interpolation error midway between columns, with `columns` steps in the arc."""
    stride = 2 * _COLUMNS[-1] // columns
    (padded,) = with_ghosts(row.arc[None, ::stride], shooting.system.is_symmetric)
    weights = lagrange_weights(np.arange(float(STENCIL)), 0, (STENCIL - 1) / 2)
    midway = np.lib.stride_tricks.sliding_window_view(padded, STENCIL, axis=0) @ weights
    return _relative_error(midway, row.arc[stride // 2 :: stride])


def _relative_error(states: Array, true: Array) -> float:
    """The worst error of the positions or the speeds, each relative to its largest true value."""
    both = states - true, true
    errors, sizes = (np.abs(x).max(axis=0).reshape(2, -1).max(axis=1) for x in both)
    return float((errors / sizes).max())
