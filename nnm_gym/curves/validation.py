"""Score a policy in training: as the benchmark would, but on other seeds and the fast back end."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.envs.task import Task, make_task
from nnm_gym.support.checks import Array, InputError, brief, whole

VALIDATION_SEED = 1_000_000  # the benchmark's seeds count from 0
EPISODES = 50


def validate(policy: Any, *, episodes: int = EPISODES, **settings: Any) -> dict[str, Any]:
    """Run a policy on the validation seeds, all episodes at once on the numba back end.

    Args:
        policy: a function from observations (n, 6) to actions (n, 2), or an object with the
            `predict` of Stable-Baselines3. It gets the env's own observations, so it must do any
            normalising itself.
        episodes: how many to run.
        **settings: arguments of the env, such as `torque_limit`.

    Returns:
        "success" and "settled" as shares of the episodes, the median "swing_up_time" in s (None if
        half of them fail), and the mean "return".
    """
    task = make_task(**settings)
    return score(policy, task, whole("episodes", episodes), task.max_steps)


def score(policy: Any, task: Task, episodes: int, steps: int) -> dict[str, Any]:
    """It ends after `steps`, or once every episode has settled upright, and counts the rest of the
    time limit as more of the same."""
    if not callable(policy) and not hasattr(policy, "predict"):
        raise InputError(f"policy must be a function or have predict, got {brief(policy)}")
    options: Any = {"backend": "numba", "num_threads": 1, **vars(task)}
    env = gym.make_vec(ENV_ID, episodes, **options)
    (observations, info), state, total = env.reset(seed=VALIDATION_SEED), None, 0.0
    for step in range(1, steps + 1):
        actions, state = _act(policy, observations, state, step == 1)
        observations, rewards, _, _, info = env.step(actions)
        total += rewards.mean()
        if step == steps or (info["is_success"].all() and info["settle_time"].max() < np.inf):
            total += (task.max_steps - step) * (rewards * info["is_success"]).mean()
            break
    median = float(np.median(info["swing_up_time"]))
    return {
        "success": float(info["is_success"].mean()),
        "settled": float(np.mean(info["is_success"] & (info["settle_time"] < np.inf))),
        "swing_up_time": median if math.isfinite(median) else None,
        "return": float(total),
    }


def _act(policy: Any, observations: Array, state: Any, first: bool) -> tuple[Any, Any]:
    if hasattr(policy, "predict"):
        actions, state = policy.predict(
            observations, state, np.full(len(observations), first), True
        )
    else:
        actions = policy(observations)
    return actions.detach().cpu() if hasattr(actions, "detach") else actions, state
