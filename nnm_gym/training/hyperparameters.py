"""The hyperparameters of the recipes that use the pendulum's model, and their models and envs.

The stock recipe and those of older run folders are here too. `tuning` has the model-free ones.
"""

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

from nnm_gym import ENV_ID
from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.controllers.parts.lookahead import held_steps
from nnm_gym.envs.task import Task
from nnm_gym.physics.linear import slowness
from nnm_gym.training.aids import Arrival, MixedStarts, ShapedReward, ShortStays
from nnm_gym.training.policies import (
    GOAL_REWARD,
    LookAheadSACPolicy,
    RelativePPOPolicy,
    SymmetricPPOPolicy,
    SymmetricSACPolicy,
)
from nnm_gym.training.vec_env import SB3VecEnv

# The length of a training episode in s, for the paper's pendulum. It may be shorter than a
# swing-up, because `MixedStarts` starts episodes at every stage of one.
_EPISODE = 8.0


class Recipe(NamedTuple):
    """The hyperparameters of a Stable-Baselines3 model and its training env."""

    algorithm: Any
    policy: Any
    steps: int  # at 0.5 N·m for the paper's pendulum
    num_envs: int
    aids: str | None = None  # which reward the aids use: "arrival" or "shaped"; None for no aids
    reward_scale: float = 1.0  # keeps the values near one
    normalise: dict[str, Any] | None = None  # the options of a `VecNormalize`, if there is one
    options: dict[str, Any] = {}  # noqa: RUF012
    policy_options: dict[str, Any] = {}  # noqa: RUF012


class ValueRecipe(NamedTuple):
    """The hyperparameters of fitted value iteration."""

    steps: int = 5_000_000  # at 0.5 N·m for the paper's pendulum
    widths: tuple[int, ...] = (96, 96, 96)
    num_envs: int = 512
    rollout: int = 32  # actions per sub-env between two fits
    batch: int = 512
    learning_rate: float = 5e-3  # the initial rate, which decays linearly to zero
    warm_learning_rate: float = 3e-3  # the initial rate after a warm start
    # If the discount horizon spans more actions than this, both learning rates shrink in
    # proportion. One action then changes V so little that the noise of the fit would hide it.
    long_horizon: int = 120
    trace: float = 0.8  # the λ of the λ-returns
    exploration: float = 0.01  # the fraction of actions that are random
    # An episode is truncated after `MomentumFeatures.climb` plus this many discount horizons.
    episode: float = 2.0
    rising: float = 0.6  # the fractions of the start states, as in `MixedStarts`
    swinging: float = 0.3


FVI = ValueRecipe()

_AIDED = {
    "ppo": Recipe(
        PPO,
        RelativePPOPolicy,
        steps=2_500_000,
        num_envs=512,
        aids="arrival",
        options={
            "learning_rate": LinearSchedule(3e-3, 0.0, 1.0),
            "n_steps": 32,
            "batch_size": 1024,
            "n_epochs": 2,
            "gae_lambda": 0.8,
            "vf_coef": 1.0,
        },
        policy_options={"net_arch": {"pi": [96, 96], "vf": [128, 128]}, "log_std_init": -1.2},
    ),
    "sac": Recipe(
        SAC,
        LookAheadSACPolicy,
        steps=1_500_000,
        num_envs=512,
        aids="arrival",
        options={
            "learning_rate": LinearSchedule(4e-3, 0.0, 1.0),
            "learning_starts": 10_000,
            "buffer_size": 100_000,  # small, since n-step returns go stale as the actor learns
            "batch_size": 1024,
            "n_steps": 4,
            "tau": 0.2,
            "ent_coef": 0.0005,
        },
        policy_options={"net_arch": {"pi": [64, 64], "qf": [96, 96]}},
    ),
}

