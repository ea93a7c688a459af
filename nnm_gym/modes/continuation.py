"""Follow a family of brake orbits from its linear mode up to E_max, and tabulate it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nnm_gym.modes.chart import STENCIL, along_family, has_phase, lagrange_weights, with_ghosts
from nnm_gym.modes.eigenmanifold import MODES, Eigenmanifold
from nnm_gym.modes.shooting import LEVEL, SEGMENTS, STEPS, Shooting, amplitude, sample
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import Stored
from nnm_gym.support.checks import Array, Unsupported, one_of
from nnm_gym.support.progress import Report, silent

LOWEST_LEVEL = -20.0  # 2e-9 of E_max: below it the orbits are the linear mode's, to 1e-8
HIGHEST_LEVEL = 18.0  # a relative 1.5e-8 below E_max: 2e-7 J for the paper's pendulum
# A relative 3e-4 below E_max: enough for motors with about 4% of the peak gravity torque.
_USEFUL_LEVEL = 8.0

_LONGEST_ARC, _SHORTEST_ARC = 0.5, 1e-4  # bounds on the continuation's step length
_MAX_BEND = 0.1  # rad between successive tangents; a longer step could land on another branch
_MAX_ORBITS = 1500
_TOLERANCE = 2e-7  # on interpolation between rows, relative to each quantity's range on the orbit
_TIME_TOLERANCE = 1e-5  # the same, for interpolation between columns
_WORST_TIME_ERROR = 1e-3  # an orbit with a larger error even at the finest sampling is rejected
_SAMPLES = (12, 24, 48, 96)  # columns per segment; the fewest that meet the tolerance are used


class UnusableMode(Unsupported):
    """Raised for a mode whose orbits cannot be followed to upright with steadily rising energy.

    It is a `ValueError`. The message gives the cause and the energy at which it occurs.
    """


class _Fold(UnusableMode):
    pass


class Survey(NamedTuple):
    """What `survey` returns."""

    reaches_top: bool
    fold_energy: float | None
    monotonic_phase: bool


class _Row(NamedTuple):
    orbit: Array
    quarter: Array  # scaled states, at twice the finest spacing that is ever kept


def compute(mode: int, pendulum: Pendulum, progress: Report = silent) -> Eigenmanifold:
    """Compute a mode's eigenmanifold, ignoring friction. `progress` gets the fraction done."""
    shooting = Shooting(pendulum)
    rows: list[_Row] = []
    early_end = None
    try:
        for orbit in _trace(shooting, mode):
            rows.append(_tabulate(shooting, mode, orbit))
            progress((orbit[LEVEL] - LOWEST_LEVEL) / (HIGHEST_LEVEL - LOWEST_LEVEL) / 2)
    except UnusableMode as failure:
        # If the continuation fails just below E_max, the table still serves all but the weakest
        # motors. The last row is dropped, since the family is least smooth near the failure.
        rows, early_end = rows[:-1], str(failure)
        if not rows or rows[-1].orbit[LEVEL] < _USEFUL_LEVEL:
            raise
    rows, energy_error = _refine(shooting, mode, rows, lambda done: progress((1 + done) / 2))
    for samples in _SAMPLES:
        if (time_error := max(_time_error(row, samples) for row in rows)) < _TIME_TOLERANCE:
            break

    orbits = np.array([row.orbit for row in rows])
    arrays = {
        "levels": orbits[:, LEVEL].copy(),
        "nodes": np.array([shooting.unpack(orbit)[0] for orbit in orbits]),
        "periods": 4 * np.exp(orbits[:, -2]),
        "stability": np.array([shooting.stability_index(orbit) for orbit in orbits]),
    }
    settings = {
        "mode": mode,
        "samples_per_segment": samples,
        "steps_per_segment": STEPS,
        "early_end": early_end,
        "interpolation_error": max(energy_error, time_error),
    }
    progress(1.0)
    return Eigenmanifold(Stored(shooting.pendulum, settings, arrays))


def survey(mode: int, pendulum: PendulumLike = None) -> Survey:
    """Check whether a mode leads to upright, without building its table.

    This is quicker than `load`, and it reports an unusable mode instead of raising.

    Args:
        mode: 1 for the slow mode, or 2 for the fast one.
        pendulum: A `Pendulum`, a dict of its fields, or the path of a parameter file. The default
            is the paper's pendulum. Its friction is ignored.

    Returns:
        A named tuple. `reaches_top` is whether the energy rises steadily to within a relative 2e-8
            of E_max. `fold_energy` is the energy in J at which the family folds back, or None.
            `monotonic_phase` is whether atan2(q̇1, q1) is a valid phase on all orbits up to a
            relative 3e-4 below E_max.
    """
    one_of("mode", mode, MODES)
    shooting, level, monotonic = Shooting(as_pendulum(pendulum)), LOWEST_LEVEL, True
    try:
        for orbit in _trace(shooting, mode):
            level = orbit[LEVEL]
            monotonic &= level > _USEFUL_LEVEL or has_phase(_quarter(shooting, orbit))
    except UnusableMode as failure:
        energy = float(shooting.pendulum.max_energy * amplitude(level) ** 2)
        return Survey(False, energy if isinstance(failure, _Fold) else None, bool(monotonic))
    return Survey(True, None, bool(monotonic))


