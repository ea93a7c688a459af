"""A lower bound on the swing-up time, from the rate at which the motors can supply energy."""

import math

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE, Task
from nnm_gym.physics.dynamics import energy, mass_matrix, potential_energy, trig_of


def power_floor(task: Task) -> float:
    """Returns a time in s that no controller can beat, from any of the task's starts near hanging.

    By the Cauchy–Schwarz inequality, Ė = τᵀ·q̇ ≤ √(τᵀ·M⁻¹·τ)·√(2·E). So √(2·E) rises at a rate of
    at most √(τᵀ·M⁻¹·τ). The expression under that root is convex in τ and in cos q2, so it is
    largest at their extremes.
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
    # An upper bound on the initial energy: the highest start, plus the kinetic energy of a straight
    # pendulum at the highest initial speeds.
    given = potential_energy(c, trig_of(lean, lean)) + energy(c, trig_of(0, 0), noise, noise)
    return max(math.sqrt(2 * needed) - math.sqrt(2 * given), 0) / rate * (noise < np.pi / 2)
