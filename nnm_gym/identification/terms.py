"""The ten terms in which the dynamics are linear, and their conversion to and from a pendulum.

Not every set of terms is physically possible for two rigid links. The fits therefore use a
different set of unknowns, for which simple lower bounds exclude the impossible ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnm_gym.estimation.terms import LINK_TERMS, TERMS, pendulum_of, terms_of  # noqa: F401
from nnm_gym.support.checks import Array

UPPER_LENGTH, DELAY = 2, 10  # indices into the unknowns


class Space(NamedTuple):
    """The space of the eleven unknowns that the fits optimise.

    The unknowns are the ten terms and then the delay, with three substitutions. The length l1 of
    the first link replaces the coupling. inertia1 and weight1 are replaced by what remains of them
    after subtracting the contribution of the lightest possible second link.

    Attributes:
        gravity: The gravitational acceleration, in m/s².
        sizes: A typical value of each unknown.
        upper_length: l1 in m, if it is known.
        longest_delay: The upper bound on the delay, in s.
        gravity_torque: For free swings, the sum of the two weights in N·m. All terms are scaled to
            it, as nothing else fixes their size.
    """

    gravity: float
    sizes: Array
    upper_length: float | None
    longest_delay: float
    gravity_torque: float | None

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


def space_for(
    terms: Array,
    gravity: float,
    lengths: Sequence[float] | None,
    longest_delay: float,
    gravity_torque: float | None,
) -> Space:
    """Return a `Space` whose typical sizes come from the `terms` of a rough fit."""
    weight = max(terms[3] + terms[4], 1e-9)
    inertia = max(terms[0] + terms[1], 1e-3 * weight / gravity)
    length, viscous = gravity * inertia / weight, np.sqrt(inertia * weight) / 100
    sizes = [inertia, inertia / 10, length, weight, weight / 4, viscous, viscous, inertia / 10]
    sizes += [weight / 100, weight / 100, 0.01]
    return Space(
        gravity, np.array(sizes), lengths[0] if lengths else None, longest_delay, gravity_torque
    )
