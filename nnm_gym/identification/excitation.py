"""Torque sequences that excite a pendulum enough to identify all of its parameters."""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.estimation.regression import regressors_of
from nnm_gym.identification.recording import LONGEST, SHORTEST
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.support.checks import Array, InputError, positive, whole

_BAND = 0.3, 3.0  # Hz; covers both modes for links from about 0.1 to 2 m long
_SWEEPS = 4  # the least number of times that the frequency crosses the band
_CANDIDATES = 64
_WEAKEST = 0.01  # the amplitude of the weakest candidate, as a fraction of the torque limit
# The simulated speeds must stay under this fraction of `top_speed`, as the real motion will differ.
_MARGIN = 0.7
_FADE = 1.0  # s over which the torque fades in and out


def excitation(
    torque_limit: ArrayLike,
    seconds: float = 60.0,
    frame_skip: int = 20,
    *,
    pendulum: PendulumLike = None,
    top_speed: float = 20.0,
    seed: int = 0,
) -> Array:
    """Design a torque sequence for recording identification data.

    Each joint gets a sine wave whose frequency sweeps up and down through the pendulum's
    resonances. Apply the sequence open-loop, starting from hanging.

    Args:
        torque_limit: The largest torque in N·m, as a number or as (shoulder, elbow).
        seconds: The duration of the sequence, from 2 to 720 s.
        frame_skip: The time for which each torque is held, in ms. At most 50.
        pendulum: A rough model of the pendulum. If it is given, many sequences of different
            amplitude are simulated, and the most informative one that stays well under `top_speed`
            is chosen. Otherwise the sequence uses the full torque limit, and nothing bounds the
            speed.
        top_speed: The speed limit of each joint, in rad/s. It only applies with `pendulum`.
        seed: The random seed. Different seeds give different sequences.

    Returns:
        The torques in N·m, with shape `(n, 2)`: one row for each control step.
    """
    limit, frame_skip = as_torque_limit(torque_limit), whole("frame_skip", frame_skip)
    if not SHORTEST <= positive("seconds", seconds) <= LONGEST / 10 or frame_skip > 50:
        raise InputError(
            f"seconds must be from {SHORTEST:g} to {LONGEST / 10:g}, and frame_skip at most 50"
        )
    step = frame_skip * TIMESTEP
    times: Array = np.arange(round(seconds / step), dtype=float) * step
    random = np.random.default_rng(whole("seed", seed, 0))
    top_speed = positive("top_speed", top_speed)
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
    """Return a swept sine wave for each joint, with shape (n, 2) and values within ±1."""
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
    """Return the log-determinant of the information matrix of a regression on this motion."""
    regressors = regressors_of(states, step).reshape(2 * (len(states) - 1), -1)
    return float(np.linalg.slogdet(regressors.T @ regressors)[1])
