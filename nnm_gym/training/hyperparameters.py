"""Every tuned number of the training, and the models and envs made from them."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from nnm_gym import ENV_ID
from nnm_gym.envs.task import Task
from nnm_gym.physics.linear import linear_modes
from nnm_gym.training.aids import MixedStarts, ShapedReward, ShortStays
from nnm_gym.training.policies import SymmetricPPOPolicy, SymmetricSACPolicy
from nnm_gym.training.vec_env import SB3VecEnv, make_sb3_env

_EPISODE = 8.0  # s for the paper's pendulum; the starts cover the rest of the way
HOLD = 3  # env steps for which an action is held in training; the network acts at each in use


class Recipe(NamedTuple):
    algorithm: Any
    policy: Any
    steps: int  # at 0.5 N·m for the paper's pendulum
    num_envs: int
    reward_scale: float = 1.0  # keeps the values near one
    options: dict[str, Any] = {}  # noqa: RUF012
    policy_options: dict[str, Any] = {}  # noqa: RUF012


TUNED = {
    "ppo": Recipe(
        PPO,
        SymmetricPPOPolicy,
        steps=2_500_000,
        num_envs=512,
        reward_scale=0.1,
        options={
            "learning_rate": LinearSchedule(1e-3, 5e-5, 1.0),
            "n_steps": 32,
            "batch_size": 1024,
            "n_epochs": 3,
            "gamma": 0.98,
            "gae_lambda": 0.9,
        },
        policy_options={"net_arch": [128, 128], "log_std_init": -0.5},
    ),
    "sac": Recipe(
        SAC,
        SymmetricSACPolicy,
        steps=200_000,
        num_envs=32,
        reward_scale=0.3,
        options={
            "learning_rate": LinearSchedule(2e-3, 2e-4, 1.0),
            "learning_starts": 20_000,
            "gradient_steps": 2,
            "n_steps": 3,
            "gamma": 0.97,
            "tau": 0.02,
            "ent_coef": "auto_0.02",
        },
        policy_options={"net_arch": {"pi": [64, 64], "qf": [128, 128]}},
    ),
}

# The library's defaults on the plain env, with steps that take about as long as the tuned ones.
STOCK = {"ppo": Recipe(PPO, "MlpPolicy", 300_000, 8), "sac": Recipe(SAC, "MlpPolicy", 10_000, 1)}


def default_steps(recipe: Recipe, task: Task) -> int:
    """Weaker motors need more: in proportion to the time limit, up to 2.5 times as many."""
    return 5000 * round(recipe.steps * min(task.time_limit / 20, 2.5) / 5000)


def training_env(recipe: Recipe, task: Task) -> SB3VecEnv:
    if recipe.policy == "MlpPolicy":
        return make_sb3_env(recipe.num_envs, backend=backend_for(task), num_threads=1, **vars(task))
    slowness = linear_modes().frequencies / linear_modes(task.pendulum).frequencies
    frame_skip = task.frame_skip * max(round(HOLD * slowness[1]), 1)
    settings = vars(replace(task, frame_skip=frame_skip, time_limit=_EPISODE * slowness[0]))
    options = {"backend": backend_for(task), "num_threads": 1, "autoreset_mode": "Disabled"}
    env = gym.make_vec(ENV_ID, recipe.num_envs, **options, **settings)  # type: ignore[arg-type]
    aided = ShortStays(ShapedReward(MixedStarts(env)))
    return SB3VecEnv(TransformReward(aided, lambda rewards: recipe.reward_scale * rewards))


def new_model(recipe: Recipe, task: Task, seed: int, steps: int) -> Any:
    policy_options = dict(recipe.policy_options)
    if recipe.policy != "MlpPolicy":
        features = {"torque_limit": task.torque_limit, "pendulum": asdict(task.pendulum)}
        policy_options |= {"features_extractor_kwargs": features, "activation_fn": nn.ReLU}
        policy_options["optimizer_kwargs"] = {"fused": True}
    env, options = training_env(recipe, task), recipe.options | {"seed": seed, "device": "cpu"}
    if recipe.algorithm is SAC:  # no larger than it will get, since every checkpoint holds it
        options["buffer_size"] = min(steps + recipe.num_envs, 1_000_000)
    return recipe.algorithm(recipe.policy, env, policy_kwargs=policy_options, **options)


def backend_for(task: Task) -> str:
    return "mujoco" if any(task.pendulum.friction) else "numba"
