"""Stable-Baselines3's algorithms on the raw observation and the env's own reward."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from nnm_gym import ENV_ID
from nnm_gym.envs.task import Task, weakness
from nnm_gym.physics.linear import slowness
from nnm_gym.training.held_actions import HeldActions
from nnm_gym.training.plain_policies import BoundedPolicy, FoldedPolicy
from nnm_gym.training.tuning import Tuning
from nnm_gym.training.vec_env import SB3VecEnv

_SPEED_SCALES = 0.2, 0.1  # s/rad, which bring the speeds of a swing-up to order one
_UPRIGHT_EPISODE = 2.5  # s for a start from upright; by then it has fallen or is balanced
_RANDOM_ACTIONS = 20_000  # that an off-policy algorithm takes before it starts learning


@dataclass(frozen=True)
class ModelFree:
    """Builds the env, the model and the callbacks that train one algorithm on one task.

    Attributes:
        algorithm: PPO, SAC, or a class that takes SAC's arguments.
        tuning: The hyperparameters.
        task: The task to learn.
        earlier_limit: The torque limit of the agent that a curriculum continues from, in N·m.
    """

    algorithm: Any
    tuning: Tuning
    task: Task
    earlier_limit: Sequence[float] | None = None

    @property
    def hold(self) -> int:
        """The number of env steps for which each action is held."""
        return max(round(self.tuning.hold * slowness(self.task.pendulum)), 1)

    @property
    def discount(self) -> float:
        horizon = self.tuning.horizon * slowness(self.task.pendulum) * weakness(self.task) ** 0.5
        return math.exp(-self.hold * self.task.dt / horizon)

    def env(self) -> VecNormalize:
        """Return the training env. Its `VecNormalize` has fixed scales, not running statistics."""
        tuning, task, slow = self.tuning, self.task, slowness(self.task.pendulum)
        # The golden ratio spreads each kind of start evenly over the sub-envs, and so over time.
        places = np.arange(tuning.num_envs) * (math.sqrt(5) - 1) / 2 % 1
        kinds = np.searchsorted(np.cumsum([tuning.upright, tuning.anywhere]), places, "right")
        seconds = float(slow * tuning.episode * task.time_limit)
        lengths = [seconds if kind else _UPRIGHT_EPISODE * slow for kind in kinds]
        options: Any = {"backend": "numba", "num_threads": 1, "autoreset_mode": "Disabled"}
        options |= vars(task) | {"start": [("upright", "anywhere", task.start)[k] for k in kinds]}
        if task.rig.is_exact:
            options |= {"frame_skip": task.frame_skip * self.hold, "time_limit": lengths}
            envs = gym.make_vec(ENV_ID, tuning.num_envs, stagger=True, **options)
        else:
            envs = gym.make_vec(
                ENV_ID, tuning.num_envs, **options | {"time_limit": 2 * max(lengths)}
            )
            actions = np.divide(lengths, self.hold * task.dt)
            envs = HeldActions(envs, self.hold, tuning.history, actions)
        factor = tuning.value_scale * (1 - self.discount)
        scaled = SB3VecEnv(TransformReward(envs, lambda rewards: factor * rewards))
        env = VecNormalize(scaled, training=False, norm_reward=False, clip_obs=math.inf)
        scales = tuning.observation_scale * np.append(np.ones(4), np.multiply(_SPEED_SCALES, slow))
        env.obs_rms.var = np.tile(scales, tuning.history) ** -2  # type: ignore[attr-defined]
        return env

    def model(self, seed: int) -> Any:
        tuning, on_policy = self.tuning, issubclass(self.algorithm, OnPolicyAlgorithm)
        layers = {"pi": list(tuning.actor), "vf" if on_policy else "qf": list(tuning.critic)}
        network = {
            "net_arch": layers,
            "activation_fn": nn.ReLU,
            "optimizer_kwargs": {"fused": True},
        }
        if tuning.mirror:
            network["fold_below"] = -tuning.fold_speed * tuning.observation_scale * _SPEED_SCALES[0]
        if on_policy:
            network["log_std_init"] = tuning.log_std
            options = {
                "n_steps": tuning.rollout,
                "n_epochs": tuning.epochs,
                "gae_lambda": tuning.gae_lambda,
                "ent_coef": tuning.bound_penalty,
            }
        else:
            options = {
                "n_steps": tuning.return_steps,
                "ent_coef": tuning.entropy,
                "tau": tuning.polyak,
                "buffer_size": tuning.buffer,
                "gradient_steps": tuning.updates,
                "learning_starts": _RANDOM_ACTIONS,
            }
        plain = BoundedPolicy if tuning.bound_penalty else "MlpPolicy"
        return self.algorithm(
            FoldedPolicy if tuning.mirror else plain,
            self.env(),
            _HalfwayDecay(tuning.learning_rate, tuning.cooling),
            batch_size=tuning.batch_size,
            gamma=self.discount,
            policy_kwargs=network,
            seed=seed,
            device="cpu",
            **options,
        )

    def callbacks(self) -> list[BaseCallback]:
        """Return the callbacks to pass to `learn`. A loaded model needs them too."""
        callbacks: list[BaseCallback] = []
        if issubclass(self.algorithm, OnPolicyAlgorithm):
            callbacks.append(_TunedPPO(self.tuning))
        if self.tuning.first_limit:
            callbacks.append(_FallingLimit(self))
        return callbacks

    def limit_at(self, steps: int) -> tuple[float, float]:
        """Return the curriculum's torque limit after `steps` actions. It falls geometrically."""
        last = max(self.task.torque_limit)
        first = self.tuning.first_limit * self.task.pendulum.peak_gravity_torque
        if self.earlier_limit is not None:
            first = max(self.earlier_limit)
        left = max(1 - steps / (self.tuning.ramp * self.tuning.steps), 0)
        shoulder, elbow = (each * max(first / last, 1) ** left for each in self.task.torque_limit)
        return shoulder, elbow


