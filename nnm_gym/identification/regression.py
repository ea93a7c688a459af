"""Fits the terms by linear least squares on the momentum balance of each joint.

Between two samples, a joint's momentum changes by the integral of all torques on it. This form of
the dynamics needs no accelerations. Both sides go through the same low-pass filter, which keeps the
equation valid and removes the noise of the speeds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.signal import butter, sosfiltfilt

from nnm_gym.identification.terms import DELAY, TERMS, Space
from nnm_gym.identification.tracks import Track
from nnm_gym.physics.dynamics import gravity_torque, mass_entries, trig_of
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_STICTION_SPEED = 0.03  # rad/s; a slower joint may be stuck, with less than its full dry friction
_EDGE = 3  # samples dropped at each end, where the estimated speeds are unreliable
_ROWS_PER_PERIOD = 6  # rows kept after filtering, per period of the cutoff frequency
_ANCHOR = 1e3  # the weight of the equation that fixes the size of a free swing's terms


class Equations(NamedTuple):
    """The linear equations regressors · terms = torques, for both joints at n times."""

    times: Array  # (n,), s
    regressors: Array  # (n, 2, 10)
    torques: Array  # (n, 2, delays), for each of the delays that were asked for


def regressors_of(states: Array, step: float) -> Array:
    """Return the mean torques between samples per unit of each term, with shape (n − 1, 2, 10)."""
    q1, q2, v1, v2 = states.T
    trig, columns = trig_of(q1, q2), np.zeros((len(states) - 1, 2, len(TERMS)))
    for k, unit in enumerate(np.eye(len(Coefficients._fields))):
        c = Coefficients(*unit)
        (m11, m12, m22), (gravity1, gravity2) = mass_entries(c, trig[2]), gravity_torque(c, trig)
        momenta = np.column_stack([m11 * v1 + m12 * v2, m12 * v1 + m22 * v2])
        elbow = gravity2 + c.damping2 * v2 + c.coupling * trig[3] * v1 * (v1 + v2)
        forces = np.column_stack([gravity1 + c.damping1 * v1, elbow])
        columns[:, :, k] = np.diff(momenta, axis=0) / step + _means(forces)
    for joint in range(2):
        columns[:, joint, 8 + joint] = _means(np.tanh(states[:, 2 + joint] / _STICTION_SPEED))
    return columns


def _means(values: Array) -> Array:
    """Return the mean over each sample interval, by the trapezoid rule corrected for curvature."""
    curvature = np.zeros_like(values)
    curvature[1:-1] = np.diff(values, 2, axis=0)
    corrected = values - curvature / 12
    return (corrected[:-1] + corrected[1:]) / 2


def equations_of(track: Track, cutoff: float, delays: Array) -> Equations:
    """Return the track's equations, low-pass filtered at `cutoff` Hz, with the torques delayed."""
    edges = np.arange(len(track.states), dtype=float) * track.step
    impulses = track.impulse_at(edges[:, None] - delays).swapaxes(1, 2)
    sides = regressors_of(track.states, track.step), np.diff(impulses, axis=0) / track.step
    # The friction on a stuck joint is unknown, so its equation gets no weight while it is stuck.
    sliding = np.tanh(track.states[:-1, 2:, None] / (3 * _STICTION_SPEED)) ** 2
    sections = butter(2, min(2 * cutoff * track.step, 0.9), output="sos")
    kept = slice(None, None, max(int(1 / (_ROWS_PER_PERIOD * cutoff * track.step)), 1))
    filtered = (
        sosfiltfilt(sections, (sliding * x)[_EDGE:-_EDGE], axis=0, padtype=None)[kept].copy()
        for x in sides
    )
    return Equations(edges[_EDGE : -_EDGE - 1][kept], *filtered)


def r_factor(rows: Array) -> Array:
    """Return R of the QR decomposition: a few rows that pose the same least-squares problem."""
    return np.asarray(np.linalg.qr(rows, "r"))


def stacked(parts: Sequence[Equations]) -> Equations:
    return Equations(*map(np.concatenate, zip(*parts, strict=True)))


def rough_fit(equations: Equations) -> tuple[Array, Array]:
    """Fit non-negative terms for each delay. Return those terms, and their relative misfits."""
    regressors = equations.regressors.reshape(-1, len(TERMS))
    torques = equations.torques.reshape(len(regressors), -1)
    factor = r_factor(np.hstack([regressors, torques]))
    fits = [nnls(factor[:, : len(TERMS)], x, maxiter=1000) for x in factor[:, len(TERMS) :].T]
    # A long delay shifts the last torques out of the recording, so relative misfits are compared.
    misfits = [x[1] for x in fits] / (np.linalg.norm(torques, axis=0) + 1e-300)
    return np.array([x[0] for x in fits]), misfits


def free_fit(rows: Array) -> tuple[Array, float]:
    """Solve rows · x = 0 for x ≥ 0, whose two weights sum to 1. Return x, and the residual's norm.

    The first columns of `rows` are those of the terms.
    """
    anchor = np.zeros(rows.shape[1])
    anchor[3:5] = _ANCHOR * (np.linalg.norm(rows[:, 3:5]) + 1e-12)
    target = np.append(np.zeros(len(rows)), anchor[3])
    return nnls(np.vstack([rows, anchor]), target, maxiter=1000)


def rough_terms(equations: Equations, gravity_torque: float | None) -> tuple[Array, int]:
    """The terms of a quick fit, and the index of their delay."""
    if gravity_torque is not None:
        factor = r_factor(equations.regressors.reshape(-1, len(TERMS)))
        return gravity_torque * free_fit(factor)[0], 0
    terms, misfits = rough_fit(equations)
    return terms[misfits.argmin()], int(misfits.argmin())


def regress(equations: Equations, delays: Array, space: Space) -> Array:
    """Return the unknowns of the physically possible pendulum that fits the equations best."""
    terms, delay = rough_terms(equations, space.gravity_torque)
    rows = np.dstack([equations.regressors, equations.torques[..., delay]])
    factor = r_factor(rows.reshape(-1, len(TERMS) + 1))
    factor /= np.linalg.norm(factor[:, -1]) or np.linalg.norm(factor[:, 3] * space.sizes[3]) or 1
    start, (low, high) = space.nearest(terms, delays[delay]), space.bounds
    found = least_squares(
        lambda x: factor @ np.append(space.terms(np.append(x, 0)), -1),
        start[:DELAY],
        lambda x: factor[:, :-1] @ space.jacobian(np.append(x, 0))[:, :DELAY],
        (low[:DELAY], high[:DELAY]),
        x_scale=space.sizes[:DELAY],
    )
    return np.append(found.x, start[DELAY])
