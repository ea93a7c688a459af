"""The unknowns that the fits optimise, and their fit to the regression's linear equations.

Not every set of terms is physically possible for two rigid links. The fits therefore use a
different set of unknowns, for which simple lower bounds exclude the impossible ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from nnm_gym.estimation.regression import Equations
from nnm_gym.estimation.terms import LINK_TERMS, TERMS
from nnm_gym.support.checks import Array

UPPER_LENGTH, DELAY = 2, 10  # indices into the unknowns
_ANCHOR = 1e3  # the weight of the equation that fixes the size of a free swing's terms


class Space(NamedTuple):
    """The space of the eleven unknowns that the fits optimise.

    The unknowns are the ten terms and then the delay, with three substitutions. The length l1 of
    the first link replaces the coupling. inertia1 and weight1 are replaced by what remains of them
    after subtracting the contribution of the lightest possible second link.
    """

    gravity: float  # m/s²
    sizes: Array  # a typical value of each unknown
    upper_length: float | None  # m, l1 if it is known
    longest_delay: float  # s
    gravity_torque: float | None  # N·m; free swings do not fix the terms' size, so this does

    @staticmethod
    def sizes_for(terms: Array, gravity: float) -> Array:
        """Return a typical value of each unknown, from the `terms` of a rough fit."""
        weight = max(terms[3] + terms[4], 1e-9)
        inertia = max(terms[0] + terms[1], 1e-3 * weight / gravity)
        length, viscous = gravity * inertia / weight, np.sqrt(inertia * weight) / 100
        sizes = [inertia, inertia / 10, length, weight, weight / 4, viscous, viscous, inertia / 10]
        return np.array([*sizes, weight / 100, weight / 100, 0.01])

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.zeros_like(self.sizes), np.full_like(self.sizes, np.inf)
        low[:LINK_TERMS], high[DELAY] = 1e-3 * self.sizes[:LINK_TERMS], self.longest_delay
        if self.upper_length is not None:
            low[UPPER_LENGTH], high[UPPER_LENGTH] = self.upper_length * (1 + np.array([0, 1e-9]))
        return low, high

    def terms(self, unknowns: Array) -> Array:
        spare_inertia, inertia2, length, spare_weight, weight2 = unknowns[:LINK_TERMS]
        moment = weight2 / self.gravity
        lightest = moment**2 / inertia2
        inertia1 = spare_inertia + lightest * length**2
        weight1 = spare_weight + self.gravity * lightest * length
        terms = np.array([inertia1, inertia2, moment * length, weight1, *unknowns[4:DELAY]])
        return terms * self.gravity_torque / (weight1 + weight2) if self.gravity_torque else terms

    def nearest(self, terms: Array, delay: float) -> Array:
        """Return unknowns within the bounds. They give `terms` exactly if those are possible."""
        low, high = self.bounds
        unknowns = np.append(terms, delay).clip(low, np.inf)
        moment = unknowns[4] / self.gravity
        length = unknowns[UPPER_LENGTH] = self.upper_length or terms[2] / moment
        unknowns[0] -= moment**2 / unknowns[1] * length**2
        unknowns[3] -= self.gravity * moment**2 / unknowns[1] * length
        return unknowns.clip(low, high)

    def jacobian(self, unknowns: Array) -> Array:
        """Return the Jacobian (10, 11) of the terms, by complex-step differentiation."""
        offsets = np.diag(1e-30j * self.sizes)
        return np.array([self.terms(unknowns + x).imag for x in offsets]).T / (1e-30 * self.sizes)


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
