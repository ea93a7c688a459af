"""Action repeat and frame stacking, for an env that has a rig (simulated sensors and drives).

A larger `frame_skip` is not equivalent, because the rig would then compute its speeds from angle
differences over that longer step.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from nnm_gym.support.checks import Array


class HeldActions(VectorWrapper):
    """Repeats each action, stacks the latest observations, and truncates the episodes.

    The first episodes are shortened by different amounts, so that the sub-envs are staggered.

    Args:
        env: A vector env without autoreset, whose own time limit is never reached.
        hold: The number of env steps per action. Only the last step's reward is returned.
        history: How many of the latest observations are stacked, the oldest first.
        lengths: The episode length of each sub-env, in actions.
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
