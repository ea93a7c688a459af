"""Scores a policy in training as the benchmark would, but on other seeds and on numba."""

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
    """Score a policy on the validation seeds, which the benchmark never uses.

    All episodes run at once, on the numba back end.

    Args:
        policy: A function from observations `(n, 6)` to actions `(n, 2)`, or an object with the
            `predict` method of Stable-Baselines3. It gets the env's raw observations, so it must
            do any normalisation itself.
        episodes: The number of episodes.
        **settings: Arguments of the env, such as `torque_limit`.

    Returns:
        A dict of four scores. `"success"` is the fraction of episodes that succeed, and
            `"settled"` the fraction that also come to rest. `"swing_up_time"` is the median in s,
            or None if at least half of the episodes fail. `"return"` is the mean return.
    """
    task = make_task(**settings)
    return score(policy, task, whole("episodes", episodes), task.max_steps)


def score(policy: Any, task: Task, episodes: int, steps: int) -> dict[str, Any]:
    """Return the scores of `validate`, simulating at most `steps` steps.

    The simulation stops early once every episode has settled upright. For the rest of the time
    limit, each successful episode is credited with its last reward.
    """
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
