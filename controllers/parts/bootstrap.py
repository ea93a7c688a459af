"""The Bootstrap stage: remove energy, so that a swing-up can begin from hanging."""

import numpy as np

from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array


def bootstrap_torque(c: Coefficients, x: Array, rate: float) -> Array:
    """τ = −D·q̇ with a diagonal D, so that it still takes energy out once the motors clip it.

    Each entry of D slows its joint at 2 · `rate`, in 1/s, while the other joint is free.
    """
    mass = mass_matrix(c, x[1])
    damping = 2 * rate * (mass[0, 0] * mass[1, 1] - mass[0, 1] ** 2)
    return np.array((-damping / mass[1, 1] * x[2], -damping / mass[0, 0] * x[3]))
