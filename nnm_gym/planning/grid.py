"""The time grid of online planning, and the coordinates in which a plan nears the top."""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import quick_wrap, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum, top_speed
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array

_NODE = 0.2  # of the fast mode's time constant: 20 ms for the paper's pendulum
_NODE_TURN = 1.5  # rad, the most that a joint may turn from node to node, if the rate allows
_STEP_TURN = 0.25  # rad, the most in one RK4 step


class Grid(NamedTuple):
    """A plan has a state at each node, and one torque from there to the next."""

    c: Coefficients
    node: float  # s
    steps: int  # RK4 steps from node to node
    rates: Array  # (2,), 1/s, of the slow and the fast fall from upright
    # (4, 4), from x − GOAL to the two growing and then the two decaying modes of upright. Each is
    # in rad, as the lean of the link that it moves most.
    modal: Array
    shapes: Array  # (4, 4), the inverse of that


def grid_for(pendulum: Pendulum, dt: float) -> Grid:
    """The grid whose nodes are a whole number of control steps of `dt` s apart."""
    rates, shapes = linear_modes(pendulum)
    shapes = shapes.T / np.abs(np.cumsum(shapes, axis=1)).max(axis=1)
    shapes = np.block([[shapes, shapes], [shapes * rates, -shapes * rates]])
    speed = top_speed(pendulum.coefficients)
    node = dt * max(round(min(_NODE / rates[1], _NODE_TURN / speed) / dt), 1)
    steps = math.ceil(node * speed / _STEP_TURN)
    modal = np.linalg.inv(shapes).astype(float)
    return Grid(pendulum.coefficients, float(node), steps, rates, modal, shapes)


def modes_at(grid: Grid, row: Array) -> tuple[Array, Array]:
    """A state's modal coordinates, and the nearest of the unwrapped upright states."""
    deviation = row[:4] - GOAL
    deviation[:2] = wrap(deviation[:2])
    return grid.modal @ deviation, row[:4] - deviation


def continued_to_upright(grid: Grid, path: Array, more: int) -> Array:
    """The path and `more` nodes without torque, over which all its modes fade: a mere guess."""
    (modes, top), nodes = modes_at(grid, path[-1]), np.arange(1, more + 1)[:, None]
    fading = np.exp(-grid.node * nodes * grid.rates[[0, 1, 0, 1]]) * (1 - (nodes / more) ** 2)
    longer = np.zeros((len(path) + more, 6))
    longer[: len(path)], longer[len(path) :, :4] = path, top + (fading * modes) @ grid.shapes.T
    return longer


def modal_of(modal: Array, row: int, x: State) -> float:
    """One modal coordinate of a state."""
    lean1, lean2, v1, v2 = quick_wrap(x[0] - np.pi), quick_wrap(x[1]), x[2], x[3]
    return modal[row, 0] * lean1 + modal[row, 1] * lean2 + modal[row, 2] * v1 + modal[row, 3] * v2
