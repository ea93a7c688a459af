"""The recipes of the agents that learn with the aid of the pendulum's model."""

import math
from dataclasses import asdict, replace
from typing import Any

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule

from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.controllers.parts.lookahead import held_steps
from nnm_gym.envs.sb3 import SB3VecEnv
from nnm_gym.envs.task import Task
from nnm_gym.physics.linear import slowness
from nnm_gym.training.advantages import PairedAdvantages
from nnm_gym.training.aids import Arrival, MixedStarts
from nnm_gym.training.policies import GOAL_REWARD, LookAheadSACPolicy, RelativePPOPolicy
from nnm_gym.training.recipe import FAST_NETWORK, Recipe, sub_envs

# The length of a training episode in s, for the paper's pendulum. It may be shorter than a
# swing-up, because `MixedStarts` starts episodes at every stage of one.
_EPISODE = 8.0
_NUM_ENVS = 512

PPO_OPTIONS: dict[str, Any] = {
    "learning_rate": LinearSchedule(3e-3, 0.0, 1.0),
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 2,
    "gae_lambda": 0.8,
    "vf_coef": 1.0,
}
SAC_OPTIONS: dict[str, Any] = {
    "learning_rate": LinearSchedule(4e-3, 0.0, 1.0),
    "learning_starts": 10_000,
    "buffer_size": 100_000,  # small, since n-step returns go stale as the actor learns
    "batch_size": 1024,
    "n_steps": 4,
    "tau": 0.2,
    "ent_coef": 0.0005,
}


def aided_ppo(task: Task) -> Recipe:
    layers = {"pi": [96, 96], "vf": [128, 128]}
    options = PPO_OPTIONS | from_the_model(task, **FAST_NETWORK, net_arch=layers, log_std_init=-1.2)
    return Recipe(
        PPO,
        RelativePPOPolicy,
        lambda: _arrival_env(task),
        options,
        hold_of(task),
        callbacks=lambda: [PairedAdvantages(task)],
    )


def aided_sac(task: Task) -> Recipe:
    layers, duration = {"pi": [64, 64], "qf": [96, 96]}, hold_of(task) * task.dt
    options = SAC_OPTIONS | from_the_model(task, **FAST_NETWORK, net_arch=layers, duration=duration)
    return Recipe(SAC, LookAheadSACPolicy, lambda: _arrival_env(task), options, hold_of(task))


def hold_of(task: Task) -> int:
    """The number of env steps for which an aided agent holds each action in training."""
    return held_steps(task.pendulum, task.dt)


def from_the_model(task: Task, **policy_options: Any) -> dict[str, Any]:
    """The algorithm's arguments that follow from the pendulum: the discount, and the features."""
    features = MomentumFeatures(task.pendulum, task.torque_limit)
    policy_options["features_extractor_kwargs"] = {
        "torque_limit": task.torque_limit,
        "pendulum": asdict(task.pendulum),
        "features": features.NAME,
    }
    discount = math.exp(-(hold_of(task) * task.dt) / features.horizon)
    return {"gamma": discount, "policy_kwargs": policy_options}


def mixed_starts(task: Task, num_envs: int) -> MixedStarts:
    """Short episodes of held actions, which start at every stage of a swing-up."""
    seconds = _EPISODE * slowness(task.pendulum)
    held = replace(task, frame_skip=task.frame_skip * hold_of(task), time_limit=seconds)
    return MixedStarts(sub_envs(num_envs, **vars(held)))


def _arrival_env(task: Task) -> SB3VecEnv:
    return SB3VecEnv(Arrival(mixed_starts(task, _NUM_ENVS), GOAL_REWARD))
