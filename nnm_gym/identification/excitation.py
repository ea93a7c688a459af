"""Torques that make a pendulum show all of its parameters."""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.identification.recording import LONGEST, SHORTEST
from nnm_gym.identification.regression import regressors_of
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.support.checks import Array, InputError, positive, whole

_BAND = 0.3, 3.0  # Hz, which holds both modes of links from about 0.1 to 2 m
_SWEEPS = 4  # times that the frequency crosses the band, at the least
_CANDIDATES = 64
_WEAKEST = 0.01  # of the limit, for a candidate
_MARGIN = 0.7  # of the top speed, for the model: the true motion will differ
_FADE = 1.0  # s over which the torque sets in and dies away


def excitation(
    torque_limit: ArrayLike,
    seconds: float = 60.0,
    frame_skip: int = 20,
    *,
    pendulum: PendulumLike = None,
    top_speed: float = 20.0,
    seed: int = 0,
) -> Array:
    """A torque (n, 2) in N·m for each control step, to be applied open-loop from hanging.

    Each joint gets a sine whose frequency sweeps up and down through the pendulum's resonances.

    Args:
        torque_limit: N·m, a number or (shoulder, elbow). No torque exceeds it.
        seconds: the length of the sequence.
        frame_skip: milliseconds for which each torque is held.
        pendulum: a rough model. With it, many sequences of different strength are simulated, and
            the most informative one that stays well under `top_speed` is taken. Without it, the
            sequence uses the whole limit, and nothing bounds the speed.
        top_speed: rad/s, for either joint.
        seed: another gives another sequence.
    """
    limit, frame_skip = as_torque_limit(torque_limit), whole("frame_skip", frame_skip)
    if not SHORTEST <= positive("seconds", seconds) <= LONGEST / 10 or frame_skip > 50:
        raise InputError(
            f"seconds must be from {SHORTEST:g} to {LONGEST / 10:g}, and frame_skip at most 50"
        )
    step = frame_skip * TIMESTEP
    times: Array = np.arange(round(seconds / step), dtype=float) * step
    random, top_speed = (
        np.random.default_rng(whole("seed", seed, 0)),
        positive("top_speed", top_speed),
    )
    if pendulum is None:
        return limit * _sweeps(times, np.array(_BAND), random)

    model = as_pendulum(pendulum)
    band = linear_modes(model).frequencies / (2 * np.pi) * (0.6, 1.3)
    strengths = np.geomspace(_WEAKEST, 1, _CANDIDATES)
    candidates = np.array([x * limit * _sweeps(times, band, random) for x in strengths])
    states = _simulate(model, candidates, frame_skip)
    safe = np.flatnonzero(np.abs(states[..., 2:]).max(axis=(1, 2)) < _MARGIN * top_speed)
    if not len(safe):
        raise InputError(f"even 1% of the limit takes this pendulum near {top_speed:g} rad/s")
    return candidates[max(safe, key=lambda k: _information(states[k], step))]


def _sweeps(times: Array, band: Array, random: np.random.Generator) -> Array:
    """(n, 2), within ±1."""
    crossings = _SWEEPS * random.uniform(1, 2, 2)
    place = np.abs((times[:, None] / times[-1] * crossings + random.uniform(0, 2, 2)) % 2 - 1)
    phases = 2 * np.pi * np.cumsum(band[0] * (band[1] / band[0]) ** place, axis=0) * times[1]
    fade = np.minimum(np.minimum(times, times[-1] - times) / _FADE, 1)
    return np.sin(phases) * fade[:, None]


def _simulate(model: Pendulum, torques: Array, frame_skip: int) -> Array:
    """The states (candidates, n + 1, 4) under `torques` (candidates, n, 2)."""
    table = np.tile(lanes.table_row(model), (len(torques), 1))
    states = np.zeros((torques.shape[1] + 1, len(torques), 4))
    for k, each in enumerate(np.ascontiguousarray(torques.swapaxes(0, 1))):
        trigs = np.column_stack(trig_of(*states[k].T[:2]))
        lanes.advance_each(table, states[k], trigs, each, TIMESTEP, frame_skip, states[k + 1])
    return states.swapaxes(0, 1)


def _information(states: Array, step: float) -> float:
    """The log-determinant of the least-squares problem that this motion would give."""
    regressors = regressors_of(states, step).reshape(2 * (len(states) - 1), -1)
    return float(np.linalg.slogdet(regressors.T @ regressors)[1])
