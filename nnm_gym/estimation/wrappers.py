"""The state estimator as Gymnasium wrappers, for an agent of your own."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from nnm_gym.envs.forwarding import ForwardingWrapper
from nnm_gym.envs.inspection import layers_of, tasks_of
from nnm_gym.envs.task import Task
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError, numbers
from nnm_gym.support.compat import AutoresetMode, autoreset_mode
from nnm_gym.support.records import as_records, record_type, width_of


class _Filters:
    """One Kalman filter per sub-env. The filter's modules are imported late, as they load Numba."""

    def __init__(self, n: int, pendulum: Pendulum, task: Task) -> None:
        from nnm_gym.estimation import design, kalman

        self.settings = pendulum, task.rig, task.dt, task.reset_noise_scale
        self._design = design.design_filter(*self.settings)
        self._rows = np.zeros((n, width_of(record_type(kalman.FIELDS))))

    def command(self, limits: Array, actions: Array) -> None:
        from nnm_gym.estimation import kalman

        memory = as_records(self._rows, record_type(kalman.FIELDS))
        kalman.predict(self._design, memory, limits, actions * limits)

    def estimate(self, limits: Array, observations: Array, starts: Any, rows: Any = ...) -> Array:
        """Return estimates for the sub-envs in `rows`, after resetting the filters in `starts`."""
        from nnm_gym.estimation import kalman

        self._rows[starts] = 0
        picked = self._rows[rows]
        memory = as_records(picked, record_type(kalman.FIELDS))
        estimates = kalman.correct(
            self._design, memory, limits[rows], np.array(observations, float)
        )
        if rows is not ...:
            self._rows[rows] = picked
        return estimates


class EstimateState(gym.Wrapper[Array, Any, Array, Any], RecordConstructorArgs):
    """Replaces each observation with a Kalman filter's estimate, in the same format.

    The estimate is for the moment at which the next action will act, so the agent sees no delay.

    Args:
        env: A single env whose observations and actions no wrapper has changed. The filter takes
            its noise levels and its delay from this env's rig.
        pendulum: The filter's nominal model: a `Pendulum`, a dict of its fields, or the path of a
            parameter file. The default is the env's current pendulum, even if a wrapper randomises
            it later.
    """

    def __init__(self, env: gym.Env[Array, Any], pendulum: PendulumLike = None) -> None:
        if isinstance(env, VectorEnv):
            raise InputError(
                "EstimateState wraps a single env; for a vector env, use VectorEstimateState"
            )
        RecordConstructorArgs.__init__(self, pendulum=pendulum)
        gym.Wrapper.__init__(self, env)
        (task,) = tasks_of(env)
        self._model = as_pendulum(pendulum or task.pendulum)
        self._filters = _Filters(1, self._model, task)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        """Reset the env and the filter, and return the first estimate with the info."""
        observation, info = self.env.reset(seed=seed, options=options)
        task = self._task()
        if self._filters.settings[1:] != (task.rig, task.dt, task.reset_noise_scale):
            self._filters = _Filters(1, self._model, task)
        return self._filters.estimate(np.array([task.torque_limit]), observation[None], 0)[0], info

    def step(self, action: Any) -> Any:
        """Step the env, and return its results with the estimate in place of the observation."""
        limits = np.array([self._task().torque_limit])
        observation, *rest = self.env.step(action)
        self._filters.command(limits, numbers("action", action, (2,))[None])
        return self._filters.estimate(limits, observation[None], False)[0], *rest

    def _task(self) -> Task:
        inner: Any = self.unwrapped
        return inner.task


class VectorEstimateState(ForwardingWrapper):
    """`EstimateState` for a vector env, with one filter per sub-env.

    Args:
        env: A vector env in any autoreset mode, whose observations and actions no wrapper has
            changed.
        pendulum: The nominal model of all the filters. The default is the first sub-env's current
            pendulum.

    Attributes:
        model: The nominal model, as a `Pendulum`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], pendulum: PendulumLike = None) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorEstimateState wraps a vector env; for a single env, use EstimateState"
            )
        super().__init__(env)
        self._tasks: Sequence[Task] = ()
        task, self._mode = tasks_of(env, same_pendulum=False)[0], autoreset_mode(env)
        self.model = as_pendulum(pendulum or task.pendulum)
        self._filters = _Filters(self.num_envs, self.model, task)
        self._ended, self._estimates = np.zeros(self.num_envs, bool), np.zeros((self.num_envs, 6))

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Any]:
        """Reset the sub-envs and their filters, and return the estimates with the info."""
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._ended &= ~mask
        self._start(mask, observations)
        return self._estimates.copy(), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the sub-envs, and return their results with estimates in place of observations."""
        limits = self._limits()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._filters.command(limits, np.array(actions, float))
        before, self._ended = self._ended, terminated | truncated
        last, ended = np.array(observations), np.flatnonzero(self._ended)
        was_reset = self._mode is AutoresetMode.SAME_STEP and len(ended) > 0
        if was_reset:
            last[ended] = np.stack(info["final_obs"][ended])
        starts = before & (self._mode is AutoresetMode.NEXT_STEP)
        self._estimates = self._filters.estimate(limits, last, starts)
        if was_reset:
            info["final_obs"][ended] = np.fromiter(self._estimates[ended], object)
            self._start(self._ended, observations)
        return self._estimates.copy(), rewards, terminated, truncated, info

    def _start(self, mask: Any, observations: Array) -> None:
        fresh = self._filters.estimate(self._limits(), observations[mask], mask, mask)
        self._estimates[mask] = fresh

    def _limits(self) -> Array:
        """Return the current torque limits (n, 2), which a curriculum may have changed."""
        if (tasks := self.get_attr("task")) is not self._tasks:
            self._tasks, self._known_limits = tasks, np.array([x.torque_limit for x in tasks])
        return self._known_limits


def is_estimated(env: Any) -> bool:
    """Whether `env` is already wrapped in `EstimateState` or `VectorEstimateState`."""
    return any(isinstance(each, EstimateState | VectorEstimateState) for each in layers_of(env))
