"""The time grid of the online planners, and the modal coordinates of the upright pendulum."""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import quick_wrap, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.linear import GOAL, linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum, top_speed
from nnm_gym.support.checks import Array

# The time between nodes, in time constants of the fast mode: 20 ms for the paper's pendulum.
_NODE_SPACING = 0.2
_NODE_TURN = 1.5  # rad, the most that a joint may turn between nodes, if the control rate allows
_STEP_TURN = 0.25  # rad, the most that a joint may turn in one RK4 step


class Grid(NamedTuple):
    """A plan's time grid, with a state at each node and a constant torque between nodes."""

    c: Coefficients
    node: float  # s from one node to the next
    steps: int  # RK4 steps from node to node
    rates: Array  # (2,), 1/s, the growth rates of the slow and the fast mode at upright
    # (4, 4), maps x − GOAL to the two growing and then the two decaying modes of upright. Each
    # coordinate is in rad, and equals the lean of the link that the mode moves most.
    modal: Array
    shapes: Array  # (4, 4), the inverse of `modal`


class Outlook(NamedTuple):
    """What a planner intends to do from the present node on."""

    path: Array  # (n, 6), the state and the torque at each node
    arrives: bool  # whether the path ends upright
    spacing: float = 0.0  # s, the duration of every interval but the first, which lasts one node


def grid_for(pendulum: Pendulum, dt: float) -> Grid:
    """The grid whose nodes are a whole number of control steps of `dt` s apart."""
    rates, shapes = linear_modes(pendulum)
    shapes = shapes.T / np.abs(np.cumsum(shapes, axis=1)).max(axis=1)
    shapes = np.block([[shapes, shapes], [shapes * rates, -shapes * rates]])
    speed = top_speed(pendulum.coefficients)
    node = dt * max(round(min(_NODE_SPACING / rates[1], _NODE_TURN / speed) / dt), 1)
    steps = math.ceil(node * speed / _STEP_TURN)
    modal = np.linalg.inv(shapes).astype(float)
    return Grid(pendulum.coefficients, float(node), steps, rates, modal, shapes)


def modes_at(grid: Grid, row: Array) -> tuple[Array, Array]:
    """Returns a state's modal coordinates, and the nearest upright state in unwrapped angles."""
    deviation = row[:4] - GOAL
    deviation[:2] = wrap(deviation[:2])
    return grid.modal @ deviation, row[:4] - deviation


def continued_to_upright(grid: Grid, path: Array, more: int) -> Array:
    """Extend a path by `more` nodes without torque, over which all its modes fade to zero.

    The extension does not obey the dynamics. It is only an initial guess for an optimiser.
    """
    (modes, top), nodes = modes_at(grid, path[-1]), np.arange(1, more + 1)[:, None]
    fading = np.exp(-grid.node * nodes * grid.rates[[0, 1, 0, 1]]) * (1 - (nodes / more) ** 2)
    longer = np.zeros((len(path) + more, 6))
    longer[: len(path)], longer[len(path) :, :4] = path, top + (fading * modes) @ grid.shapes.T
    return longer


def modal_of(modal: Array, row: int, x: State) -> float:
    """One modal coordinate of a state."""
    lean1, lean2, v1, v2 = quick_wrap(x[0] - np.pi), quick_wrap(x[1]), x[2], x[3]
    return modal[row, 0] * lean1 + modal[row, 1] * lean2 + modal[row, 2] * v1 + modal[row, 3] * v2
