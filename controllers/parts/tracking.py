"""Time-varying LQR about a plan, at any control rate."""

import functools
from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.catch import lqr
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.integrator import flow, flow_jacobian
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.planning import Plan
from nnm_gym.support.checks import Array

# The cost of a deviation, relative to that of the gravity torque that it causes. A higher weight
# would ask for more than the plan's spare torque.
_DEVIATION_WEIGHT = 0.01
# Feedback costs more where the plan leaves less spare torque. As fractions of the limit, these are
# the spare torque at which feedback has the weight 1, and the most spare torque that counts.
_USUAL_SPARE, _MAX_SPARE = 0.045, 0.1
_JACOBIAN_STEP = 4  # physics steps in each RK4 step of the linearisation


class Reference(NamedTuple):
    """A row for each control step: τ = torques[k] − gains[k]·(x − states[k])."""

    states: Array
    torques: Array
    gains: Array


@functools.lru_cache(maxsize=16)
def reference(plan: Plan, frame_skip: int) -> Reference:
    """Resample a plan to the env's control step, and compute the feedback gains that track it."""
    c, dt, limit = plan.pendulum.coefficients, frame_skip * TIMESTEP, plan.torque_limit
    within = [plan.states[:-1]]
    for _ in range(plan.frame_skip - 1):
        within.append(flow(c, within[-1], plan.torques, TIMESTEP, 1))
    states = np.stack(within, axis=1).reshape(-1, 4)[::frame_skip].copy()
    torques = np.zeros((len(states) * frame_skip, 2))
    torques[: len(plan.torques) * plan.frame_skip] = plan.torques.repeat(plan.frame_skip, axis=0)
    torques = torques.reshape(-1, frame_skip, 2).mean(axis=1)

    jacobians = flow_jacobian(c, states, torques, dt, -(-frame_skip // _JACOBIAN_STEP), 6)
    rate, mass = linear_modes(plan.pendulum).frequencies[0], mass_matrix(c, 0.0)
    q = _DEVIATION_WEIGHT * rate**2 * mass[0, 0] * np.kron(np.diag([rate**2, 1]), mass)
    room = np.clip(1 - np.abs(torques) / limit, 1e-6, _MAX_SPARE)
    weights = (limit.max() / limit * _USUAL_SPARE / room) ** 2
    cost, gains = lqr(plan.pendulum, limit, dt)[1], np.empty((len(states), 2, 4))
    for k in reversed(range(len(states))):
        a, b, r = jacobians[k, :, :4], jacobians[k, :, 4:], np.diag(weights[k])
        gains[k] = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
        closed = a - b @ gains[k]
        cost = q + gains[k].T @ r @ gains[k] + closed.T @ cost @ closed
    return Reference(states, torques, gains)