def _trace(shooting: Shooting, mode: int) -> Iterator[Array]:
    """Yield orbits of rising level by pseudo-arclength continuation, which can detect a fold."""
    guess = shooting.linear_guess(mode, LOWEST_LEVEL)
    # In the arc length, the level has weight 1, and each state is relative to its initial range.
    ranges = np.abs(guess[:-2].reshape(-1, 4)).max(axis=0).reshape(2, 2).max(axis=1)
    metric = np.append(np.tile(np.repeat(ranges, 2), SEGMENTS) ** -2 / SEGMENTS, [1, 1])
    tangent = np.eye(len(guess))[LEVEL]
    orbit = shooting.correct(guess, tangent)
    if orbit is None:
        raise _unusable_mode(shooting, mode, guess, "has no orbit near its linear mode")
    yield orbit

    arc = _LONGEST_ARC
    while orbit[LEVEL] < HIGHEST_LEVEL:
        if arc < _SHORTEST_ARC:
            raise _unusable_mode(shooting, mode, orbit, "cannot be continued")
        ahead = shooting.correct(orbit + arc * tangent, metric * tangent)
        if ahead is None:
            arc /= 2
            continue
        system = np.vstack([shooting.linearise(ahead)[1], metric * tangent])
        onward = np.linalg.solve(system, np.eye(len(guess))[-1])
        onward /= np.sqrt(metric @ onward**2)
        bend = np.arccos(min(metric @ (onward * tangent), 1))
        if bend > _MAX_BEND:
            arc /= 2
            continue
        if onward[LEVEL] <= 0 or ahead[LEVEL] <= orbit[LEVEL]:
            raise _Fold(_unusable_mode(shooting, mode, ahead, "folds back in energy"))
        orbit, tangent = ahead, onward
        arc = min(arc * (1.3 if bend < _MAX_BEND / 2 else 1), _LONGEST_ARC)
        yield orbit


def _quarter(shooting: Shooting, orbit: Array) -> Array:
    return sample(shooting.pendulum.coefficients, *shooting.unpack(orbit), 2 * _SAMPLES[-1])


def _tabulate(shooting: Shooting, mode: int, orbit: Array) -> _Row:
    row = _Row(orbit, _quarter(shooting, orbit) / amplitude(orbit[LEVEL]))
    if _time_error(row, _SAMPLES[-1]) > _WORST_TIME_ERROR:
        raise _unusable_mode(shooting, mode, orbit, "moves too fast to be tabulated")
    return row


def _refine(
    shooting: Shooting, mode: int, rows: list[_Row], progress: Report
) -> tuple[list[_Row], float]:
    """Add rows until, midway between all rows, interpolation matches an orbit found by shooting."""
    middles: dict[float, _Row] = {}
    for sweep in range(_MAX_ORBITS):
        levels = np.array([row.orbit[LEVEL] for row in rows])
        orbits, quarters = (np.array(column) for column in zip(*rows, strict=True))
        errors = {}
        for gap, (low, high) in enumerate(pairwise(levels)):
            level = (low + high) / 2
            guess = np.append(along_family(levels, orbits, level)[:LEVEL], level)
            if level not in middles:
                orbit = shooting.correct(guess, np.eye(len(guess))[LEVEL])
                if orbit is None or len(middles) > _MAX_ORBITS:
                    raise _unusable_mode(shooting, mode, guess, "changes too fast to be tabulated")
                middles[level] = _tabulate(shooting, mode, orbit)
            true = middles[level]
            errors[level] = max(
                _relative_error(along_family(levels, quarters, level), true.quarter),
                abs(guess[-2] - true.orbit[-2]),
            )
            progress(1 - (1 - gap / len(levels) / 2) / 2**sweep)
        missed = [middles[level] for level, error in errors.items() if error > _TOLERANCE]
        if not missed:
            break
        rows = sorted(rows + missed, key=lambda row: row.orbit[LEVEL])
    return rows, float(max(errors.values()))


def _time_error(row: _Row, samples: int) -> float:
    """Return the interpolation error midway between columns, with `samples` columns per segment."""
    stride = 2 * _SAMPLES[-1] // samples
    (columns,) = with_ghosts(row.quarter[None, ::stride])
    weights = lagrange_weights(np.arange(float(STENCIL)), 0, (STENCIL - 1) / 2)
    midway = np.lib.stride_tricks.sliding_window_view(columns, STENCIL, axis=0) @ weights
    return _relative_error(midway, row.quarter[stride // 2 :: stride])


def _relative_error(states: Array, true: Array) -> float:
    """The worst error of the angles or the speeds, each relative to its largest true value."""
    errors, sizes = (np.abs(x).reshape(-1, 2, 2).max(axis=(0, 2)) for x in (states - true, true))
    return float((errors / sizes).max())


def _unusable_mode(shooting: Shooting, mode: int, orbit: Array, fault: str) -> UnusableMode:
    share = amplitude(orbit[LEVEL]) ** 2
    energy = share * shooting.pendulum.max_energy
    where = f"{share:.1%} of E_max" if share < 0.999 else f"a relative {1 - share:.0e} below E_max"
    return UnusableMode(f"mode {mode} of this pendulum {fault} at {energy:.4g} J ({where})")
