"""The state estimator as Gymnasium wrappers, for an agent of your own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from nnm_gym.envs.disturbances import SingleWrapper
from nnm_gym.envs.inspection import SubEnvWrapper, layers_of, tasks_of
from nnm_gym.envs.task import Env, Task
from nnm_gym.estimation import kalman
from nnm_gym.estimation.design import design_filter
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, numbers
from nnm_gym.support.compat import AutoresetMode
from nnm_gym.support.records import as_records, record_type, width_of


class _Filters:
    """One Kalman filter per sub-env."""

    def __init__(self, n: int, pendulum: Pendulum, task: Task) -> None:
        self.start_noise = task.reset_noise_scale
        self._design = design_filter(pendulum, task.rig, task.dt, self.start_noise)
        self._kind = record_type(kalman.FIELDS)
        self._rows = np.zeros((n, width_of(self._kind)))

    def command(self, limits: Array, actions: Array) -> None:
        kalman.predict(self._design, as_records(self._rows, self._kind), limits, actions * limits)

    def estimate(self, limits: Array, observations: Array, starts: Any, rows: Any = ...) -> Array:
        """Return estimates for the sub-envs in `rows`, after resetting the filters in `starts`."""
        self._rows[starts] = 0
        picked, seen = self._rows[rows], np.array(observations, float)
        estimates = kalman.correct(self._design, as_records(picked, self._kind), limits[rows], seen)
        if rows is not ...:
            self._rows[rows] = picked
        return estimates


class EstimateState(SingleWrapper):
    """Replaces each observation with a Kalman filter's estimate, in the same format.

    The estimate is for the moment at which the next action will act, so the agent sees no delay.

    Args:
        env: A single env whose observations and actions no wrapper has changed. The filter takes
            its noise levels and its delay from this env's rig.
        pendulum: The filter's nominal model: a `Pendulum`, a dict of its fields, or the path of a
            parameter file. The default is the env's current pendulum, even if a wrapper randomises
            it later.
    """

    def __init__(self, env: Env, pendulum: PendulumLike = None) -> None:
        super().__init__(env, pendulum=pendulum)
        (task,) = tasks_of(env)
        self._model = as_pendulum(pendulum or task.pendulum)
        self._filters = _Filters(1, self._model, task)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        """Reset the env and the filter, and return the first estimate with the info."""
        observation, info = self.env.reset(seed=seed, options=options)
        task = self._inner.task
        if self._filters.start_noise != task.reset_noise_scale:
            self._filters = _Filters(1, self._model, task)
        return self._filters.estimate(np.array([task.torque_limit]), observation[None], 0)[0], info

    def step(self, action: Any) -> Any:
        """Step the env, and return its results with the estimate in place of the observation."""
        limits = np.array([self._inner.task.torque_limit])
        observation, *rest = self.env.step(action)
        self._filters.command(limits, numbers("action", action, (2,))[None])
        return self._filters.estimate(limits, observation[None], False)[0], *rest


class VectorEstimateState(SubEnvWrapper):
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
        super().__init__(env)
        self._tasks: Sequence[Task] = ()
        task = tasks_of(env, same_pendulum=False)[0]
        self.model = as_pendulum(pendulum or task.pendulum)
        self._filters = _Filters(self.num_envs, self.model, task)
        self._estimates = np.zeros((self.num_envs, 6))

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Any]:
        """Reset the sub-envs and their filters, and return the estimates with the info."""
        observations, info, mask = self._reset(seed, options)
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
