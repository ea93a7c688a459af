"""Scores a policy in training as the benchmark would, but on other seeds and on numba."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from nnm_gym import agents
from nnm_gym.controllers.policy import as_policy
from nnm_gym.envs.task import Task, make_env, make_task
from nnm_gym.support.checks import InputError, whole
from nnm_gym.support.spelling import limit_text

VALIDATION_SEED = 1_000_000  # the benchmark's seeds count from 0
EPISODES = 50


def validate(policy: Any, *, episodes: int = EPISODES, **settings: Any) -> dict[str, Any]:
    """Score a policy on the validation seeds, which the benchmark never uses.

    The episodes run on the numba back end, side by side if the policy allows it. A network runs in
    evaluation mode, and is left as it was.

    Args:
        policy: An agent of any kind that `benchmark.run` takes, or a function from a batch of
            observations `(n, 6)` to actions `(n, 2)`.
        episodes: The number of episodes.
        **settings: Arguments of the env, such as `torque_limit`.

    Returns:
        A dict of four scores. `"success"` is the fraction of episodes that succeed, and
            `"settled"` the fraction that also come to rest. `"swing_up_time"` is the median in s,
            or None if at least half of the episodes fail. `"return"` is the mean return.
    """
    return score(policy, make_task(**settings), whole("episodes", episodes))


def score(policy: Any, task: Task, episodes: int, steps: int | None = None) -> dict[str, Any]:
    """Return the scores of `validate`, simulating at most `steps` steps.

    The simulation stops early once every episode has settled upright.
    """
    seeds = range(VALIDATION_SEED, VALIDATION_SEED + episodes)
    with agents.generators_restored():
        outcomes = _played(policy, task, seeds, steps)
    if error := next((each["error"] for each in outcomes if each["error"]), None):
        raise InputError(f"the policy failed {error}")
    columns = {key: np.array([each[key] for each in outcomes]) for key in outcomes[0]}
    median = float(np.median(columns["swing_up_time"]))
    return {
        "success": float(columns["is_success"].mean()),
        "settled": float(np.isfinite(columns["settle_time"]).mean()),
        "swing_up_time": median if math.isfinite(median) else None,
        "return": float(columns["return"].mean()),
    }


def _played(policy: Any, task: Task, seeds: range, steps: int | None) -> list[dict[str, Any]]:
    until: Any = {"steps": steps, "until": _have_settled}

    def side_by_side(policies: list[Any], seeds: range) -> list[dict[str, Any]]:
        envs = agents.vector_env(task, [task.pendulum] * len(seeds), "numba")
        try:
            return agents.run_batch(envs, policies, seeds, **until)[1]
        except agents.BatchFailed as failure:
            if envs.elapsed_steps.any():  # so it does take batches
                raise InputError(f"the policy failed: {failure.__cause__!r}") from failure
            raise

    # A function of a batch is called as it is, so it may hold anything and stay on a GPU.
    is_network = agents.is_model(getattr(policy, "__self__", policy)) or hasattr(policy, "eval")
    if callable(getattr(policy, "predict", policy)) and not is_network:
        with suppress(agents.BatchFailed):  # then it takes one observation at a time
            more = range(seeds.start, max(seeds.stop, seeds.start + 2))  # one is no batch
            return side_by_side([as_policy(policy)], more)[: len(seeds)]
    outcomes = []
    for entrant in (x for x in agents.entrants_of({"policy": policy}) if x.serves(task)):
        if agents.admit(entrant, task, "numba").batching == agents.BATCHED:
            outcomes += side_by_side(entrant.policies(task, seeds, agents.BATCHED), seeds)
            continue
        env, view = make_env(task, "numba"), entrant.view(task)
        for seed in seeds:
            acting = entrant.policy(make_env(task), seed)
            outcomes.append(agents.run_episode(env, acting, seed, view=view, **until).metrics)
    if not outcomes:
        raise InputError(f"the policy has no agent for {limit_text(task.torque_limit)} N·m")
    return outcomes


def _have_settled(step: agents.Step) -> bool:
    return bool(np.all(step.info["is_success"]) and np.max(step.info["settle_time"]) < np.inf)
