"""The least time in which motors can supply the energy of a swing-up."""

import math

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE, Task
from nnm_gym.physics.dynamics import energy, mass_matrix, potential_energy, trig_of


def power_floor(task: Task) -> float:
    """In s: no controller is upright sooner, from any of the task's starts near hanging.

    By the Cauchy–Schwarz inequality, Ė = τᵀ·q̇ ≤ √(τᵀ·M⁻¹·τ)·√(2·E). So √(2·E) rises no faster
    than the first root. That is convex in τ and in cos q2, and so is largest at their extremes.
    """
    c, noise = task.pendulum.coefficients, task.reset_noise_scale
    torques = np.array([[1, 1], [1, -1]]) * task.torque_limit
    rate = max(
        math.sqrt(torque @ np.linalg.solve(mass_matrix(c, elbow), torque))
        for torque in torques
        for elbow in (0, np.pi)
    )
    needed = potential_energy(c, trig_of(np.pi - UPRIGHT_ANGLE, 0.0))
    lean = min(noise, np.pi / 2)
    # No start has more than the highest one would with the kinetic energy of a straight pendulum.
    given = potential_energy(c, trig_of(lean, lean)) + energy(c, trig_of(0, 0), noise, noise)
    return max(math.sqrt(2 * needed) - math.sqrt(2 * given), 0) / rate * (noise < np.pi / 2)
