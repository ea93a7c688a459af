"""Register your own controller. This one pumps in energy while it keeps the elbow straight.

nnm-gym --import examples/own_controller.py benchmark -c pump,energy --torque-limit 2.0,1.0
"""

import numpy as np
from numpy.typing import NDArray

from nnm_gym import benchmark, controllers

Array = NDArray[np.float64]


class Pump(controllers.SwingUpController):
    """The base class adds the LQR catch, friction compensation and `predict`."""

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> Array:
        """Return actions (n, 2), as fractions of the torque limits, for observations (n, 6)."""
        sin2, speeds = observations[:, 3], observations[:, 4:]
        lack = (self.pendulum.max_energy - self.energy(observations)) / limits.max(axis=1)
        actions = 2 * np.clip(lack, -1, 1)[:, None] * speeds
        actions[:, 1] -= 12 * sin2 + 2 * speeds[:, 1]
        return actions


controllers.register("pump", Pump)

if __name__ == "__main__":
    print(benchmark.run(controllers=["pump", "energy"], torque_limits=[1], seeds=6))
