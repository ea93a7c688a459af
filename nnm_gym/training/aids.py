"""Vector wrappers that make the task easier to learn. They are never used in evaluation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from nnm_gym.controllers.parts.features import Features, MomentumFeatures
from nnm_gym.envs.task import Task, is_upright
from nnm_gym.physics.dynamics import potential_energy
from nnm_gym.physics.linear import linear_modes
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.compat import AutoresetMode, autoreset_mode
from nnm_gym.training.starts import Starts

Batch = VectorEnv[Any, Any, Any]
Step = tuple[Array, Array, Any, Any, dict[str, Any]]

# The rate at which episodes end when at rest upright, as a multiple of the slow mode's frequency.
_ARRIVAL_RATE = 1.0


class _Aid(VectorWrapper):
    """A wrapper for sub-envs that share one task. `SB3VecEnv` or the training loop resets them."""

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        if autoreset_mode(env) is not AutoresetMode.DISABLED:
            raise InputError(f'{type(self).__name__} needs an env with autoreset_mode="Disabled"')
        self._tasks: Sequence[Task] = ()

    def _current_task(self) -> Task:
        """Return the env's task, and call `_prepare` again if a curriculum has changed it."""
        tasks = self.env.unwrapped.tasks  # type: ignore[attr-defined]
        if tasks is not self._tasks:
            if len(set(tasks)) > 1:
                raise InputError(
                    f"{type(self).__name__} needs one torque limit and pendulum for all sub-envs"
                )
            before, self._tasks = self._tasks[:1], tasks
            if before != tasks[:1]:
                self._prepare(tasks[0])
        return tasks[0]

    def _prepare(self, task: Task) -> None:
        """Compute whatever depends on the task."""


class MixedStarts(_Aid):
    """Starts some episodes on a trajectory that can reach upright, and some in random states.

    The trajectories are falls from upright under random torques, reversed in time. So the agent
    practises the catch from the start of training, without demonstrations from any controller. The
    random states have energies from zero to just above that of upright. All other episodes start
    as the env's own do.

    Args:
        env: A vector env with `autoreset_mode="Disabled"`, whose sub-envs share one task.
        rising: The fraction of episodes that start on a reversed fall.
        swinging: The fraction of episodes that start at random angles and speeds.
    """

    def __init__(self, env: Batch, rising: float = 0.6, swinging: float = 0.3) -> None:
        super().__init__(env)
        self._shares = rising, swinging
        self._current_task()
        self._random = self._pool_random

    def _prepare(self, task: Task) -> None:
        self._pool_random = np.random.default_rng(0)
        self._starts = Starts(task, *self._shares, self._pool_random)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset to newly drawn start states, unless `options` has a `"state"`."""
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng(seed)
        options = dict(options or {})
        if "state" not in options:
            self._current_task()
            options["state"] = self._starts.draw(self.num_envs, self._random)
        return self.env.reset(seed=seed, options=options)


class Arrival(_Aid):
    """Gives `goal_reward` for coming to rest upright, and ends the episode there.

    All other steps have zero reward, so the discounted return is largest for the fastest swing-up.
    The episode ends at random, with a probability that grows as the pendulum nears rest. Ending
    after a fixed time upright would need a timer that the agent cannot observe.
    """

    def __init__(self, env: Batch, goal_reward: float = 1.0) -> None:
        super().__init__(env)
        self._goal_reward, self._random = goal_reward, np.random.default_rng(0)
        self._current_task()

    def _prepare(self, task: Task) -> None:
        self._features = MomentumFeatures(task.pendulum, task.torque_limit)
        self._chance = _ARRIVAL_RATE * linear_modes(task.pendulum).frequencies[0] * task.dt

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng([*np.ravel(seed), 1])
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        self._current_task()
        observations, _, _, truncated, info = self.env.step(actions)
        features = self._features(observations)
        fall = np.hypot(features[:, MomentumFeatures.SLOW], features[:, MomentumFeatures.FAST])
        calm = is_upright(tuple(observations.T[:4])) * (1 - fall).clip(0)
        arrived = self._random.random(self.num_envs) < calm * self._chance
        return observations, self._goal_reward * arrived, arrived, truncated, info


class ShapedReward(_Aid):
    """Replaces the reward by a weighted sum of the env's reward and three shaping terms.

    The env's own reward gets the weight `1 - energy - height - catch`.

    Args:
        env: A vector env with `autoreset_mode="Disabled"`, whose sub-envs share one task.
        energy: The weight of the term for having the same total energy as at rest upright.
        height: The weight of the squared potential energy, relative to that of upright.
        catch: The weight of the term for being near upright in a state that the motors can catch.
    """

    def __init__(
        self, env: Batch, energy: float = 0.2, height: float = 0.1, catch: float = 0.2
    ) -> None:
        super().__init__(env)
        self._weights = np.array([1 - energy - height - catch, energy, height, catch])
        self._current_task()

    def _prepare(self, task: Task) -> None:
        self._features = Features(task.pendulum, task.torque_limit)

    def step(self, actions: Any) -> Step:
        """Step the env, and return the shaped rewards in place of its own."""
        pendulum = self._current_task().pendulum
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        c, top = pendulum.coefficients, pendulum.max_energy
        _, nearness, slow, fast = self._features.landmarks(observations)
        terms = [
            rewards,
            1 - np.abs(info["energy"] / top - 1),
            (potential_energy(c, tuple(observations.T[:4])) / top) ** 2,
            nearness / np.sqrt(1 + slow**2 + fast**2),
        ]
        return observations, self._weights @ terms, terminated, truncated, info


class ShortStays(_Aid):
    """Truncates an episode once the pendulum has stayed upright for a given time.

    Further balancing would teach the agent little.

    Args:
        env: A vector env with `autoreset_mode="Disabled"`, whose sub-envs share one task.
        seconds: The time upright without a break after which an episode is truncated, in s.
    """

    def __init__(self, env: Batch, seconds: float = 1.0) -> None:
        super().__init__(env)
        self._max_stay = seconds / self._current_task().dt
        self._stays = np.zeros(self.num_envs, int)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset the env, and restart the count of steps upright."""
        self._stays[(options or {}).get("reset_mask", slice(None))] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        """Step the env, and truncate the episodes that have been upright for long enough."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._stays = (self._stays + 1) * is_upright(tuple(observations.T[:4]))
        return observations, rewards, terminated, truncated | (self._stays >= self._max_stay), info
