"""Fit a pendulum by several methods, and keep the one that best predicts held-out data."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnm_gym.estimation.regression import Equations, Track, equations_of
from nnm_gym.estimation.terms import LINK_TERMS, TERMS, pendulum_of, terms_of
from nnm_gym.identification.conventions import CUTOFF, DIRECTIONS, Stated, longest_delay
from nnm_gym.identification.preparation import Prepared, Source, no_pendulum, prepare, source_of
from nnm_gym.identification.reading import read_runs
from nnm_gym.identification.recording import Recording
from nnm_gym.identification.result import HORIZON, POOR, Fit, Prediction, Term, rms
from nnm_gym.identification.sensors import estimate_rig
from nnm_gym.identification.shooting import Shooting, Windows, chunks, windows_of
from nnm_gym.identification.space import DELAY, UPPER_LENGTH, Space, regress, rough_terms, stacked
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.rig import SECOND_ANGLES, RealRig, RigLike, as_real_rig
from nnm_gym.support.checks import Array, InputError, brief, numbers, one_of, positive
from nnm_gym.support.files import PathLike

Recordings: TypeAlias = Recording | PathLike | Iterable[Recording | PathLike]

# These times and frequencies are for a slow period of _USUAL_PERIOD, and are scaled for others.
_USUAL_PERIOD = 1.4  # s
_CUTOFFS = (2, 4, 8)  # Hz, of the low-pass filters for least squares
_OVERLAP = 3  # how many prediction windows cover each moment of a recording
# Prediction horizons in s. Longer ones give more weight to slow errors, as in gravity and friction.
_HORIZONS = 0.25, 0.5, 1.0
# Multiple shooting is the most accurate method when the model's form is right, but noise in the
# initial states hides that in the held-out errors. So its error is multiplied by this factor when
# the methods are compared.
_SHOOTING, _SHOOTING_FACTOR = "multiple shooting", 0.9
_DELAYS_AROUND = 0.004 * np.arange(-7, 8)  # s from the rough delay, which least squares tries
_NO_FIT = 0.7  # a model that misses this fraction of the motion explains nothing
# A pendulum's first link is at least this fraction of the length of a simple one with its period.
_SHORTEST_LINK = 0.03
# A recording shows another pendulum if a fit to it alone divides its error by the first number, and
# changes a link's term, or the gravity torque, by the second. Real joints' friction alone divides
# the error by up to 2.5, and changes the gravity torque by 6% where it divides it by 1.5.
_FAR_BETTER, _OTHER_LINKS = 3.0, 0.02
_BETTER, _OTHER_WEIGHT = 1.5, 0.12
# A given length is contradicted if another, this fraction off, divides the error by `_BETTER`.
_OTHER_LENGTH = 0.05
_FOLDS = 4
# Every fit must keep this fraction of the motors' work, as only driven motion fixes the scale of
# the terms.
_MIN_WORK_KEPT = 0.1
# Recordings are cut into quarters by a blend of time and the motors' work. This is time's weight.
_TIME_WEIGHT = 0.2


def fit(
    recordings: Recordings,
    *,
    lengths: Sequence[float] | None = None,
    gravity: float = 9.81,
    gravity_torque: float | None = None,
    zero: Sequence[float] | None = None,
    direction: str | None = None,
    second_angle: str | None = None,
) -> Fit:
    """Identify a pendulum and its rig from recordings, without an initial guess.

    Several methods are tried, and the one that best predicts held-out data is kept.

    Args:
        recordings: One or more recordings, each a `Recording` or the path of a CSV file. Their
            sampling rates may differ, and they may be driven or swing freely.
        lengths: The lengths of the two links in m, if they are known. The first constrains the fit.
            The second only affects rendering.
        gravity: The gravitational acceleration, in m/s².
        gravity_torque: The shoulder's torque in N·m that holds the straight pendulum level. Free
            swings need it, as they fix only the ratios of the terms.
        zero: What the two angles read when the pendulum hangs, in rad. This and the next two
            are found from the data by default.
        direction: Whether the second angle counts the "same" way as the first, or the "opposite".
        second_angle: Whether the second angle is "relative" to the first link, or "absolute".

    Returns:
        The fitted pendulum and rig, with standard errors and held-out prediction errors.
    """
    gravity = positive("gravity", gravity)
    if lengths is not None:
        lengths = [positive("a length", x) for x in numbers("lengths", lengths, (2,))]
    if gravity_torque is not None:
        gravity_torque = positive("gravity_torque", gravity_torque)
    zeros = None if zero is None else numbers("zero", zero, (2,)).tolist()
    one_of("direction", direction, (*DIRECTIONS, None))
    one_of("second_angle", second_angle, (*SECOND_ANGLES, None))
    data = prepare(_as_recordings(recordings), Stated(zeros, direction, second_angle))
    is_free = not any(source.is_driven for source in data.sources)
    size = (gravity_torque or 1.0) if is_free else None
    delays = np.zeros(1) if is_free else max(data.delay, -_DELAYS_AROUND[0]) + _DELAYS_AROUND
    scale, space = _scale_and_space(data, delays, gravity, lengths[0] if lengths else None, size)
    tracks = [source.track(scale) for source in data.sources]
    names = [source.recording.name for source in data.sources]

    trials = _Trials(names, tracks, space, delays)
    *fold_fits, unknowns = trials.fits[trials.best]
    shooting = Shooting([windows_of(track, HORIZON * scale) for track in tracks], space, free=True)
    refined = shooting.solve(unknowns)
    rig = estimate_rig(data, tracks, shooting, space.terms(refined), refined[DELAY])
    rig = replace(rig, delay=round(float(unknowns[DELAY]), 3))  # the chosen method's delay
    values = space.terms(unknowns)
    standard_errors = _standard_errors(space, shooting, refined, fold_fits)
    terms = {
        name: Term(float(value), np.inf if name in data.unexcited else float(error), *TERMS[name])
        for name, value, error in zip(TERMS, values, standard_errors, strict=True)
    }
    try:
        pendulum = pendulum_of(values, gravity, lengths)
    except (ArithmeticError, InputError):
        raise no_pendulum(data.sources, "no two rigid links have the terms that fit it") from None
    predictions = trials.predictions[trials.best]
    parts = [each.windows for each in predictions]
    odd = [x.name for x in predictions if names[1:] and _disagrees(x.windows, space, unknowns)]
    found = Fit(
        pendulum,
        RealRig(**vars(rig), convention=data.convention),
        terms,
        trials.best,
        trials.errors,
        predictions,
        knows_lengths=lengths is not None,
        horizon=HORIZON * scale,
        is_driven=not is_free,
        gravity_torque=gravity_torque,
        findings=tuple(dict.fromkeys(data.remarks)),
        torque_effect=_torque_effect(parts, values),
        disagreeing=tuple(odd),
        other_length=_other_length(parts, space, unknowns),
    )
    if not data.unexcited:
        _require_a_pendulum(found, data.sources)
    return found


def _scale_and_space(
    data: Prepared, delays: Array, gravity: float, length: float | None, size: float | None
) -> tuple[float, Space]:
    """Fit roughly, to learn the pendulum's slow period and the sizes of its terms."""
    tracks = [source.track(data.scale) for source in data.sources]
    equations = [equations_of(x, CUTOFF / data.scale, delays) for x in tracks]
    terms = rough_terms(stacked(equations), size)[0]
    longest = 1e-9 if size else max(longest_delay(tracks), delays[-1])
    space = Space(gravity, Space.sizes_for(terms, gravity), length, longest, size)
    inertia1, inertia2, coupling, weight1, weight2 = space.terms(space.nearest(terms, 0))[:5]
    # The slow mode swings much like the straight pendulum.
    period = 2 * np.pi * np.sqrt((inertia1 + inertia2 + 2 * coupling) / (weight1 + weight2))
    scale = 2 ** (np.round(2 * np.log2(period / _USUAL_PERIOD)) / 2)
    # A window needs some samples, and a recording needs some windows.
    least = 5 * max(track.step for track in tracks) / HORIZON
    most = max(min(track.clock[-1] for track in tracks) / 8 / HORIZON, 1)
    return float(f"{HORIZON * min(max(scale, min(least, 1), 0.1), most):.2g}") / HORIZON, space


