"""Vector wrappers that make the task easier to learn. Nothing is ever evaluated under them."""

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

_ARRIVAL_RATE = 1.0  # at rest upright, over the slow mode's frequency


class _Aid(VectorWrapper):
    """A wrapper for one task, with the resets left to `SB3VecEnv` or the training loop."""

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        if autoreset_mode(env) is not AutoresetMode.DISABLED:
            raise InputError(f'{type(self).__name__} needs an env with autoreset_mode="Disabled"')
        self._tasks: Sequence[Task] = ()

    def _follow(self) -> Task:
        """The env's task. When a curriculum has changed it, the aid is prepared anew."""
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
        """Work out whatever depends on the task."""


class MixedStarts(_Aid):
    """Start some episodes on a path that can reach the top, and some at any lower energy.

    The paths are falls from upright under random torques, played backwards. So the catch is
    practised from the first step on, without any controller showing how.

    Args:
        rising: the share of episodes that start on such a path.
        swinging: the share that start at random angles and speeds. The rest start as the env does.
    """

    def __init__(self, env: Batch, rising: float = 0.6, swinging: float = 0.3) -> None:
        super().__init__(env)
        self._shares = rising, swinging
        self._follow()
        self._random = self._for_pools

    def _prepare(self, task: Task) -> None:
        self._for_pools = np.random.default_rng(0)
        self._starts = Starts(task, *self._shares, self._for_pools)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng(seed)
        options = dict(options or {})
        if "state" not in options:
            self._follow()
            options["state"] = self._starts.draw(self.num_envs, self._random)
        return self.env.reset(seed=seed, options=options)


class Arrival(_Aid):
    """Pay `prize` for coming to rest upright, and end the episode there. Nothing else is paid.

    Under a discount, that asks for the least time. The end comes by chance, at a rate that grows
    with how calm the pendulum is, so that no hidden clock decides it.
    """

    def __init__(self, env: Batch, prize: float = 1.0) -> None:
        super().__init__(env)
        self._prize, self._random = prize, np.random.default_rng(0)
        self._follow()

    def _prepare(self, task: Task) -> None:
        self._features = MomentumFeatures(task.pendulum, task.torque_limit)
        self._chance = _ARRIVAL_RATE * linear_modes(task.pendulum).frequencies[0] * task.dt

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng([*np.ravel(seed), 1])
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        self._follow()
        observations, _, _, truncated, info = self.env.step(actions)
        features = self._features(observations)
        fall = np.hypot(features[:, MomentumFeatures.SLOW], features[:, MomentumFeatures.FAST])
        calm = is_upright(tuple(observations.T[:4])) * (1 - fall).clip(0)
        arrived = self._random.random(self.num_envs) < calm * self._chance
        return observations, self._prize * arrived, arrived, truncated, info


class ShapedReward(_Aid):
    """Blend the env's reward with three that point the way. It gets the weight that they leave.

    Args:
        energy: the weight of having the energy of upright.
        height: of the potential energy, squared.
        catch: of being near the top in a state that the motors can catch.
    """

    def __init__(
        self, env: Batch, energy: float = 0.2, height: float = 0.1, catch: float = 0.2
    ) -> None:
        super().__init__(env)
        self._weights = np.array([1 - energy - height - catch, energy, height, catch])
        self._follow()

    def _prepare(self, task: Task) -> None:
        self._features = Features(task.pendulum, task.torque_limit)

    def step(self, actions: Any) -> Step:
        pendulum = self._follow().pendulum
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
    """Truncate an episode after `seconds` upright: more of the same teaches little."""

    def __init__(self, env: Batch, seconds: float = 1.0) -> None:
        super().__init__(env)
        self._longest = seconds / self._follow().dt
        self._stays = np.zeros(self.num_envs, int)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        self._stays[(options or {}).get("reset_mask", slice(None))] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._stays = (self._stays + 1) * is_upright(tuple(observations.T[:4]))
        return observations, rewards, terminated, truncated | (self._stays >= self._longest), info
