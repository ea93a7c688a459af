"""The Hold stage: the paper's PD law with gravity compensation, and when it can take over."""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.laws import error, gravity_at, load, saturate, times
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array

# Hold begins when stopping the fall needs less than this fraction of the limit. The remaining
# torque brings the pendulum to upright.
_ENTRY_LOAD = 0.8
_EXIT_LOAD = 3.0  # Hold ends at this multiple of the limit, far enough above 1 to ignore noise


class Hold(NamedTuple):
    stiffness: Array  # K_R, (2, 2), N·m/rad
    balance: Array  # (2, 4), from x − GOAL to the constant torque that just stops the fall


def design_hold(pendulum: Pendulum, rate: float) -> Hold:
    """Choose K_R = rate²·M, so that both links converge to upright at `rate`, in 1/s.

    Each mode of the upright pendulum has the unstable coordinate Δq + q̇/ω. At rest, the torque
    that keeps both coordinates from growing is the gravity torque. So this torque extends the
    paper's test, which applies at a turning point, to a pendulum that is still moving.
    """
    mass = mass_matrix(pendulum.coefficients, 0.0)
    rates, shapes = linear_modes(pendulum)
    falls = np.hstack([rates[:, None] ** 2 * shapes @ mass, rates[:, None] * shapes @ mass])
    return Hold(rate**2 * mass, np.linalg.solve(shapes, falls).astype(float))


def can_hold(c: Coefficients, hold: Hold, x: Array, limit: Array, holding: bool) -> bool:
    """Whether Hold can begin or, if already `holding`, continue."""
    need = load(times(hold.balance, error(x, GOAL)), limit)
    if holding:
        return need < _EXIT_LOAD
    return need < _ENTRY_LOAD and load(gravity_at(c, x), limit) < 1


def matrix_root(matrix: Array) -> Array:
    """The symmetric square root of a positive definite (2, 2) matrix."""
    root_determinant = np.sqrt(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2)
    shifted = matrix.copy()
    shifted[0, 0] += root_determinant
    shifted[1, 1] += root_determinant
    return shifted / np.sqrt(shifted[0, 0] + shifted[1, 1])


def hold_torque(c: Coefficients, hold: Hold, x: Array, limit: Array) -> Array:
    """τ = −K·(q − q_des) − D·q̇ + g(q), critically damped by D = √K·√M(q) + √M(q)·√K."""
    mass = mass_matrix(c, x[1])
    root_k, root_m = matrix_root(hold.stiffness), matrix_root(mass)
    damping = times(root_k, times(root_m, x[2:])) + times(root_m, times(root_k, x[2:]))
    spring = times(hold.stiffness, error(x, GOAL)[:2])
    return saturate(mass, gravity_at(c, x) - spring - damping, limit)
