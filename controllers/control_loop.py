"""A controller for a control loop of your own: raw angles in, and torques out."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym import ENV_ID
from nnm_gym.controllers.base import Controller
from nnm_gym.physics.dynamics import trig_of, wrap
from nnm_gym.physics.rig import RigLike, as_rig
from nnm_gym.support.checks import Array, numbers

# Angles at which it is tried before the first real step: at rest, in a swing, and upright.
_WARM_UP = (0.0, 0.0), (0.001, 0.0), (1.0, 0.5), (1.0, 0.5), (np.pi, 0.0), (np.pi, 0.0)


class Loop:
    """Call it once in each control step. It simulates nothing, and has compiled all that it needs
    by the time that it is made.

    Args:
        maker: takes an env, and gives the controller.
        rig: the sensors and the drives. The loop differences the angles, whatever its `speeds` are.
        **settings: arguments of the env, such as `pendulum`, `torque_limit` and `frame_skip`.

    Attributes:
        controller: what it runs.
        dt: the time from one call to the next, in s.
    """

    def __init__(self, maker: Any, rig: RigLike, **settings: Any) -> None:
        rig = replace(as_rig(rig), speeds="differenced", speed_noise=0)
        env: Any = gym.make(ENV_ID, rig=rig, **settings)
        self.controller: Controller = maker(env)
        self.dt: float = env.unwrapped.dt
        self._limit = np.array(env.unwrapped.torque_limit)
        self._last: Array | None = None
        self._state: Any = None
        for angles in _WARM_UP:
            self(angles)
        self.reset()

    def __call__(self, angles: ArrayLike) -> Array:
        """The two torques to apply now, in N·m, for the two angles as they were read, in rad."""
        now = numbers("angles", angles, (2,))
        speeds = np.zeros(2) if self._last is None else wrap(now - self._last) / self.dt
        start = [self._last is None]
        action, self._state = self.controller.predict([*trig_of(*now), *speeds], self._state, start)
        self._last = now
        return action * self._limit

    def reset(self) -> None:
        """Forget all about the run so far. Call it after any pause."""
        self._last = self._state = None
