"""Fits the terms by linear least squares on the momentum balance of each joint.

Between two samples, a joint's momentum changes by the integral of all torques on it. This form of
the dynamics needs no accelerations. Both sides go through the same low-pass filter, which keeps the
equation valid and removes the noise of the speeds.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares, nnls

from nnm_gym.estimation.regression import Equations, equations_of, regressors_of  # noqa: F401
from nnm_gym.identification.terms import DELAY, TERMS, Space
from nnm_gym.support.checks import Array

_ANCHOR = 1e3  # the weight of the equation that fixes the size of a free swing's terms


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
