"""What it takes to train one Stable-Baselines3 model on one task."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from nnm_gym import ENV_ID
from nnm_gym.envs.sb3 import SB3VecEnv

# The policy options of every tuned recipe. Both are for speed on one core.
FAST_NETWORK = {"activation_fn": nn.ReLU, "optimizer_kwargs": {"fused": True}}


class Recipe(NamedTuple):
    """A model's algorithm, hyperparameters, env and callbacks.

    Attributes:
        algorithm: PPO, SAC, or a class that takes SAC's arguments.
        policy: The policy's class, or its name.
        env: Returns a new training env.
        options: The algorithm's other arguments.
        hold: The number of env steps for which each action is held.
        callbacks: Returns the callbacks to pass to `learn`. A loaded model needs them too.
    """

    algorithm: Any
    policy: Any
    env: Callable[[], VecEnv]
    options: Mapping[str, Any]
    hold: int = 1
    callbacks: Callable[[], list[BaseCallback]] = list

    def model(self, seed: int) -> Any:
        return self.algorithm(self.policy, self.env(), seed=seed, device="cpu", **self.options)


def sub_envs(num_envs: int, **settings: Any) -> VectorEnv[Any, Any, Any]:
    """The vector env that training steps, on one core."""
    options: Any = {"backend": "numba", "num_threads": 1, "autoreset_mode": "Disabled"}
    return gym.make_vec(ENV_ID, num_envs, **options, **settings)


def with_reward_scale(envs: VectorEnv[Any, Any, Any], scale: float) -> SB3VecEnv:
    """Adapt a vector env to Stable-Baselines3, with its rewards multiplied by `scale`."""
    return SB3VecEnv(TransformReward(envs, lambda rewards: scale * rewards))
