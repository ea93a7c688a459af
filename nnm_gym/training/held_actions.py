"""Hold each action for several steps of an env that has a rig, and show a short history.

A longer `frame_skip` would not do: the rig would difference its angles over that longer step.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from nnm_gym.support.checks import Array


class HeldActions(VectorWrapper):
    """For an env without autoreset, whose own episodes never end. The sub-envs start out of step.

    Args:
        hold: env steps an action. The reward is that of the last.
        history: how many of the latest observations make one, the oldest first.
        lengths: the actions in an episode of each sub-env.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], hold: int, history: int, lengths: Array
    ) -> None:
        super().__init__(env)
        space: Any = env.single_observation_space
        high = np.tile(space.high, history)
        self.single_observation_space = Box(-high, high, dtype=np.float64)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._hold, self._history, self._lengths = hold, history, lengths
        self._frames, self._left = np.zeros((self.num_envs, 6 * history)), lengths.copy()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        rows, n = (options or {}).get("reset_mask", ...), self.num_envs
        self._frames[rows] = np.tile(observations[rows], self._history)
        self._left[rows] = self._lengths[rows] * (np.arange(1, n + 1) / n if rows is ... else 1)
        return self._frames.copy(), info

    def step(self, actions: Any) -> Any:
        frames = [self._frames]
        for _ in range(self._hold):
            observations, rewards, terminated, _, info = self.env.step(actions)
            frames.append(observations)
        self._frames = np.hstack(frames[-self._history :])[:, -6 * self._history :]
        self._left -= 1
        return self._frames.copy(), rewards, terminated, self._left <= 0, info
