"""Random pendulums of widely different shapes, all with the same peak gravity torque."""

from dataclasses import replace
from typing import Any

import numpy as np

from nnm_gym.physics.pendulum import Pendulum

_MASS, _LENGTH = (0.3, 3.0), (0.2, 1.0)  # kg and m, each drawn log-uniformly for each link
_COM = 0.3, 0.9  # as a fraction of the link's length


def rods(m1: float, m2: float, l1: float, l2: float) -> Pendulum:
    return Pendulum((m1, m2), (l1, l2), (l1 / 2, l2 / 2), (m1 * l1**2 / 12, m2 * l2**2 / 12))


def random_pendulum(random: np.random.Generator) -> Pendulum:
    """Two rods of random masses and lengths, with their centres of mass moved at random."""
    low, high = np.log([_MASS, _LENGTH]).T[:, :, None]
    mass, length = np.exp(random.uniform(low, high, (2, 2)))
    com: Any = length * random.uniform(*_COM, 2)
    return replace(rods(*mass, *length), com=com)
