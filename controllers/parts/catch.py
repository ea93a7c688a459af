"""The LQR catch, for controllers that only bring the pendulum near the top."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from nnm_gym.checks import Array
from nnm_gym.controllers.laws import error, put, state_of, times
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.integrator import flow_jacobian
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.physics.upright import GOAL, fall_coordinates

SWING_UP, CATCH = range(2)
STAGES = ("SwingUp", "Catch")

_STATE_WEIGHT = 1.0  # a lean costs this many times the torque that holding it would
_CAUGHT, _LOST = 0.8, 1.5  # of the fall that the motors can undo
_ASKED = 1.5  # of the larger limit: the most torque that the LQR may want when it takes over
_NEAR = 0.5  # rad, for each joint: the reach of the linear model


def lqr(pendulum: Pendulum, limit: Array, dt: float) -> tuple[Array, Array]:
    """The discrete LQR about upright: the gain (2, 4) in N·m, and the cost-to-go (4, 4)."""
    steps = round(dt / TIMESTEP)
    (jacobian,) = flow_jacobian(pendulum.coefficients, GOAL[None], np.zeros((1, 2)), dt, steps, 6)
    a, b = jacobian[:, :4], jacobian[:, 4:] * limit / limit.max()
    stiffness = linear_modes(pendulum).frequencies[0] ** 2 * mass_matrix(pendulum.coefficients, 0.0)
    q = block_diag(_STATE_WEIGHT * stiffness * stiffness[0, 0], np.zeros((2, 2)))
    cost = solve_discrete_are(a, b, q, np.eye(2))
    gain = np.linalg.solve(np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
    return gain * (limit / limit.max())[:, None], cost


def design_catches(pendulum: Pendulum, limits: Array, dt: float) -> Array:
    """For each limit, (4, 4): the LQR gain stacked on the fall coordinates."""
    return np.array(
        [np.vstack([lqr(pendulum, x, dt)[0], fall_coordinates(pendulum, x)]) for x in limits]
    )


@compiled
def catch(
    designs: Array, limits: Array, observations: Array, memory: Array, torques: Array
) -> None:
    """Replace `torques` by the LQR's wherever it has taken over, and note the stage."""
    for i in range(len(observations)):
        deviation = error(state_of(observations[i]), GOAL)
        response = times(designs[i], deviation)
        fall = max(abs(response[2]), abs(response[3]))
        near = max(abs(deviation[0]), abs(deviation[1])) < _NEAR
        if memory[i, 0] == CATCH:
            caught = near and fall < _LOST
        else:
            # A fast pass can have no fall in the linear model and yet saturate the LQR.
            asked = max(abs(response[0]), abs(response[1])) / max(limits[i, 0], limits[i, 1])
            caught = near and fall < _CAUGHT and asked < _ASKED
        memory[i, 0] = CATCH if caught else SWING_UP
        if caught:
            put(torques[i], -response[:2])
