"""Fit the terms by linear least squares on the balance of momentum.

Between two samples, a joint's momentum changes by the integral of all torques on it. That needs no
accelerations. Both sides pass the same low-pass filter, which keeps the equation true and takes out
the noise of the speeds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.signal import butter, sosfiltfilt

from nnm_gym.identification.terms import DELAY, LONGEST_DELAY, TERMS, Space
from nnm_gym.identification.tracks import Track
from nnm_gym.physics.dynamics import gravity_torque, mass_entries, trig_of
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_CREEP = 0.03  # rad/s, below which a joint may be stuck, and its dry friction is less than full
_EDGE = 3  # samples at either end whose speeds are not to be trusted
_ROWS_A_PERIOD = 6  # that are kept for each period of the cutoff
_DELAYS = np.arange(0, LONGEST_DELAY, 0.004)


class Equations(NamedTuple):
    """regressors · terms = torques, at some times and for both joints."""

    times: Array  # (n,), s
    regressors: Array  # (n, 2, 10)
    torques: Array  # (n, 2, delays), for each of _DELAYS


def regressors_of(states: Array, step: float) -> Array:
    """(n − 1, 2, 10): the mean torques between the samples that one unit of each term takes."""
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
        columns[:, joint, 8 + joint] = _means(np.tanh(states[:, 2 + joint] / _CREEP))
    return columns


def _means(values: Array) -> Array:
    """Between each two samples, by the trapezoid rule with its correction for curvature."""
    curvature = np.zeros_like(values)
    curvature[1:-1] = np.diff(values, 2, axis=0)
    corrected = values - curvature / 12
    return (corrected[:-1] + corrected[1:]) / 2


def equations_of(track: Track, cutoff: float) -> Equations:
    """Low-passed at `cutoff`, in Hz."""
    edges = np.arange(len(track.states), dtype=float) * track.step
    impulses = track.impulse_at(edges[:, None] - _DELAYS).swapaxes(1, 2)
    sides = regressors_of(track.states, track.step), np.diff(impulses, axis=0) / track.step
    # A joint that is stuck feels whatever friction holds it, so its equation does not count then.
    sliding = np.tanh(track.states[:-1, 2:, None] / (3 * _CREEP)) ** 2
    sections = butter(2, min(2 * cutoff * track.step, 0.9), output="sos")
    kept = slice(None, None, max(int(1 / (_ROWS_A_PERIOD * cutoff * track.step)), 1))
    filtered = (
        sosfiltfilt(sections, (sliding * x)[_EDGE:-_EDGE], axis=0, padtype=None)[kept].copy()
        for x in sides
    )
    return Equations(edges[_EDGE : -_EDGE - 1][kept], *filtered)


def triangle_of(rows: Array) -> Array:
    """R of the QR decomposition: a few rows that make the same least-squares problem."""
    return np.asarray(np.linalg.qr(rows, "r"))


def stacked(parts: Sequence[Equations]) -> Equations:
    return Equations(*map(np.concatenate, zip(*parts, strict=True)))


def rough_fit(equations: Equations) -> tuple[Array, int]:
    """Terms that are not negative, and the index of the delay with which they fit best."""
    regressors = equations.regressors.reshape(-1, len(TERMS))
    torques = equations.torques.reshape(len(regressors), -1)
    factor = triangle_of(np.hstack([regressors, torques]))
    fits = [nnls(factor[:, : len(TERMS)], x, maxiter=1000) for x in factor[:, len(TERMS) :].T]
    # A long delay pushes the last torques out of the recording, so each misfit is a share.
    misfits = [x[1] for x in fits] / (np.linalg.norm(torques, axis=0) + 1e-300)
    return fits[best := int(np.argmin(misfits))][0], best


def regress(equations: Equations, space: Space) -> Array:
    """The unknowns of the best real pendulum."""
    terms, delay = rough_fit(equations)
    rows = np.dstack([equations.regressors, equations.torques[..., delay]])
    factor = triangle_of(rows.reshape(-1, len(TERMS) + 1))
    factor /= np.linalg.norm(factor[:, -1]) + 1e-300
    start, (low, high) = space.nearest(terms, _DELAYS[delay]), space.bounds
    found = least_squares(
        lambda x: factor @ np.append(space.terms(np.append(x, 0)), -1),
        start[:DELAY],
        lambda x: factor[:, :-1] @ space.slopes(np.append(x, 0))[:, :DELAY],
        (low[:DELAY], high[:DELAY]),
        x_scale=space.sizes[:DELAY],
    )
    return np.append(found.x, start[DELAY])


def unexplained(track: Track) -> float:
    """The share of the shoulder's gravity torque that no other terms and no torque can balance.

    It needs no motor, and is large if the angles are in the wrong unit.
    """
    equations = equations_of(track, 4.0)
    shoulder = np.column_stack([equations.regressors[:, 0], equations.torques[:, 0, 0]])
    gravity, others = shoulder[:, 3], np.delete(shoulder, 3, axis=1)
    misfit = gravity - others @ np.linalg.lstsq(others, gravity, rcond=None)[0]
    return float(np.linalg.norm(misfit) / (np.linalg.norm(gravity) + 1e-300))
