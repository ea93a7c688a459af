"""Estimates the rig: the encoder's resolution, the noise, and how the speeds are measured."""

import math
from collections.abc import Sequence

import numpy as np

from nnm_gym.estimation.regression import Track
from nnm_gym.identification.preparation import Prepared
from nnm_gym.identification.shooting import Shooting
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array

_FINEST = 1e-6  # rad or rad/s; a smaller step or noise comes from the file's limited digits
_ON_GRID = 0.1  # the largest mean distance of angle changes from the encoder's grid, in steps
_NOTICEABLE = 0.25  # noise under this fraction of the quantisation variance counts as quantisation
_ORDER = 4  # the order of the differences that remove the motion from a signal and leave its noise
_MOVING = 0.05  # rad; if the angles span this much, the speeds are more than noise
_HOLD = 0.02  # s for which each sample of the torque noise is held


def estimate_rig(
    data: Prepared, tracks: Sequence[Track], shooting: Shooting, terms: Array, delay: float
) -> Rig:
    """Estimate the rig. `shooting` must have free starts, solved for `terms` and `delay`."""
    from_encoders = [each for each in data.sources if not each.recording.from_markers]
    readings = [each.readings for each in from_encoders or data.sources]
    step = _angle_step(readings)
    residuals, sensitivity = _residuals_and_sensitivity(shooting, terms, delay)
    # The smaller estimate is used, because the motion inflates the first at low sampling rates,
    # and the model's errors inflate the second at high rates.
    sensed = min(_noise_variance(readings), _noise_variance([x.swapaxes(0, 1) for x in residuals]))
    rounding = step**2 / 12
    noise = sensed - rounding if sensed > (1 + _NOTICEABLE) * rounding + _FINEST**2 else 0.0
    mean_square = np.mean(np.concatenate([np.square(each).ravel() for each in residuals]))
    free = 1 - 4 / residuals[0][0].size  # the fraction of noise not absorbed by fitted starts
    torque_noise = math.sqrt(max(mean_square - free * (rounding + noise), 0) / sensitivity)
    speeds, speed_noise = _speeds(data, tracks)
    rounded = (float(f"{x:.3g}") for x in (min(math.sqrt(noise), 0.9), speed_noise, torque_noise))
    angle_noise, speed_noise, torque_noise = (x if x > _FINEST else 0.0 for x in rounded)
    return Rig(step, angle_noise, min(speed_noise, 99), speeds, delay, min(torque_noise, 999))


def _angle_step(angles: Sequence[Array]) -> float:
    """Return the step that all angle changes are multiples of, or zero if there is none."""
    gaps = np.concatenate([np.diff(np.unique(joint)) for each in angles for joint in each.T])
    if not len(gaps := gaps[gaps > 3 * _FINEST]):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * np.percentile(gaps, 2)]))
    changes = np.abs(np.concatenate([np.diff(each, axis=0).ravel() for each in angles]))
    for reach in (3, 30, 300, np.inf):  # each estimate lets larger changes be counted in steps
        near = np.append(gaps, changes)
        near = near[near < reach * step]
        counts = np.round(near / step)
        step = float(near @ counts / (counts @ counts))
    off_grid = np.abs(near / step - counts)[near > 3 * _FINEST].mean()
    return float(f"{step:.7g}") if off_grid < _ON_GRID and step < 0.5 else 0.0


def _noise_variance(signals: Sequence[Array]) -> float:
    """Estimate the variance of white noise on signals that are smooth along their first axis."""
    differences = np.concatenate([np.diff(each, _ORDER, axis=0).ravel() for each in signals])
    return float(np.mean(differences**2) / math.comb(2 * _ORDER, _ORDER))


def _residuals_and_sensitivity(
    shooting: Shooting, terms: Array, delay: float
) -> tuple[list[Array], float]:
    """Return the residuals, and the mean squared residual that 1 N·m of torque noise causes."""
    random, residuals, effects = np.random.default_rng(0), [], []
    size = 1e-4 * terms[3]
    for part, starts in zip(shooting.parts, shooting.starts, strict=True):
        torques = part.torques(delay)
        residuals.append(part.residuals(terms, starts, torques))
        steps = torques.shape[1]
        actions = (np.arange(steps) * np.ptp(part.spans[0]) / steps / _HOLD + 1e-9).astype(int)
        noise = random.normal(0, size, (len(starts), actions[-1] + 1, 2))[:, actions]
        effect = part.residuals(terms, starts, torques + noise) - residuals[-1]
        effect = effect.reshape(len(starts), -1, 1) / size
        jacobian = shooting.start_jacobian(part, terms, starts, torques)
        effects.append((effect - jacobian @ (np.linalg.pinv(jacobian, 1e-8) @ effect)).ravel())
    return residuals, float(np.mean(np.concatenate(effects) ** 2)) + 1e-300


def _speeds(data: Prepared, tracks: Sequence[Track]) -> tuple[str, float]:
    """Return how the recorded speeds were measured, "exact" or "differenced", and their noise.

    If no speeds were recorded, a control loop would have to difference the angles.
    """
    from_differences, from_truth, signals = [], [], []
    for source, track in zip(data.sources, tracks, strict=True):
        recording, times = source.recording, source.times - source.times[0]
        if recording.speeds is None or not recording.speeds.any():
            continue
        speeds = source.convention.speeds(recording.speeds[source.rows])
        turns = np.diff(source.convention.angles(source.readings), axis=0)
        grid = np.arange(len(track.states)) * track.step
        smooth = np.column_stack([np.interp(times, grid, x) for x in track.states.T[2:]])
        moves = np.ptp(track.angles, axis=0).max() > _MOVING
        if moves and not 0.5 < np.sum(speeds * smooth) / np.sum(smooth**2) < 2:
            data.remarks.append(f"The speeds of {recording.name} are not in rad/s, and unused.")
            continue
        from_differences.append(speeds[1:] - turns / np.diff(times)[:, None])
        from_truth.append(speeds - smooth)
        signals.append(speeds)
    if not signals:
        return "differenced", 0.0
    lagging, true = (np.abs(np.vstack(each)).mean() for each in (from_differences, from_truth))
    if lagging < true / 2:
        return "differenced", 0.0
    variance = min(_noise_variance(signals), np.square(np.vstack(from_truth)).mean())
    return "exact", math.sqrt(variance)