def _is_held_out(span: Array, times: Array) -> NDArray[np.bool_]:
    """Whether any part of each row of `times`, a moment or a span, lies in the held-out `span`."""
    return (span[0] <= times[:, -1]) & (times[:, 0] < span[1])


def _folds_of(tracks: Sequence[Track]) -> list[Array]:
    """Return, for each fold, the start and end time of each track's held-out part, (tracks, 2).

    A fold holds out whole recordings if there are at least three, unless one fold would then hold
    nearly all of the motors' work. Otherwise it holds out a quarter of each recording.
    """
    works = list(map(_work, tracks))
    totals, places = np.array([each[-1] for each in works]), np.arange(len(tracks)) % _FOLDS
    if len(tracks) > 2 and np.bincount(places, totals).max() < (1 - _MIN_WORK_KEPT) * totals.sum():
        wholes = np.array([[0, track.clock[-1] + 1] for track in tracks])
        return [wholes * (places == k)[:, None] for k in np.unique(places)]
    edges = []
    for track, work in zip(tracks, works, strict=True):
        time = np.linspace(0, 1, len(work))
        if not track.is_driven:  # a free swing may come to rest long before its end
            work = np.cumsum(np.abs(track.states[:, 2:]).sum(axis=1))
            work -= work[0]
        progress = _TIME_WEIGHT * time + (1 - _TIME_WEIGHT) * work / (work[-1] or 1)
        shares = np.interp(np.linspace(0, progress[-1], _FOLDS + 1), progress, time)
        edges.append(shares * (track.clock[-1] + 1e-6))
    return [np.array(edges)[:, k : k + 2] for k in range(_FOLDS)]


