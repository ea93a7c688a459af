"""The proxy env that an agent's wrappers get instead of the scored env."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.envs.single import WeakDoublePendulumEnv
from nnm_gym.envs.task import Task
from nnm_gym.physics.dynamics import energy, trig_of, wrap
from nnm_gym.support.checks import Array


class StandIn(WeakDoublePendulumEnv):
    """An env of the nominal task that simulates nothing, and forwards actions to the scored env.

    Its state is reconstructed from the observation. Writing to it has no effect on the episode.
    """

    scored_reset: Callable[[], Any]
    scored_step: Callable[[Any], Any]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        super().reset(seed=seed)
        observation, info, state = self.scored_reset()
        return observation, self._mirror(observation, info, state)

    def step(self, action: Any) -> Any:
        observation, reward, info, state = self.scored_step(action)
        self.data.time += self._task.dt
        self._action = tuple(np.clip(action, -1, 1).tolist())
        self.data.ctrl[:] = self.torques = tuple(np.multiply(self._action, self._controls).tolist())
        self._tally = self._tally[0] + 1, 0, 0
        return observation, reward, False, False, self._mirror(observation, info, state)

    def _mirror(self, observation: Array, info: Mapping[str, Any], state: Array) -> dict[str, Any]:
        """Set this env's state from the observation, and return `info` with the observed energy.

        Under sensor noise, the true `state` supplies only the number of whole turns.
        """
        angles = state[:2]
        if not np.allclose(observation[:4], trig_of(*angles), rtol=0, atol=1e-14):
            angles = angles + wrap(np.arctan2(observation[1:4:2], observation[0:4:2]) - angles)
        self.state = np.append(angles, observation[4:])
        cos1, sin1, cos2, sin2, v1, v2 = observation.tolist()
        return {
            **info,
            "energy": energy(self._task.pendulum.coefficients, (cos1, sin1, cos2, sin2), v1, v2),
        }


def stand_in(
    task: Task, picture: Mapping[str, Any], reset: Callable[[], Any], step: Callable[[Any], Any]
) -> gym.Env[Any, Any]:
    """Make a `StandIn`. `picture` holds the env's rendering arguments."""
    spec = replace(gym.spec(ENV_ID), entry_point=f"{__name__}:StandIn", disable_env_checker=True)
    env: Any = gym.make(spec, **vars(task), **picture)
    # Use closures, so that the stand-in's attributes do not expose the scored env.
    env.unwrapped.scored_reset = lambda: reset()
    env.unwrapped.scored_step = lambda action: step(action)
    return env