_NO_AIDS_2 = {
    "ppo": Recipe(
        PPO,
        "MlpPolicy",
        steps=20_000_000,
        num_envs=256,
        normalise={"norm_reward": True},
        options={
            "learning_rate": LinearSchedule(1e-3, 0.0, 1.0),  # at 3e-3 it unlearns the catch
            "n_steps": 250,
            "batch_size": 2000,
            "n_epochs": 2,
            "ent_coef": 0.005,
        },
        policy_options={"log_std_init": -0.5},
    ),
    "sac": Recipe(
        SAC,
        "MlpPolicy",
        steps=1_000_000,
        num_envs=32,
        normalise={"norm_reward": False},
        options={
            "learning_rate": LinearSchedule(2e-3, 2e-4, 1.0),
            "learning_starts": 10_000,
            "n_steps": 5,
            "tau": 0.02,
            "ent_coef": 0.02,
        },
        policy_options={"net_arch": {"pi": [64, 64], "qf": [128, 128]}},
    ),
}

RECIPES = {
    "aided": _AIDED,
    # The library's defaults on the plain env, for a few minutes.
    "stock": {
        "ppo": Recipe(PPO, "MlpPolicy", 300_000, 8),
        "sac": Recipe(SAC, "MlpPolicy", 10_000, 1),
    },
    # These recipes are used to resume run folders of older format versions.
    "no-aids-2": _NO_AIDS_2,
    "aided-1": {
        "ppo": Recipe(PPO, SymmetricPPOPolicy, 2_500_000, 512, "shaped", 0.1),
        "sac": Recipe(SAC, SymmetricSACPolicy, 200_000, 32, "shaped", 0.3),
    },
}


def default_steps(algorithm: str, recipe: str, task: Task) -> int:
    """Return the default length of a run, in actions.

    It grows with a power of the time limit, so weaker motors get more, up to a factor of 2.5.
    """
    steps = FVI.steps if algorithm == "fvi" else RECIPES[recipe][algorithm].steps
    power = {"aided": 0.5, "no-aids-2": 0}.get(recipe, 1)
    return 5000 * round(steps * min((task.time_limit / 20) ** power, 2.5) / 5000)


def training_env(recipe: Recipe, task: Task) -> VecEnv:
    options: Any = {"backend": "numba", "num_threads": 1, "autoreset_mode": "Disabled"}
    if recipe.aids is None:
        env = gym.make_vec(ENV_ID, recipe.num_envs, **options, **vars(task))
    else:
        seconds = _EPISODE * slowness(task.pendulum)
        frame_skip = task.frame_skip * held_steps(task.pendulum, task.dt)
        settings = vars(replace(task, frame_skip=frame_skip, time_limit=seconds))
        env = MixedStarts(gym.make_vec(ENV_ID, recipe.num_envs, **options, **settings))
        env = (
            Arrival(env, GOAL_REWARD) if recipe.aids == "arrival" else ShortStays(ShapedReward(env))
        )
    scaled = SB3VecEnv(TransformReward(env, lambda rewards: recipe.reward_scale * rewards))
    if recipe.normalise is None:
        return scaled
    # Unclipped, so that the statistics fold exactly into the exported network's first layer.
    return VecNormalize(scaled, clip_obs=math.inf, **recipe.normalise)


def new_model(recipe: Recipe, task: Task, seed: int, steps: int) -> Any:
    options: dict[str, Any] = recipe.options | {"seed": seed, "device": "cpu"}
    policy_options: dict[str, Any] = {}
    if recipe.policy_options:
        policy_options = {"activation_fn": nn.ReLU, "optimizer_kwargs": {"fused": True}}
        policy_options |= recipe.policy_options
    if recipe.aids is not None:
        features = MomentumFeatures(task.pendulum, task.torque_limit)
        duration = held_steps(task.pendulum, task.dt) * task.dt
        options["gamma"] = math.exp(-duration / features.horizon)
        policy_options["features_extractor_kwargs"] = {
            "torque_limit": task.torque_limit,
            "pendulum": asdict(task.pendulum),
            "features": features.NAME,
        }
        if recipe.policy is LookAheadSACPolicy:
            policy_options["duration"] = duration
    if recipe.algorithm is SAC:  # every checkpoint stores the buffer, so keep it small
        options["buffer_size"] = min(steps + recipe.num_envs, options.get("buffer_size", 1_000_000))
    env = training_env(recipe, task)
    return recipe.algorithm(recipe.policy, env, policy_kwargs=policy_options, **options)