def _work(track: Track) -> Array:
    """∫ Σ |τ·q̇| dt, up to each sample."""
    times = track.step * np.arange(len(track.states), dtype=float)
    impulses = np.diff(track.impulse_at(times), axis=0)
    return np.append(0, np.cumsum(np.abs(impulses * track.states[1:, 2:]).sum(axis=1)))


class _Trials:
    """Fits by every method, each once for every fold and once on all the data."""

    def __init__(
        self, names: Sequence[str], tracks: Sequence[Track], space: Space, delays: Array
    ) -> None:
        self._names, self._space, scale = names, space, tracks[0].scale
        self._folds = _folds_of(tracks)
        self._tests = [windows_of(track, HORIZON * scale, _OVERLAP) for track in tracks]
        self.fits: dict[str, list[Array]] = {}  # the unknowns of each fold, then of all the data
        self.predictions: dict[str, list[Prediction]] = {}  # of the held-out data
        self.errors: dict[str, float] = {}  # the RMS error of those
        folds = [*self._folds, np.zeros((len(tracks), 2))]  # the last holds nothing out

        for cutoff in np.divide(_CUTOFFS, scale):
            equations = [equations_of(track, cutoff, delays) for track in tracks]
            found: Iterable[Array] = (_regress(equations, delays, space, fold) for fold in folds)
            self._add(f"least squares below {cutoff:.2g} Hz", found)
        starts = self.fits[min(self.errors, key=self.errors.__getitem__)]
        free = [windows_of(track, HORIZON * scale) for track in tracks]
        self._add(_SHOOTING, map(partial(_shoot, free, space, True), folds, starts))
        for horizon in np.multiply(_HORIZONS, scale):  # each starts from the previous one's result
            parts = [windows_of(track, horizon, _OVERLAP) for track in tracks]
            found = map(partial(_shoot, parts, space, False), folds, starts)
            starts = self._add(f"least prediction error after {horizon:.2g} s", found)
        handicapped = self.errors | {_SHOOTING: _SHOOTING_FACTOR * self.errors[_SHOOTING]}
        self.best = min(handicapped, key=handicapped.__getitem__)  # the method to keep

    def _add(self, method: str, found: Iterable[Array]) -> list[Array]:
        """Predict each window with the fit whose held-out data contains the window's midpoint."""
        fits = self.fits[method] = list(found)
        predictions = self.predictions[method] = []
        for k, (name, windows) in enumerate(zip(self._names, self._tests, strict=True)):
            misses = np.empty_like(windows.measured)
            for fold, unknowns in zip(self._folds, fits[:-1], strict=True):
                rows = _is_held_out(fold[k], windows.spans.mean(axis=1, keepdims=True))
                terms = self._space.terms(unknowns)
                misses[rows] = windows.select(rows).misses(terms, unknowns[DELAY])
            predictions.append(Prediction(name, windows, misses))
        self.errors[method] = Prediction.pooled_error(predictions)
        return fits


