"""Classical energy shaping with an LQR catch: what can be done without any mode."""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.base import SwingUpController
from nnm_gym.controllers.parts.laws import energy_of, put, state_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.support.checks import Array


class Gains(NamedTuple):
    """Each term's torque as a fraction of the limit, so that one set serves every limit."""

    energy: float  # for an error of one radian's work at a speed of the slow mode's frequency
    elbow_spring: float  # at a right angle
    elbow_damper: float  # at that speed
    most: float  # the energy term's ceiling, which lets the elbow's terms act during the climb


# From a cross-entropy search on success and time, over four pendulums and limits from 3% to 8% of
# the weight. A higher ceiling is faster on the paper's pendulum, and stalls some others.
_GAINS = Gains(energy=5.9, elbow_spring=12.6, elbow_damper=6.5, most=7.0)


@compiled
def _shape(c: Coefficients, gains: Gains, rate: float, limits: Array, observations: Array) -> Array:
    """τ = k_E·(E_max − E)·q̇, and on the elbow −k_P·sin q2 − k_D·q̇2 to straighten the pendulum."""
    actions = np.empty_like(limits)
    for i in range(len(limits)):
        x, limit = state_of(observations[i]), limits[i]
        lack = (2 * peak_gravity(c) - energy_of(c, x)) / max(limit[0], limit[1])
        speed = x[2:] / rate
        action = min(max(gains.energy * lack, -gains.most), gains.most) * speed
        action[1] -= gains.elbow_spring * np.sin(x[1]) + gains.elbow_damper * speed[1]
        if lack > 0 and speed[0] == 0 and speed[1] == 0:
            action = np.ones(2)  # at exact rest the law gives no torque, and would never start
        put(actions[i], action)
    return actions


class EnergyController(SwingUpController):
    """Pump until the energy is that of upright, and catch the pendulum when it passes there.

    Args:
        env: the env to read the settings from.
        compensate_friction: whether to learn the joints' friction and cancel it.
        estimate_state: as for `Controller`.
    """

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> Array:
        return _shape(self._c, _GAINS, self._rates[0], limits, observations)
