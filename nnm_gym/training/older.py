"""The recipes that run folders of format versions 1 and 2 are resumed with."""

import math
from typing import Any

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from nnm_gym.envs.sb3 import SB3VecEnv
from nnm_gym.envs.task import Task
from nnm_gym.training.aided import from_the_model, hold_of, mixed_starts
from nnm_gym.training.aids import ShapedReward, ShortStays
from nnm_gym.training.policies import SymmetricPPOPolicy, SymmetricSACPolicy
from nnm_gym.training.recipe import FAST_NETWORK, Recipe, sub_envs, with_reward_scale


def shaped_ppo(task: Task) -> Recipe:
    return _shaped(PPO, SymmetricPPOPolicy, task, num_envs=512, reward_scale=0.1)


def shaped_sac(task: Task) -> Recipe:
    return _shaped(SAC, SymmetricSACPolicy, task, num_envs=32, reward_scale=0.3)


def normalised_ppo(task: Task) -> Recipe:
    options = {
        "learning_rate": LinearSchedule(1e-3, 0.0, 1.0),  # at 3e-3 it unlearns the catch
        "n_steps": 250,
        "batch_size": 2000,
        "n_epochs": 2,
        "ent_coef": 0.005,
        "policy_kwargs": FAST_NETWORK | {"log_std_init": -0.5},
    }
    return Recipe(PPO, "MlpPolicy", lambda: _normalised(task, 256, norm_reward=True), options)


def normalised_sac(task: Task) -> Recipe:
    options = {
        "learning_rate": LinearSchedule(2e-3, 2e-4, 1.0),
        "learning_starts": 10_000,
        "n_steps": 5,
        "tau": 0.02,
        "ent_coef": 0.02,
        "policy_kwargs": FAST_NETWORK | {"net_arch": {"pi": [64, 64], "qf": [128, 128]}},
    }
    return Recipe(SAC, "MlpPolicy", lambda: _normalised(task, 32, norm_reward=False), options)


def _shaped(algorithm: Any, policy: Any, task: Task, num_envs: int, reward_scale: float) -> Recipe:
    def env() -> VecEnv:
        shaped = ShortStays(ShapedReward(mixed_starts(task, num_envs)))
        return with_reward_scale(shaped, reward_scale)

    return Recipe(algorithm, policy, env, from_the_model(task), hold_of(task))


def _normalised(task: Task, num_envs: int, norm_reward: bool) -> VecNormalize:
    # Unclipped, so that the statistics fold exactly into the exported network's first layer.
    env = SB3VecEnv(sub_envs(num_envs, **vars(task)))
    return VecNormalize(env, clip_obs=math.inf, norm_reward=norm_reward)
