"""Fit a pendulum by several methods, and keep the one that best predicts held-out data."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from nnm_gym.identification import regression
from nnm_gym.identification.conventions import CUTOFF, Stated
from nnm_gym.identification.drives import longest_delay
from nnm_gym.identification.folds import Fold, folds_of
from nnm_gym.identification.preparation import Prepared, prepare, source_of
from nnm_gym.identification.reading import read_runs
from nnm_gym.identification.recording import Recording
from nnm_gym.identification.result import HORIZON, Fit, Prediction, Term
from nnm_gym.identification.sensors import estimate_rig
from nnm_gym.identification.shooting import Shooting, chunks, residuals_of
from nnm_gym.identification.terms import DELAY, TERMS, Space, pendulum_of, space_for, terms_of
from nnm_gym.identification.tracks import Track
from nnm_gym.identification.windows import Windows, windows_of
from nnm_gym.physics.convention import SECOND_ANGLES
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.rig import RealRig, RigLike, as_real_rig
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
_DIRECTIONS = {"same": 1.0, "opposite": -1.0}
_NO_FIT = 0.7  # a model that misses this fraction of the motion explains nothing
# A pendulum's first link is at least this fraction of the length of a simple one with its period.
_SHORTEST_LINK = 0.03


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
    data = prepare(as_recordings(recordings), _stated(zero, direction, second_angle))
    is_free = not any(source.is_driven for source in data.sources)
    size = (gravity_torque or 1.0) if is_free else None
    delays = np.zeros(1) if is_free else max(data.delay, -_DELAYS_AROUND[0]) + _DELAYS_AROUND
    scale, space = _scale_and_space(data, delays, gravity, lengths, size)
    tracks = [source.track(scale) for source in data.sources]
    names = [source.samples.recording.name for source in data.sources]

    trials = _Trials(names, tracks, space, delays)
    *fold_fits, unknowns = trials.fits[trials.best]
    shooting = Shooting([windows_of(track, HORIZON * scale) for track in tracks], space, free=True)
    refined = shooting.solve(unknowns)
    rig = estimate_rig(data.sources, tracks, shooting, space.terms(refined), refined[DELAY])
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
        raise _no_pendulum(names, "no two rigid links have the terms that fit it") from None
    found = Fit(
        pendulum,
        RealRig(**vars(rig), convention=data.convention),
        terms,
        trials.best,
        trials.errors,
        trials.predictions[trials.best],
        knows_lengths=lengths is not None,
        horizon=HORIZON * scale,
        is_driven=not is_free,
        gravity_torque=gravity_torque,
        findings=tuple(data.remarks),
        torque_effect=_torque_effect(trials.predictions[trials.best], values),
    )
    if not data.unexcited:
        _require_a_pendulum(found, names)
    return found


def _stated(
    zero: Sequence[float] | None, direction: str | None, second_angle: str | None
) -> Stated:
    if direction is not None:
        one_of("direction", direction, _DIRECTIONS)
    if second_angle is not None:
        one_of("second_angle", second_angle, SECOND_ANGLES)
    zeros = None if zero is None else numbers("zero", zero, (2,)).tolist()
    return Stated(zeros, _DIRECTIONS.get(direction or ""), second_angle)


def _scale_and_space(
    data: Prepared,
    delays: Array,
    gravity: float,
    lengths: Sequence[float] | None,
    size: float | None,
) -> tuple[float, Space]:
    """Fit roughly, to learn the pendulum's slow period and the sizes of its terms."""
    tracks = [source.track(data.scale) for source in data.sources]
    equations = [regression.equations_of(x, CUTOFF / data.scale, delays) for x in tracks]
    terms = regression.rough_terms(regression.stacked(equations), size)[0]
    longest = 1e-9 if size else max(longest_delay(tracks), delays[-1])
    space = space_for(terms, gravity, lengths, longest, size)
    inertia1, inertia2, coupling, weight1, weight2 = space.terms(space.nearest(terms, 0))[:5]
    # The slow mode swings much like the straight pendulum.
    period = 2 * np.pi * np.sqrt((inertia1 + inertia2 + 2 * coupling) / (weight1 + weight2))
    scale = 2 ** (np.round(2 * np.log2(period / _USUAL_PERIOD)) / 2)
    # A window needs some samples, and a recording needs some windows.
    least = 5 * max(track.step for track in tracks) / HORIZON
    most = max(min(track.clock[-1] for track in tracks) / 8 / HORIZON, 1)
    return float(f"{HORIZON * min(max(scale, min(least, 1), 0.1), most):.2g}") / HORIZON, space


