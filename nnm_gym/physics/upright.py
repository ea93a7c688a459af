"""The pendulum linearised about upright, and how much of a fall its motors can undo."""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

GOAL = np.array([np.pi, 0.0, 0.0, 0.0])


def fall_coordinates(pendulum: Pendulum, torque_limit: ArrayLike) -> Array:
    """The matrix (2, 4) that takes x − GOAL to its slow and its fast unstable coordinate.

    Upright has the mass matrix of hanging and the opposite stiffness, so it has the same shapes v,
    and each frequency ω turns into a rate of falling. The coordinate z = vᵀ·M·(Δq + q̇/ω) obeys
    ż = ω·z + vᵀ·τ/ω. It is scaled so that past |z| = 1 no torque within the limit brings it back.
    """
    rates, shapes = linear_modes(pendulum)
    rows = shapes @ mass_matrix(pendulum.coefficients, 0.0)
    reach = np.abs(shapes) @ np.asarray(torque_limit) / rates**2
    return np.hstack([rows, rows / rates[:, None]]) / reach[:, None]
