"""The normal modes of the pendulum linearised about hanging, and the unstable ones of upright."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.chain import Chain
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum, peak_gravity
from nnm_gym.support.checks import Array

GOAL = np.array([np.pi, 0.0, 0.0, 0.0])


class LinearModes(NamedTuple):
    """What `linear_modes` returns."""

    frequencies: Array
    shapes: Array


def linear_modes(pendulum: PendulumLike = None) -> LinearModes:
    """Compute the normal modes of the pendulum linearised about the hanging position.

    They solve (∂²V/∂q² − ω²·M)·v = 0.

    Args:
        pendulum: A `Pendulum`, a dict of its fields, or the path of a parameter file. The default
            is the paper's pendulum.

    Returns:
        The `frequencies` ω in rad/s, of shape `(2,)`, and the `shapes` v, of shape `(2, 2)`. Each
            row of `shapes` is one mode, scaled so that q1 = 1. The slow mode comes first.
    """
    if isinstance(pendulum, Chain):
        mass, stiffness = pendulum.mass_matrix(np.zeros(pendulum.links)), pendulum.stiffness
    else:
        c = as_pendulum(pendulum).coefficients
        mass = mass_matrix(c, 0.0)
        stiffness = np.array([[peak_gravity(c), c.weight2], [c.weight2, c.weight2]])
    squares, vectors = np.linalg.eig(np.linalg.solve(mass, stiffness))
    squares, vectors = squares.real, vectors.real  # they are real, but may come as complex numbers
    order = np.argsort(squares)
    return LinearModes(np.sqrt(squares[order]), (vectors / vectors[0]).T[order])


def slowness(pendulum: PendulumLike) -> float:
    """Return the period of this pendulum's slow mode, divided by that of the paper's pendulum."""
    return linear_modes().frequencies[0] / linear_modes(pendulum).frequencies[0]


def unstable_coordinates(pendulum: Pendulum, torque_limit: ArrayLike) -> Array:
    """Return the matrix (2, 4) that maps x − GOAL to the slow and the fast unstable coordinate.

    Upright has the same mass matrix as hanging and the opposite stiffness. So it has the same mode
    shapes v, and each frequency ω becomes a rate of divergence. The coordinate z = vᵀ·M·(Δq + q̇/ω)
    obeys ż = ω·z + vᵀ·τ/ω. Each z is scaled so that beyond |z| = 1 no torque within the limit can
    bring it back.
    """
    rates, shapes = linear_modes(pendulum)
    rows = shapes @ mass_matrix(pendulum.coefficients, 0.0)
    reach = np.abs(shapes) @ np.asarray(torque_limit) / rates**2
    return np.hstack([rows, rows / rates[:, None]]) / reach[:, None]