def _torque_effect(parts: Sequence[Windows], terms: Array) -> float:
    effects = []
    for part in chunks(parts):
        torques = part.torques(0)
        driven, free = (part.residuals(terms, part.starts, x) for x in (torques, 0 * torques))
        effects.append((driven - free)[:, -1])
    return rms(effects)


def _refit(parts: Sequence[Windows], space: Space, start: Array) -> tuple[Array, float, float]:
    """Return the unknowns that predict `parts` best, and the RMS error before and after."""
    best = Shooting(parts, space, free=False).solve(start)
    before, after = (
        rms([part.misses(space.terms(x), x[DELAY])[:, -1] for part in parts]) for x in (start, best)
    )
    return best, before, after


def _other_length(parts: Sequence[Windows], space: Space, unknowns: Array) -> float | None:
    """The first link's length as the motion has it, if that contradicts the given one."""
    if space.upper_length is None:
        return None
    with_length = _refit(parts, space, unknowns)[0]
    without, error, least = _refit(parts, space._replace(upper_length=None), with_length)
    length = float(without[UPPER_LENGTH])
    is_other = abs(length / space.upper_length - 1) > _OTHER_LENGTH
    return length if is_other and error > _BETTER * least else None


def _disagrees(windows: Windows, space: Space, unknowns: Array) -> bool:
    """Whether the fit to all recordings misses this one, or other links predict it far better."""
    terms, turns = space.terms(unknowns), windows.measured[:, -1] - windows.measured[:, 0]
    motion = max(rms([turns]), _torque_effect([windows], terms))
    own, error, least = _refit([windows], space, unknowns)
    ratios = space.terms(own)[:LINK_TERMS] / terms[:LINK_TERMS]
    size = float(np.average(ratios[3:], weights=terms[3:LINK_TERMS]))
    if not windows.track.is_driven:  # a free swing is the same for any size
        ratios, size = ratios / size, 1.0
    has_other_links = error > _FAR_BETTER * least and np.abs(ratios - 1).max() > _OTHER_LINKS
    has_other_weight = error > _BETTER * least and abs(size - 1) > _OTHER_WEIGHT
    return error >= POOR * motion or has_other_links or has_other_weight


def _require_a_pendulum(found: Fit, sources: Sequence[Source]) -> None:
    if not found.relative_error < _NO_FIT:
        raise no_pendulum(sources, f"the best model misses {found.relative_error:.0%} of it")
    c = found.pendulum.coefficients
    # Slow, driven motion shows little of the coupling, and is a pendulum's all the same.
    coupling = c.coupling + (3 * found.terms["coupling"].error if found.is_driven else 0)
    if coupling / c.weight2 < _SHORTEST_LINK * c.inertia1 / c.weight1:
        raise no_pendulum(sources, "its links do not act on each other, or swing too little")


