"""Classical energy shaping with an LQR catch: a baseline that uses no normal mode."""

import numpy as np

from nnm_gym.controllers.laws import clip, energy_of, state_of
from nnm_gym.controllers.staged import SwingUpController
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.support.checks import Array

# Each gain gives its term's torque as a fraction of the limit, so the same gains suit every limit.
# They were found by a cross-entropy search on success and time, over four pendulums and torque
# limits from 3% to 8% of the gravity torque. The unit of speed is the slow mode's frequency.
_ENERGY_GAIN = 5.9  # for an energy error equal to the work of the stronger motor over 1 rad
_ELBOW_SPRING, _ELBOW_DAMPER = 12.6, 6.5
# Caps the energy term, so that the elbow terms also act while pumping. A higher cap is faster on
# the paper's pendulum, but stalls some others.
_ENERGY_CAP = 7.0


@compiled
def _shaping(c: Coefficients, rate: float, limits: Array, observations: Array) -> Array:
    """τ = k_E·(E_max − E)·q̇, and on the elbow −k_P·sin q2 − k_D·q̇2 to straighten the pendulum."""
    actions = np.empty_like(limits)
    for i in range(len(limits)):
        x = state_of(observations, i)
        deficit = (2 * peak_gravity(c) - energy_of(c, x)) / max(limits[i, 0], limits[i, 1])
        pumping, v1, v2 = clip(_ENERGY_GAIN * deficit, _ENERGY_CAP), x[2] / rate, x[3] / rate
        straightening = _ELBOW_SPRING * np.sin(x[1]) + _ELBOW_DAMPER * v2
        actions[i, 0], actions[i, 1] = pumping * v1, pumping * v2 - straightening
        if deficit > 0 and v1 == 0 and v2 == 0:
            actions[i, 0] = actions[i, 1] = 1  # at exact rest the law would never start
    return actions


class EnergyController(SwingUpController):
    """Energy shaping: pump energy until it equals that of upright, and catch the pendulum by LQR.

    Args:
        env: The env to read the settings from.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.
    """

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> Array:
        """Compute τ = k·(E_max − E)·q̇, plus a PD term that straightens the elbow.

        Args:
            observations: Shape `(n, 6)`.
            limits: The torque that is left after friction compensation, in N·m, shape `(n, 2)`.
            memory: Not used.

        Returns:
            The torques as fractions of `limits`, not yet clipped, shape `(n, 2)`.
        """
        return _shaping(self._c, self._rates[0], limits, observations)
