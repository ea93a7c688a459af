"""The recipe of the model-free baselines: tuned PPO or SAC, on any vector env."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize

from nnm_gym.controllers.learned.agent import SHOULDER_SPEED
from nnm_gym.envs.sb3 import SB3VecEnv
from nnm_gym.support.checks import Array
from nnm_gym.training.plain_policies import BoundedPolicy, FoldedPolicy
from nnm_gym.training.tuning import Tuning

# The policy options of every tuned recipe. Both are for speed on one core.
FAST_NETWORK = {"activation_fn": torch.nn.ReLU, "optimizer_kwargs": {"fused": True}}
_RANDOM_ACTIONS = 20_000  # that SAC takes before it starts learning

Hook = Callable[[Any], object]


class Recipe(NamedTuple):
    """What it takes to train one Stable-Baselines3 model."""

    algorithm: Any
    policy: Any  # its class, or its name
    env: VecEnv
    options: Mapping[str, Any]  # the algorithm's other arguments
    callbacks: Sequence[BaseCallback] = ()  # for each `learn`, also that of a loaded model

    def model(self, seed: int) -> Any:
        return self.algorithm(self.policy, self.env, seed=seed, device="cpu", **self.options)


class Hooks(BaseCallback):
    """Calls functions of the model before and after each rollout."""

    def __init__(self, before: Hook = lambda model: None, after: Hook = lambda model: None) -> None:
        super().__init__()
        self._before, self._after = before, after

    def _on_rollout_start(self) -> None:
        self._before(self.model)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self._after(self.model)


def tuned(
    algorithm: Any, tuning: Tuning, envs: VectorEnv[Any, Any, Any], discount: float, scales: Array
) -> Recipe:
    """Return the recipe that learns from a vector env's own observations and rewards.

    Args:
        algorithm: PPO, SAC, or a class that takes SAC's arguments.
        tuning: The hyperparameters.
        envs: The env, with rewards of order one.
        discount: The discount per action.
        scales: The fixed factor on each entry of an observation.
    """
    reward_scale = tuning.value_scale * (1 - discount)
    scaled = SB3VecEnv(TransformReward(envs, lambda rewards: reward_scale * rewards))
    env = VecNormalize(scaled, training=False, norm_reward=False, clip_obs=math.inf)
    env.obs_rms.var = scales**-2  # type: ignore[attr-defined]
    options: dict[str, Any] = {
        "learning_rate": _HalfwayDecay(tuning.learning_rate, tuning.cooling),
        "batch_size": tuning.batch_size,
        "gamma": discount,
    }
    actor, critic = list(tuning.actor), list(tuning.critic)

    if algorithm is not PPO:
        options |= {
            "n_steps": tuning.return_steps,
            "ent_coef": tuning.entropy,
            "tau": tuning.polyak,
            "buffer_size": tuning.buffer,
            "gradient_steps": tuning.updates,
            "learning_starts": _RANDOM_ACTIONS,
            "policy_kwargs": FAST_NETWORK | {"net_arch": {"pi": actor, "qf": critic}},
        }
        return Recipe(algorithm, "MlpPolicy", env, options)

    policy: Any = BoundedPolicy if tuning.bound_penalty else "MlpPolicy"
    network = {"net_arch": {"pi": actor, "vf": critic}, "log_std_init": tuning.log_std}
    if tuning.mirror:
        policy = FoldedPolicy
        network["fold_below"] = -tuning.fold_speed * float(scales[SHOULDER_SPEED])
    options |= {
        "n_steps": tuning.rollout,
        "n_epochs": tuning.epochs,
        "gae_lambda": tuning.gae_lambda,
        "ent_coef": tuning.bound_penalty,
        "policy_kwargs": FAST_NETWORK | network,
    }
    bootstrapped = _Bootstrapped(env)

    def before_rollout(model: Any) -> None:
        bootstrapped.model, done = model, min(model.num_timesteps / tuning.steps, 1)
        model.policy.log_std.requires_grad_(False)
        model.policy.log_std.fill_(tuning.log_std - tuning.log_std_drop * done)

    def after_rollout(model: Any) -> None:
        if tuning.compress:
            model.rollout_buffer.advantages = compressed(model.rollout_buffer.advantages)

    return Recipe(PPO, policy, bootstrapped, options, [Hooks(before_rollout, after_rollout)])


def compressed(advantages: Any) -> Any:
    """Pass advantages through asinh, so that the few large ones near upright do not dominate."""
    return np.arcsinh(advantages / (np.abs(advantages).mean() + 1e-12))


class _HalfwayDecay(LinearSchedule):
    """A learning rate that is constant for half of the run, and then falls to zero."""

    power = 1.0  # for models that were saved without one

    def __init__(self, rate: float, power: float) -> None:
        super().__init__(2 * rate, 0.0, 1.0)
        self.power = power

    def __call__(self, progress_remaining: float) -> float:
        linear = min(super().__call__(progress_remaining), self.start / 2)
        return linear * abs(linear / (self.start / 2)) ** (self.power - 1)


class _Bootstrapped(VecEnvWrapper):
    """Ends a truncated episode for good, with the last state's discounted value in its reward.

    PPO would add the same, but one sub-env at a time, which takes a seventh of the run time.
    """

    model: Any  # whose critic gives the values

    def reset(self) -> Any:
        return self.venv.reset()

    @torch.no_grad()
    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        if cut := [i for i in np.flatnonzero(dones) if infos[i].pop("TimeLimit.truncated")]:
            last = torch.from_numpy(np.array([infos[i]["terminal_observation"] for i in cut]))
            rewards[cut] += self.model.gamma * self.model.policy.predict_values(last).numpy()[:, 0]
        return observations, rewards, dones, infos
