"""Vector wrappers that make the task easier to learn. Nothing is ever evaluated under them."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from nnm_gym.checks import Array, InputError
from nnm_gym.controllers.features import Features
from nnm_gym.envs.task import Task, is_upright
from nnm_gym.physics.dynamics import REVERSED, kinetic_energy, potential_energy, trig_of
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.physics.upright import GOAL

Batch = VectorEnv[Any, Any, Any]
Step = tuple[Array, Array, Any, Any, dict[str, Any]]

_POOL = 100_000  # start states of each kind
_FALL_STAGES = 120  # a fall is sampled at so many even times, with a new torque after each
_FALL_TIME = 20.0  # in time constants of the slow fall: 5.3 s for the paper's pendulum


class _Aid(VectorWrapper):
    """A wrapper for one task, with the resets left to `SB3VecEnv` or the training loop."""

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        if env.metadata["autoreset_mode"] is not AutoresetMode.DISABLED:
            raise InputError(f'{type(self).__name__} needs an env with autoreset_mode="Disabled"')
        tasks: set[Task] = set(env.unwrapped.tasks)  # type: ignore[attr-defined]
        if len(tasks) > 1:
            raise InputError(f"{type(self).__name__} needs one torque limit for all sub-envs")
        (self._task,) = tasks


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
        self._rising, self._swinging = rising, swinging
        self._random = np.random.default_rng(0)
        self._pools = self._reversed_falls(), self._swings()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng(seed)
        options = dict(options or {})
        if "state" not in options:
            n, random = self.num_envs, self._random
            kind, row = random.random((n, 1)), random.integers(_POOL, size=n)
            states = self._task.starts(random.uniform(-1, 1, (n, 4)))
            states = np.where(kind < self._rising + self._swinging, self._pools[1][row], states)
            options["state"] = np.where(kind < self._rising, self._pools[0][row], states)
        return self.env.reset(seed=seed, options=options)

    def _reversed_falls(self) -> Array:
        pendulum, n = self._task.pendulum, -(-_POOL // _FALL_STAGES)
        stage = _FALL_TIME / linear_modes(pendulum).frequencies[0] / _FALL_STAGES
        c, steps = pendulum.frictionless().coefficients, int(stage / TIMESTEP / 4) + 1
        falls, drift = [np.tile(GOAL, (n, 1))], self._random.uniform(-1, 1, (n, 2))
        for _ in range(_FALL_STAGES):
            drift = 0.9 * drift + self._random.normal(0, 0.35, (n, 2))
            falls.append(
                flow(c, falls[-1], drift.clip(-1, 1) * self._task.torque_limit, stage, steps)
            )
        return np.concatenate(falls[1:])[:_POOL] * REVERSED

    def _swings(self) -> Array:
        pendulum, random = self._task.pendulum, self._random
        c, n = pendulum.coefficients, 4 * _POOL
        angles, speeds = random.uniform(-np.pi, np.pi, (2, n)), random.normal(size=(2, n))
        speeds[1] *= 3
        trig = trig_of(*angles)
        spare = pendulum.max_energy * random.uniform(0, 1.05, n) - potential_energy(c, trig)
        speeds *= np.sqrt(spare.clip(0) / kinetic_energy(c, trig, *speeds))
        return np.resize(np.vstack([angles, speeds]).T[spare > 0], (_POOL, 4))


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
        self._features = Features(self._task.pendulum, self._task.torque_limit)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        c, top = self._task.pendulum.coefficients, self._task.pendulum.max_energy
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
        self._longest = seconds / self._task.dt
        self._stays = np.zeros(self.num_envs, int)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        self._stays[(options or {}).get("reset_mask", slice(None))] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._stays = (self._stays + 1) * is_upright(tuple(observations.T[:4]))
        return observations, rewards, terminated, truncated | (self._stays >= self._longest), info
