"""Run a controller in your own control loop, from measured angles to torques."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym import ENV_ID
from nnm_gym.controllers.controller import Controller
from nnm_gym.physics.dynamics import trig_of, wrap
from nnm_gym.physics.rig import RigLike, as_rig
from nnm_gym.support.checks import Array, numbers

# Angles (at rest, swinging and upright) that the controller is called with in advance, so that its
# code is compiled before the first real step.
_WARM_UP_ANGLES = (0.0, 0.0), (0.001, 0.0), (1.0, 0.5), (1.0, 0.5), (np.pi, 0.0), (np.pi, 0.0)


class Loop:
    """A controller for a real pendulum. Call it in each control step, with the measured angles.

    It runs no simulator, and its code is compiled by the time that the constructor returns.

    Args:
        maker: A callable that takes an env and returns the controller.
        rig: A description of the sensors and the drives. Its `speeds` setting is ignored, because
            the loop always computes the speeds from successive angles.
        **settings: Arguments of the env, such as `pendulum`, `torque_limit` and `frame_skip`.

    Attributes:
        controller: The controller that the loop runs.
        dt: The expected time from one call to the next, in s.
    """

    def __init__(self, maker: Any, rig: RigLike, **settings: Any) -> None:
        rig = replace(as_rig(rig), speeds="differenced", speed_noise=0)
        env: Any = gym.make(ENV_ID, rig=rig, **settings)
        self.controller: Controller = maker(env)
        self.dt: float = env.unwrapped.dt
        self._limit = np.array(env.unwrapped.torque_limit)
        self._last: Array | None = None
        self._state: Any = None
        if isinstance(self.controller, Controller):
            self.controller._compile()
        for angles in _WARM_UP_ANGLES:
            self(angles)
        self.reset()

    def __call__(self, angles: ArrayLike) -> Array:
        """Compute the torques to apply now.

        Args:
            angles: The measured shoulder and elbow angles in rad, shape `(2,)`.

        Returns:
            The shoulder and elbow torques in N·m, shape `(2,)`.
        """
        now = numbers("angles", angles, (2,))
        speeds = np.zeros(2) if self._last is None else wrap(now - self._last) / self.dt
        start = [self._last is None]
        action, self._state = self.controller.predict([*trig_of(*now), *speeds], self._state, start)
        self._last = now
        if not np.isfinite(action).all():
            self.reset()  # a NaN would stay in the controller's memory
            return np.zeros(2)
        return np.clip(action, -1, 1) * self._limit

    def reset(self) -> None:
        """Start a new run, and forget the previous one. Call this after any pause."""
        self._last = self._state = None