class _Trials:
    """Fits by every method, each once for every fold and once on all the data.

    Attributes:
        fits: For each method, the unknowns of each fold, and then those of all the data.
        predictions: For each method, its predictions of the held-out data.
        errors: For each method, their RMS error.
        best: The method to keep.
    """

    def __init__(
        self, names: Sequence[str], tracks: Sequence[Track], space: Space, delays: Array
    ) -> None:
        self._names, self._space, scale = names, space, tracks[0].scale
        self._folds = folds_of(tracks)
        self._tests = [windows_of(track, HORIZON * scale, _OVERLAP) for track in tracks]
        self.fits: dict[str, list[Array]] = {}
        self.predictions: dict[str, list[Prediction]] = {}
        self.errors: dict[str, float] = {}
        folds = [*self._folds, Fold(np.zeros((len(tracks), 2)))]  # the last holds nothing out

        for cutoff in np.divide(_CUTOFFS, scale):
            equations = [regression.equations_of(track, cutoff, delays) for track in tracks]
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
        self.best = min(handicapped, key=handicapped.__getitem__)

    def _add(self, method: str, found: Iterable[Array]) -> list[Array]:
        fits = self.fits[method] = list(found)
        predictions = _held_out(self._names, self._tests, self._folds, fits[:-1], self._space)
        self.predictions[method] = predictions
        self.errors[method] = Prediction.pooled_error(predictions)
        return fits


def _torque_effect(predictions: Sequence[Prediction], terms: Array) -> float:
    effects = []
    for part in chunks([prediction.windows for prediction in predictions]):
        torques = part.torques(0)
        driven, free = (residuals_of(part, terms, part.starts, x) for x in (torques, 0 * torques))
        effects.append((driven - free)[:, -1])
    return float(np.sqrt(np.mean(np.square(np.concatenate(effects)))))


def _require_a_pendulum(found: Fit, names: Sequence[str]) -> None:
    if not found.relative_error < _NO_FIT:
        raise _no_pendulum(names, f"the best model misses {found.relative_error:.0%} of it")
    c = found.pendulum.coefficients
    # Slow, driven motion shows little of the coupling, and is a pendulum's all the same.
    coupling = c.coupling + (3 * found.terms["coupling"].error if found.is_driven else 0)
    if coupling / c.weight2 < _SHORTEST_LINK * c.inertia1 / c.weight1:
        raise _no_pendulum(
            names, "its links do not act on each other, or swing too little to show it"
        )


def _no_pendulum(names: Sequence[str], cause: str) -> InputError:
    return InputError(
        f"{', '.join(names)} is no double pendulum's motion: {cause}. Check the columns and units"
    )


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
    return Prediction.pooled_error(
        predictions_of(pendulum, recordings, rig, positive("horizon", horizon))
    )


def predictions_of(
    pendulum: PendulumLike, recordings: Recordings, rig: RigLike, horizon: float
) -> list[Prediction]:
    terms, real = terms_of(as_pendulum(pendulum)), as_real_rig(rig)
    predictions = []
    for recording in as_recordings(recordings):
        if horizon > recording.time[-1] / 2:
            raise InputError(f"{recording.name} is too short for a horizon of {horizon:g} s")
        track = source_of(recording, real.convention).track(horizon / HORIZON)
        windows = windows_of(track, horizon, _OVERLAP)
        predictions.append(
            Prediction(recording.name, windows, _residuals(windows, terms, real.delay))
        )
    return predictions


def as_recordings(recordings: Any) -> list[Recording]:
    several = isinstance(recordings, Iterable) and not isinstance(recordings, str)
    if not (given := list(recordings) if several else [recordings]):
        raise InputError("there is no recording to fit")
    for each in given:
        if not isinstance(each, Recording | str | os.PathLike):
            raise InputError(f"a recording must be a Recording or a file's path, got {brief(each)}")
    return [
        x for each in given for x in ([each] if isinstance(each, Recording) else read_runs(each))
    ]


def _regress(
    equations: Sequence[regression.Equations], delays: Array, space: Space, fold: Fold
) -> Array:
    kept = (
        regression.Equations(*(x[~fold.holds_out(k, each.times[:, None])] for x in each))
        for k, each in enumerate(equations)
    )
    return regression.regress(regression.stacked(list(kept)), delays, space)


def _shoot(parts: Sequence[Windows], space: Space, free: bool, fold: Fold, start: Array) -> Array:
    kept = [each.select(~fold.holds_out(k, each.spans)) for k, each in enumerate(parts)]
    has_windows = any(len(each.firsts) for each in kept)
    return Shooting(kept, space, free).solve(start) if has_windows else start


def _residuals(windows: Windows, terms: Array, delay: float) -> Array:
    parts = (residuals_of(x, terms, x.starts, x.torques(delay)) for x in chunks([windows]))
    return np.concatenate([np.zeros((0, len(windows.offsets), 2)), *parts])


def _held_out(
    names: Sequence[str],
    tests: Sequence[Windows],
    folds: Sequence[Fold],
    found: Sequence[Array],
    space: Space,
) -> list[Prediction]:
    """Predict each window with the fit whose held-out data contains the window's midpoint."""
    predictions = []
    for k, (name, windows) in enumerate(zip(names, tests, strict=True)):
        residuals = np.empty_like(windows.measured)
        for fold, unknowns in zip(folds, found, strict=True):
            rows = fold.holds_out(k, windows.spans.mean(axis=1, keepdims=True))
            residuals[rows] = _residuals(
                windows.select(rows), space.terms(unknowns), unknowns[DELAY]
            )
        predictions.append(Prediction(name, windows, residuals))
    return predictions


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
