"""Run one episode, and measure it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnm_gym.benchmark.conditions import Env
from nnm_gym.checks import Array, numbers
from nnm_gym.envs.task import Task
from nnm_gym.physics.dynamics import energy, trig_of


@dataclass(frozen=True)
class Episode:
    """What truly happened, whatever the policy was shown.

    Attributes:
        task: the env's settings.
        states: (n + 1, 4), unwrapped.
        torques: (n, 2), in N·m, as the motors applied them.
        info: that of the last step.
        total_reward: the undiscounted return.
        thinking: s spent in `predict`, for each action.
        error: why the policy stopped early, if it did.
    """

    task: Task
    states: Array
    torques: Array
    info: dict[str, Any]
    total_reward: float
    thinking: Array
    error: str | None

    @property
    def times(self) -> Array:
        return np.arange(len(self.states), dtype=float) * self.task.dt

    @property
    def energies(self) -> Array:
        q1, q2, v1, v2 = self.states.T
        return energy(self.task.pendulum.coefficients, trig_of(q1, q2), v1, v2)


def run_episode(
    env: Env, policy: Any, seed: int, after_step: Callable[[], None] | None = None
) -> Episode:
    """One episode to its end, or to the first action that the policy fails to give."""
    inner: Any = env.unwrapped
    most = inner.task.max_steps
    states, torques, thinking = np.empty((most + 1, 4)), np.empty((most, 2)), np.empty(most)
    observation, info = env.reset(seed=seed)
    states[0] = inner.state
    state, steps, total, error, done = None, 0, 0.0, None, False
    while not done:
        try:
            began = time.perf_counter()
            action, state = policy.predict(observation, state, np.array([steps == 0]), True)
            thinking[steps] = time.perf_counter() - began
            action = numbers("action", action, (2,))
        except Exception as failure:  # a user's agent can raise anything
            error = f"at {steps * inner.dt:.6g} s: {describe(failure)}"
            break
        observation, reward, terminated, truncated, info = env.step(action)
        torques[steps], states[steps + 1] = inner.data.ctrl, inner.state
        steps, total, done = steps + 1, total + float(reward), terminated or truncated
        if after_step is not None:
            after_step()
    kept = slice(steps)
    return Episode(
        inner.task, states[: steps + 1], torques[kept], info, total, thinking[kept], error
    )


def describe(failure: BaseException) -> str:
    """An exception in one line."""
    return f"{type(failure).__name__}: {' '.join(str(failure).split())}"[:500]


def measure(episode: Episode) -> dict[str, Any]:
    """An episode's metrics. A failure has no times, and one cut short by an error has no costs."""
    success = episode.error is None and episode.info["is_success"]
    metrics: dict[str, Any] = {"is_success": success, "error": episode.error}
    metrics |= {key: episode.info[key] if success else np.inf for key in TIMES}
    if episode.error is not None:
        return metrics | dict.fromkeys(COSTS, np.nan)
    torques, turns = episode.torques, np.diff(episode.states[:, :2], axis=0)
    changes = np.diff(torques, axis=0, prepend=0) / max(episode.task.torque_limit)
    return metrics | {
        "work": np.abs(torques * turns).sum(),
        "effort": np.square(torques).sum() * episode.task.dt,
        "roughness": np.abs(changes).mean(),
        "return": episode.total_reward,
        "action_us": np.median(episode.thinking) * 1e6,
    }


TIMES = ("swing_up_time", "settle_time")
COSTS = ("work", "effort", "roughness", "return", "action_us")
