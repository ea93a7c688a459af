"""Stable-Baselines3's algorithms on the raw observation and the env's own reward."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym.envs.families import unknown_pendulum
from nnm_gym.envs.task import Task, weakness
from nnm_gym.physics.linear import slowness
from nnm_gym.training.held_actions import HeldActions
from nnm_gym.training.plain_policies import BoundedPolicy, FoldedPolicy
from nnm_gym.training.recipe import FAST_NETWORK, Recipe, sub_envs, with_reward_scale
from nnm_gym.training.tuning import Tuning

_SPEED_SCALES = 0.2, 0.1  # s/rad, which bring the speeds of a swing-up to order one
_UPRIGHT_EPISODE = 2.5  # s for a start from upright; by then it has fallen or is balanced
_LEAST_SPREAD = 0.01  # rad and rad/s around upright, the env's default
_PENDULUM_SEED = 2_000_000  # far from the benchmark's seeds
_RANDOM_ACTIONS = 20_000  # that an off-policy algorithm takes before it starts learning

Limit = tuple[float, float]


def model_free(
    algorithm: Any, tuning: Tuning, task: Task, earlier_limit: Sequence[float] | None = None
) -> Recipe:
    """Return the recipe that trains one algorithm on one task.

    Args:
        algorithm: PPO, SAC, or a class that takes SAC's arguments.
        tuning: The hyperparameters.
        task: The task to learn.
        earlier_limit: The torque limit of the agent that a curriculum continues from, in N·m.
    """
    is_on_policy = issubclass(algorithm, OnPolicyAlgorithm)
    hold = max(round(tuning.hold * slowness(task.pendulum)), 1)
    horizon = tuning.horizon * slowness(task.pendulum) * weakness(task) ** 0.5
    discount = math.exp(-hold * task.dt / horizon)

    options = _ppo_options(tuning) if is_on_policy else _sac_options(tuning)
    options["learning_rate"] = _HalfwayDecay(tuning.learning_rate, tuning.cooling)
    options["batch_size"] = tuning.batch_size
    options["gamma"] = discount
    policy: Any = BoundedPolicy if tuning.bound_penalty else "MlpPolicy"
    if tuning.mirror:
        policy = FoldedPolicy
        scaled_speed = tuning.fold_speed * tuning.observation_scale * _SPEED_SCALES[0]
        options["policy_kwargs"]["fold_below"] = -scaled_speed

    def callbacks() -> list[BaseCallback]:
        found: list[BaseCallback] = [_TunedPPO(tuning)] if is_on_policy else []
        if tuning.first_limit:
            found.append(_FallingLimit(partial(limit_at, tuning, task, earlier_limit)))
        return found

    env = partial(_training_env, tuning, task, hold, discount)
    return Recipe(algorithm, policy, env, options, hold, callbacks)


def limit_at(
    tuning: Tuning, task: Task, earlier_limit: Sequence[float] | None, actions: int
) -> Limit:
    """Return a curriculum's torque limit after some actions. It falls geometrically."""
    first = tuning.first_limit * task.pendulum.peak_gravity_torque
    if earlier_limit is not None:
        first = max(earlier_limit)
    left = max(1 - actions / (tuning.ramp * tuning.steps), 0)
    factor = max(first / max(task.torque_limit), 1) ** left
    return task.torque_limit[0] * factor, task.torque_limit[1] * factor


def _ppo_options(tuning: Tuning) -> dict[str, Any]:
    layers = {"pi": list(tuning.actor), "vf": list(tuning.critic)}
    return {
        "n_steps": tuning.rollout,
        "n_epochs": tuning.epochs,
        "gae_lambda": tuning.gae_lambda,
        "ent_coef": tuning.bound_penalty,
        "policy_kwargs": FAST_NETWORK | {"net_arch": layers, "log_std_init": tuning.log_std},
    }


def _sac_options(tuning: Tuning) -> dict[str, Any]:
    layers = {"pi": list(tuning.actor), "qf": list(tuning.critic)}
    return {
        "n_steps": tuning.return_steps,
        "ent_coef": tuning.entropy,
        "tau": tuning.polyak,
        "buffer_size": tuning.buffer,
        "gradient_steps": tuning.updates,
        "learning_starts": _RANDOM_ACTIONS,
        "policy_kwargs": FAST_NETWORK | {"net_arch": layers},
    }


def _training_env(tuning: Tuning, task: Task, hold: int, discount: float) -> VecNormalize:
    """Its `VecNormalize` has fixed scales, and not running statistics."""
    settings = vars(task) | _episodes(tuning, task)
    if tuning.unknown:
        random = np.random.default_rng(_PENDULUM_SEED)
        limits = (max(task.torque_limit) * (k % 2) for k in range(tuning.num_envs))
        settings["pendulum"] = [unknown_pendulum(random, limit) for limit in limits]
    if task.rig.is_exact:
        settings["frame_skip"] = task.frame_skip * hold
        envs = sub_envs(tuning.num_envs, stagger=True, **settings)
    else:  # a rig is read at every env step, so a wrapper holds the actions and ends the episodes
        lengths = settings["time_limit"]
        settings["time_limit"] = 2 * max(lengths)
        actions = np.divide(lengths, hold * task.dt)
        envs = HeldActions(sub_envs(tuning.num_envs, **settings), hold, tuning.history, actions)
    scaled = with_reward_scale(envs, tuning.value_scale * (1 - discount))
    env = VecNormalize(scaled, training=False, norm_reward=False, clip_obs=math.inf)
    speed_scales = np.multiply(_SPEED_SCALES, slowness(task.pendulum))
    scales = tuning.observation_scale * np.append(np.ones(4), speed_scales)
    env.obs_rms.var = np.tile(scales, tuning.history) ** -2  # type: ignore[attr-defined]
    return env


def _episodes(tuning: Tuning, task: Task) -> dict[str, list[Any]]:
    """The start, its noise and the episode's length, for each sub-env."""
    slow = slowness(task.pendulum)
    # The golden ratio spreads each kind of start evenly over the sub-envs, and so over time.
    places = np.arange(tuning.num_envs) * (math.sqrt(5) - 1) / 2 % 1
    starts, noises, lengths = [], [], []
    for place in places.tolist():
        start, noise, seconds = (
            task.start,
            task.reset_noise_scale,
            slow * tuning.episode * task.time_limit,
        )
        if place < tuning.upright:
            start, seconds = "upright", _UPRIGHT_EPISODE * slow
            if tuning.spread:
                noise = _LEAST_SPREAD * (tuning.spread / _LEAST_SPREAD) ** (place / tuning.upright)
        elif place < tuning.upright + tuning.anywhere:
            start = "anywhere"
        starts.append(start)
        noises.append(noise)
        lengths.append(float(seconds))
    return {"start": starts, "reset_noise_scale": noises, "time_limit": lengths}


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

    def __init__(self, limit_after: Callable[[int], Limit]) -> None:
        super().__init__()
        self._limit_after = limit_after

    def _on_rollout_start(self) -> None:
        limit = self._limit_after(self.model.num_timesteps)
        if self.training_env.get_attr("task", 0)[0].torque_limit != limit:
            self.training_env.set_attr("torque_limit", limit)

    def _on_step(self) -> bool:
        return True
