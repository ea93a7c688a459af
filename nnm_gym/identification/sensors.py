"""Estimate the rig: the encoder's step, the noise, and how the speeds are made."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from nnm_gym.identification.recording import Recording
from nnm_gym.identification.shooting import Shooting, misses_of
from nnm_gym.identification.tracks import Track
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array

_FINEST = 1e-6  # rad or rad/s; a smaller step or noise is that of the numbers in the file
_ON_GRID = 0.1  # of a step, how far the angles may lie from its multiples, in the mean
_NOTICEABLE = 0.25  # of the rounding's variance: less noise than that is put down to the rounding
_ORDER = 4  # of the differences that take the motion out of a signal, and leave its noise
_MOVING = 0.05  # rad; speeds are more than noise if the angles span this much
_ACTION = 0.02  # s, for which each draw of the torque noise lasts


def estimate_rig(
    recordings: Sequence[Recording],
    tracks: Sequence[Track],
    shooting: Shooting,
    terms: Array,
    delay: float,
) -> Rig:
    """`shooting` has free starts, and has been solved for these terms and this delay."""
    step = _angle_step([np.unwrap(each.angles, axis=0) for each in recordings])
    misses, spread = _misses_and_spread(shooting, terms, delay)
    # At a low rate the motion shows through the differences, and at a high one the model's errors.
    sensed = min(
        _noise_variance([np.unwrap(each.angles, axis=0) for each in recordings]),
        _noise_variance([each.swapaxes(0, 1) for each in misses]),
    )
    rounding = step**2 / 12
    noise = sensed - rounding if sensed > (1 + _NOTICEABLE) * rounding + _FINEST**2 else 0.0
    missed = np.mean(np.concatenate([np.square(each).ravel() for each in misses]))
    free = 1 - 4 / misses[0][0].size  # the share of the noise that a free start does not absorb
    torque_noise = math.sqrt(max(missed - free * (rounding + noise), 0) / spread)
    speeds, speed_noise = _speeds(recordings, tracks)
    rounded = (float(f"{x:.3g}") for x in (min(math.sqrt(noise), 0.9), speed_noise, torque_noise))
    angle_noise, speed_noise, torque_noise = (x if x > _FINEST else 0.0 for x in rounded)
    return Rig(step, angle_noise, min(speed_noise, 99), speeds, delay, min(torque_noise, 999))


def _angle_step(angles: Sequence[Array]) -> float:
    """The step that all changes of the angles are multiples of, or zero."""
    gaps = np.concatenate([np.diff(np.unique(joint)) for each in angles for joint in each.T])
    if not len(gaps := gaps[gaps > 3 * _FINEST]):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * np.percentile(gaps, 2)]))
    changes = np.abs(np.concatenate([np.diff(each, axis=0).ravel() for each in angles]))
    for reach in (3, 30, 300, np.inf):  # each estimate tells the multiples of larger changes
        near = np.append(gaps, changes)
        near = near[near < reach * step]
        counts = np.round(near / step)
        step = float(near @ counts / (counts @ counts))
    off_grid = np.abs(near / step - counts)[near > 3 * _FINEST].mean()
    return float(f"{step:.7g}") if off_grid < _ON_GRID and step < 0.5 else 0.0


def _noise_variance(signals: Sequence[Array]) -> float:
    """Of white noise on smooth signals, along their first axis."""
    differences = np.concatenate([np.diff(each, _ORDER, axis=0).ravel() for each in signals])
    return float(np.mean(differences**2) / math.comb(2 * _ORDER, _ORDER))


def _misses_and_spread(shooting: Shooting, terms: Array, delay: float) -> tuple[list[Array], float]:
    """The windows' misses, and the mean squared miss that torque noise of 1 N·m would cause."""
    random, misses, effects = np.random.default_rng(0), [], []
    size = 1e-4 * terms[3]
    for part, starts in zip(shooting.parts, shooting.starts, strict=True):
        torques = part.torques(delay)
        misses.append(misses_of(part, terms, starts, torques))
        steps = torques.shape[1]
        actions = (np.arange(steps) * np.ptp(part.spans[0]) / steps / _ACTION + 1e-9).astype(int)
        noise = random.normal(0, size, (len(starts), actions[-1] + 1, 2))[:, actions]
        effect = misses_of(part, terms, starts, torques + noise) - misses[-1]
        effect, slopes = (
            effect.reshape(len(starts), -1, 1),
            shooting.start_slopes(part, terms, starts, torques),
        )
        effects.append((effect - slopes @ (np.linalg.pinv(slopes, 1e-8) @ effect)).ravel() / size)
    return misses, float(np.mean(np.concatenate(effects) ** 2)) + 1e-300


def _speeds(recordings: Sequence[Recording], tracks: Sequence[Track]) -> tuple[str, float]:
    """How the recorded speeds were made, and their noise. With none, a loop must difference."""
    from_differences, from_truth, signals = [], [], []
    for recording, track in zip(recordings, tracks, strict=True):
        if (speeds := recording.speeds) is None or not speeds.any():
            continue
        turns = np.diff(np.unwrap(recording.angles, axis=0), axis=0)
        grid = np.arange(len(track.states)) * track.step
        smooth = np.column_stack([np.interp(recording.time, grid, x) for x in track.states.T[2:]])
        moves = np.ptp(track.angles, axis=0).max() > _MOVING
        if moves and not 0.5 < np.sum(speeds * smooth) / np.sum(smooth**2) < 2:
            problem = "its speeds do not fit its angles in rad/s, and are left out of the rig"
            warnings.warn(f"{recording.name}: {problem}", stacklevel=4)
            continue
        from_differences.append(speeds[1:] - turns / np.diff(recording.time)[:, None])
        from_truth.append(speeds - smooth)
        signals.append(speeds)
    if not signals:
        return "differenced", 0.0
    lagging, true = (np.abs(np.vstack(each)).mean() for each in (from_differences, from_truth))
    if lagging < true / 2:
        return "differenced", 0.0
    return "exact", math.sqrt(
        min(_noise_variance(signals), np.square(np.vstack(from_truth)).mean())
    )
