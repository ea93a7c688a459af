"""Classical energy shaping with an LQR catch: what can be done without any mode."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.laws import clip, energy_of, state_of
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
    torques = np.empty_like(limits)
    for i in range(len(limits)):
        x, limit = state_of(observations[i]), limits[i]
        lack = (2 * peak_gravity(c) - energy_of(c, x)) / max(limit[0], limit[1])
        speed = x[2:] / rate
        action = min(max(gains.energy * lack, -gains.most), gains.most) * speed
        action[1] -= gains.elbow_spring * np.sin(x[1]) + gains.elbow_damper * speed[1]
        if lack > 0 and speed[0] == 0 and speed[1] == 0:
            action = np.ones(2)  # at exact rest the law gives no torque, and would never start
        # Clipped here, or with friction it would brake harder than it can pump.
        torques[i, 0], torques[i, 1] = clip(action[0], 1) * limit[0], clip(action[1], 1) * limit[1]
    return torques


class EnergyController(StagedController):
    """Pump until the energy is that of upright, and catch the pendulum when it passes there.

    Args:
        env: the env to read the settings from.
        compensate_friction: whether to learn the joints' friction and cancel it.
    """

    STAGES = catch.STAGES

    def __init__(self, env: Any, *, compensate_friction: bool = True) -> None:
        super().__init__(env, compensate_friction=compensate_friction)
        self._gains = _GAINS
        self._catches = catch.design_catches(self.pendulum, self._limits, self.dt)

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        torques = _shape(self._c, self._gains, self._rates[0], spare, observations)
        catch.catch(self._c, self._catches, which, spare, observations, memory, torques)
        return torques
