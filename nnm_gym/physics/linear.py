"""The normal modes of the pendulum linearised about hanging."""

from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import peak_gravity
from nnm_gym.support.checks import Array


class LinearModes(NamedTuple):
    """The two small oscillations, slow one first."""

    frequencies: Array  # (2,), rad/s
    shapes: Array  # (2, 2), one mode a row, with q1 = 1


def linear_modes(pendulum: PendulumLike = None) -> LinearModes:
    """Solve (∂²V/∂q² − ω²·M)·v = 0 at the hanging position."""
    c = as_pendulum(pendulum).coefficients
    stiffness = [[peak_gravity(c), c.weight2], [c.weight2, c.weight2]]
    squares, vectors = np.linalg.eig(np.linalg.solve(mass_matrix(c, 0.0), stiffness))
    squares, vectors = squares.real, vectors.real  # they are real, but may come as complex numbers
    order = np.argsort(squares)
    return LinearModes(np.sqrt(squares[order]), (vectors / vectors[0]).T[order])


def slowness(pendulum: PendulumLike) -> float:
    """The period of its slow mode, over that of the paper's pendulum."""
    return linear_modes().frequencies[0] / linear_modes(pendulum).frequencies[0]