def prediction_error(
    pendulum: PendulumLike, recordings: Recordings, rig: RigLike = None, *, horizon: float = HORIZON
) -> float:
    """Measure how well a pendulum model predicts recordings, open-loop.

    Predictions start at many points along each recording, from the state that is estimated from the
    smoothed angles.

    Args:
        pendulum: The model, in any form that the env's `pendulum` argument accepts.
        recordings: One or more recordings, each a `Recording` or the path of a CSV file.
        rig: The rig, in any form that the env's `rig` argument accepts. Its delay is used, and how
            it counts the angles and torques.
        horizon: How far ahead to predict, in s.

    Returns:
        The RMS error of both angles after that time, in rad.
    """
    horizon = positive("horizon", horizon)
    return Prediction.pooled_error(predictions_of(pendulum, recordings, rig, horizon))


def predictions_of(
    pendulum: PendulumLike, recordings: Recordings, rig: RigLike, horizon: float
) -> list[Prediction]:
    terms, real = terms_of(as_pendulum(pendulum)), as_real_rig(rig)
    predictions = []
    for recording in _as_recordings(recordings):
        if horizon > recording.time[-1] / 2:
            raise InputError(f"{recording.name} is too short for a horizon of {horizon:g} s")
        track = source_of(recording, real.convention).track(horizon / HORIZON)
        windows = windows_of(track, horizon, _OVERLAP)
        predictions.append(Prediction(recording.name, windows, windows.misses(terms, real.delay)))
    return predictions


def _as_recordings(recordings: Any) -> list[Recording]:
    several = isinstance(recordings, Iterable) and not isinstance(recordings, str)
    if not (given := list(recordings) if several else [recordings]):
        raise InputError("there is no recording to fit")
    found = []
    for each in given:
        if not isinstance(each, Recording | str | os.PathLike):
            raise InputError(f"a recording must be a Recording or a file's path, got {brief(each)}")
        found += [each] if isinstance(each, Recording) else read_runs(each)
    return found


def _regress(equations: Sequence[Equations], delays: Array, space: Space, fold: Array) -> Array:
    is_kept = [~_is_held_out(fold[k], each.times[:, None]) for k, each in enumerate(equations)]
    kept = [Equations(*(x[is_kept[k]] for x in each)) for k, each in enumerate(equations)]
    return regress(stacked(kept), delays, space)


def _shoot(parts: Sequence[Windows], space: Space, free: bool, fold: Array, start: Array) -> Array:
    kept = [each.select(~_is_held_out(fold[k], each.spans)) for k, each in enumerate(parts)]
    has_windows = any(len(each.firsts) for each in kept)
    return Shooting(kept, space, free).solve(start) if has_windows else start


def _standard_errors(
    space: Space, shooting: Shooting, unknowns: Array, fold_fits: Sequence[Array]
) -> Array:
    """Return the standard error of each term, as the larger of two estimates.

    The jackknife over the folds captures errors in the model's form. The covariance from the
    windows' residuals captures what the recorded motion leaves undetermined.
    """
    terms = np.array(list(map(space.terms, fold_fits)))
    jackknife = np.sqrt((len(terms) - 1) * terms.var(axis=0))
    pieces, size = list(shooting.linearised(unknowns)), len(unknowns)
    curvature = sum(np.einsum("nmi,nmj->ij", x.jacobian, x.jacobian) for x in pieces)
    gradients = np.concatenate([np.einsum("nmi,nm->ni", x.jacobian, x.residuals) for x in pieces])
    variance = np.mean(np.concatenate([x.residuals.ravel() ** 2 for x in pieces]))
    low, high = space.bounds
    is_known = high - low < 1e-6 * space.sizes
    prior = np.diag(np.where(is_known, 1e12, 1e-12) * np.trace(curvature) / size + 1e-100)
    inverse = np.linalg.inv(curvature + prior)
    jacobian = space.jacobian(unknowns) * space.sizes
    white = variance * np.einsum("ti,ij,tj->t", jacobian, inverse, jacobian)
    clustered = np.square(gradients @ inverse @ jacobian.T).sum(axis=0)
    return np.maximum(jackknife, np.sqrt(np.maximum(white, clustered)))
