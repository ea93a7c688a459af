"""The pendulum linearised about upright, and the states from which the motors can recover."""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

GOAL = np.array([np.pi, 0.0, 0.0, 0.0])


def largest_leans(states: Array) -> Array:
    """Return, for each row of states, how far the link that leans more is from upright, in rad."""
    return np.abs(wrap(np.cumsum(states[:, :2], axis=1) - np.pi)).max(axis=1)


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
