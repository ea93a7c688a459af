"""Random pendulums of widely different shapes."""

from dataclasses import replace
from typing import Any

import numpy as np

from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum

_MASS, _LENGTH = (0.3, 3.0), (0.2, 1.0)  # kg and m, each drawn log-uniformly for each link
_COM = 0.3, 0.9  # as a fraction of the link's length
GRAVITY_TORQUE = 6.5  # N·m, of every unknown pendulum; the paper's has 6.49
# The most friction, as fractions of the torque limit: dry, and viscous at a speed of one radian in
# the fast mode's time constant.
_DRY, _VISCOUS = 0.3, 0.03


def rods(m1: float, m2: float, l1: float, l2: float) -> Pendulum:
    return Pendulum((m1, m2), (l1, l2), (l1 / 2, l2 / 2), (m1 * l1**2 / 12, m2 * l2**2 / 12))


def random_pendulum(random: np.random.Generator) -> Pendulum:
    """Two rods of random masses and lengths, with their centres of mass moved at random."""
    low, high = np.log([_MASS, _LENGTH]).T[:, :, None]
    mass, length = np.exp(random.uniform(low, high, (2, 2)))
    com: Any = length * random.uniform(*_COM, 2)
    return replace(rods(*mass, *length), com=com)


def unknown_pendulum(random: np.random.Generator, friction_for: float = 0.0) -> Pendulum:
    """A pendulum of the suite "unknown", with friction in proportion to a torque limit in N·m.

    Its masses are scaled to `GRAVITY_TORQUE`. That loses no generality, as masses and torques that
    are scaled alike give the same motion.
    """
    drawn = random_pendulum(random)
    factor = GRAVITY_TORQUE / drawn.peak_gravity_torque
    dry, viscous = friction_for * random.uniform(0, [[_DRY], [_VISCOUS]], (2, 2))
    fields: Any = {
        "mass": factor * np.array(drawn.mass),
        "inertia": factor * np.array(drawn.inertia),
        "friction": dry,
        "damping": viscous / linear_modes(drawn).frequencies[1],
    }
    return replace(drawn, **fields)