class _HalfwayDecay(LinearSchedule):
    """A learning rate that is constant for half of the run, and then falls to zero."""

    power = 1.0  # for models that were saved without one

    def __init__(self, rate: float, power: float) -> None:
        super().__init__(2 * rate, 0.0, 1.0)
        self.power = power

    def __call__(self, progress_remaining: float) -> float:
        linear = min(super().__call__(progress_remaining), self.start / 2)
        return linear * abs(linear / (self.start / 2)) ** (self.power - 1)


class _TunedPPO(BaseCallback):
    """Schedules the policy's standard deviation, and optionally compresses advantages by asinh."""

    model: Any

    def __init__(self, tuning: Tuning) -> None:
        super().__init__()
        self._tuning = tuning

    def _on_training_start(self) -> None:
        self.model.policy.log_std.requires_grad_(False)

    def _on_rollout_start(self) -> None:
        if drop := self._tuning.log_std_drop:
            done = min(self.model.num_timesteps / self._tuning.steps, 1)
            self.model.policy.log_std.fill_(self._tuning.log_std - drop * done)

    def _on_step(self) -> bool:
        """Bootstrap truncated episodes: add the last state's discounted value to the reward.

        PPO would do the same, but one sub-env at a time, which takes a seventh of the run time.
        """
        if len(ended := np.flatnonzero(self.locals["dones"])):
            last = np.array([self.locals["infos"][i].pop("terminal_observation") for i in ended])
            with torch.no_grad():
                values = self.model.policy.predict_values(torch.from_numpy(last))
            self.locals["rewards"][ended] += self.model.gamma * values.numpy()[:, 0]
        return True

    def _on_rollout_end(self) -> None:
        if self._tuning.compress:
            buffer = self.model.rollout_buffer
            typical = np.abs(buffer.advantages).mean() + 1e-12
            buffer.advantages = np.arcsinh(buffer.advantages / typical)


class _FallingLimit(BaseCallback):
    """Lowers the training env's torque limit before each rollout, as the curriculum requires."""

    def __init__(self, method: ModelFree) -> None:
        super().__init__()
        self._method = method

    def _on_rollout_start(self) -> None:
        limit = self._method.limit_at(self.model.num_timesteps)
        if self.training_env.get_attr("task", 0)[0].torque_limit != limit:
            self.training_env.set_attr("torque_limit", limit)

    def _on_step(self) -> bool:
        return True
