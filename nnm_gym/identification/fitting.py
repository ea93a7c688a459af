"""Fit a pendulum by several methods, and keep the one that best predicts held-out data."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from nnm_gym.identification import regression
from nnm_gym.identification.folds import Fold, folds_of
from nnm_gym.identification.plausibility import checked_track, require_excitation
from nnm_gym.identification.reading import read
from nnm_gym.identification.recording import Recording
from nnm_gym.identification.result import HORIZON, Fit, Prediction, Term
from nnm_gym.identification.sensors import estimate_rig
from nnm_gym.identification.shooting import Shooting, chunks, residuals_of
from nnm_gym.identification.terms import DELAY, TERMS, Space, pendulum_of, space_for, terms_of
from nnm_gym.identification.windows import Windows, windows_of
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.rig import RigLike, as_rig
from nnm_gym.support.checks import Array, InputError, brief, numbers, positive
from nnm_gym.support.files import PathLike

Recordings: TypeAlias = Recording | PathLike | Iterable[Recording | PathLike]

_CUTOFFS = (2, 4, 8)  # Hz, of the low-pass filters for least squares
_OVERLAP = 3  # how many prediction windows cover each moment of a recording
# Prediction horizons in s. Longer ones give more weight to slow errors, as in gravity and friction.
_HORIZONS = 0.25, 0.5, 1.0
# Multiple shooting is the most accurate method when the model's form is right, but noise in the
# initial states hides that in the held-out errors. So its error is multiplied by this factor when
# the methods are compared.
_SHOOTING, _SHOOTING_FACTOR = "multiple shooting", 0.9


def fit(
    recordings: Recordings, *, lengths: Sequence[float] | None = None, gravity: float = 9.81
) -> Fit:
    """Identify a pendulum and its rig from recordings, without an initial guess.

    Several methods are tried, and the one that best predicts held-out data is kept.

    Args:
        recordings: One or more recordings, each a `Recording` or the path of a CSV file. Their
            sampling rates may differ.
        lengths: The lengths of the two links in m, if they are known. The first constrains the fit.
            The second only affects rendering.
        gravity: The gravitational acceleration, in m/s².

    Returns:
        The fitted pendulum and rig, with standard errors and held-out prediction errors.
    """
    given, gravity = as_recordings(recordings), positive("gravity", gravity)
    if lengths is not None:
        lengths = [positive("a length", x) for x in numbers("lengths", lengths, (2,))]
    tracks = list(map(checked_track, given))
    unexcited = require_excitation(given, tracks)
    equations = {x: [regression.equations_of(each, x) for each in tracks] for x in _CUTOFFS}
    space = space_for(regression.rough_fit(regression.stacked(equations[4]))[0], gravity, lengths)
    folds = [*folds_of(tracks), Fold(np.zeros((len(tracks), 2)))]  # the last holds nothing out
    tests = [windows_of(track, HORIZON, _OVERLAP) for track in tracks]

    fits: dict[str, list[Array]] = {}  # by method: the unknowns for each fold, then for all data
    predictions: dict[str, list[Prediction]] = {}
    errors: dict[str, float] = {}

    def attempt(name: str, found: Iterable[Array]) -> list[Array]:
        fits[name] = list(found)
        predictions[name] = _held_out(given, tests, folds[:-1], fits[name][:-1], space)
        errors[name] = Prediction.pooled_error(predictions[name])
        return fits[name]

    for cutoff, each in equations.items():
        attempt(f"least squares below {cutoff} Hz", (_regress(each, space, x) for x in folds))
    starts = fits[min(errors, key=errors.__getitem__)]
    free = [windows_of(track, HORIZON) for track in tracks]
    attempt(_SHOOTING, map(partial(_shoot, free, space, True), folds, starts))
    for horizon in _HORIZONS:  # each fit starts from the previous horizon's result
        parts = [windows_of(track, horizon, _OVERLAP) for track in tracks]
        found = map(partial(_shoot, parts, space, False), folds, starts)
        starts = attempt(f"least prediction error after {horizon:g} s", found)
    best = min(
        errors, key=lambda name: errors[name] * (_SHOOTING_FACTOR if name == _SHOOTING else 1)
    )

    *fold_fits, unknowns = fits[best]
    shooting = Shooting(free, space, free=True)
    refined = shooting.solve(unknowns)
    rig = estimate_rig(given, tracks, shooting, space.terms(refined), refined[DELAY])
    rig = replace(rig, delay=round(float(unknowns[DELAY]), 3))  # the chosen method's delay
    values = space.terms(unknowns)
    standard_errors = _standard_errors(space, shooting, refined, fold_fits)
    terms = {
        name: Term(float(value), np.inf if name in unexcited else float(error), *TERMS[name])
        for name, value, error in zip(TERMS, values, standard_errors, strict=True)
    }
    pendulum = pendulum_of(values, gravity, lengths)
    return Fit(pendulum, rig, terms, best, errors, predictions[best], lengths is not None)


def prediction_error(pendulum: PendulumLike, recordings: Recordings, rig: RigLike = None) -> float:
    """Measure how well a pendulum model predicts recordings 0.25 s ahead, open-loop.

    Predictions start at many points along each recording, from the state that is estimated from the
    smoothed angles.

    Args:
        pendulum: The model, in any form that the env's `pendulum` argument accepts.
        recordings: One or more recordings, each a `Recording` or the path of a CSV file.
        rig: The rig, in any form that the env's `rig` argument accepts. Only its delay is used.

    Returns:
        The RMS error of both angles after 0.25 s, in rad.
    """
    return Prediction.pooled_error(predictions_of(pendulum, recordings, rig))


def predictions_of(
    pendulum: PendulumLike, recordings: Recordings, rig: RigLike = None
) -> list[Prediction]:
    terms, delay = terms_of(as_pendulum(pendulum)), as_rig(rig).delay
    predictions = []
    for recording in as_recordings(recordings):
        windows = windows_of(checked_track(recording), HORIZON, _OVERLAP)
        predictions.append(Prediction(recording.name, windows, _residuals(windows, terms, delay)))
    return predictions


def as_recordings(recordings: Any) -> list[Recording]:
    several = isinstance(recordings, Iterable) and not isinstance(recordings, str)
    if not (given := list(recordings) if several else [recordings]):
        raise InputError("there is no recording to fit")
    for each in given:
        if not isinstance(each, Recording | str | os.PathLike):
            raise InputError(f"a recording must be a Recording or a file's path, got {brief(each)}")
    return [each if isinstance(each, Recording) else read(each) for each in given]


def _regress(equations: Sequence[regression.Equations], space: Space, fold: Fold) -> Array:
    kept = (
        regression.Equations(*(x[~fold.holds_out(k, each.times[:, None])] for x in each))
        for k, each in enumerate(equations)
    )
    return regression.regress(regression.stacked(list(kept)), space)


def _shoot(parts: Sequence[Windows], space: Space, free: bool, fold: Fold, start: Array) -> Array:
    kept = [each.select(~fold.holds_out(k, each.spans)) for k, each in enumerate(parts)]
    has_windows = any(len(each.firsts) for each in kept)
    return Shooting(kept, space, free).solve(start) if has_windows else start


def _residuals(windows: Windows, terms: Array, delay: float) -> Array:
    parts = (residuals_of(x, terms, x.starts, x.torques(delay)) for x in chunks([windows]))
    return np.concatenate([np.zeros((0, len(windows.offsets), 2)), *parts])


def _held_out(
    recordings: Sequence[Recording],
    tests: Sequence[Windows],
    folds: Sequence[Fold],
    found: Sequence[Array],
    space: Space,
) -> list[Prediction]:
    """Predict each window with the fit whose held-out data contains the window's midpoint."""
    predictions = []
    for k, (recording, windows) in enumerate(zip(recordings, tests, strict=True)):
        residuals = np.empty_like(windows.measured)
        for fold, unknowns in zip(folds, found, strict=True):
            rows = fold.holds_out(k, windows.spans.mean(axis=1, keepdims=True))
            residuals[rows] = _residuals(
                windows.select(rows), space.terms(unknowns), unknowns[DELAY]
            )
        predictions.append(Prediction(recording.name, windows, residuals))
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
