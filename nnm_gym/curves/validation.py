"""Scores a policy in training as the benchmark would, but on other seeds and on numba."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from nnm_gym.adapters import Entrant, entrants_of
from nnm_gym.adapters.kinds import is_model
from nnm_gym.adapters.randomness import generators_restored
from nnm_gym.controllers.parts.modules import as_array, is_module
from nnm_gym.envs.making import make_env
from nnm_gym.envs.task import Task, make_task
from nnm_gym.episodes.admission import admit
from nnm_gym.episodes.arenas import BatchArena, Step
from nnm_gym.episodes.episode import Referee, play, run_episode
from nnm_gym.episodes.players import SEQUENTIAL, BatchFailed, BatchPlayer, players_of
from nnm_gym.support.checks import Array, InputError, whole
from nnm_gym.support.spelling import limit_text

VALIDATION_SEED = 1_000_000  # the benchmark's seeds count from 0
EPISODES = 50

Metrics = dict[str, Any]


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
    outcomes = _played_as_it_is(policy, task, seeds, steps)
    if outcomes is None:
        with generators_restored():
            entrants = entrants_for(policy, task)
            outcomes = [x for each in entrants for x in _played(each, task, seeds, steps)]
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


def entrants_for(policy: Any, task: Task) -> list[Entrant]:
    """Adapt a policy as the benchmark does."""
    entrants = [each for each in entrants_of({"policy": policy}) if each.serves(task)]
    if not entrants:
        raise InputError(f"the policy has no agent for {limit_text(task.torque_limit)} N·m")
    return entrants


class _BatchPolicy:
    """Calls a function, a module or a `predict` method with the observations of all episodes."""

    def __init__(self, policy: Any) -> None:
        self._policy = copy.deepcopy(policy).eval() if is_module(policy) else policy

    def predict(self, observations: Array, *protocol: Any) -> tuple[Any, Any]:
        if hasattr(self._policy, "predict"):
            actions, state = self._policy.predict(observations, *protocol)
        else:
            actions, state = self._policy(observations), None
        return as_array(actions), state


def _played_as_it_is(
    policy: Any, task: Task, seeds: range, steps: int | None
) -> list[Metrics] | None:
    """Play a policy that takes a batch, or return None if it is not one.

    Unlike the adapters, this makes no copy, so the policy may hold anything and stay on a GPU.
    """
    is_plain = callable(policy) or hasattr(policy, "predict")
    if not is_plain or is_model(getattr(policy, "__self__", policy)):
        return None
    referee = Referee(BatchArena(task, seeds, "numba"), steps, until=_have_settled)
    try:
        player = BatchPlayer(_BatchPolicy(policy), task.dt, times_single_calls=False)
        return play(referee, player)[1]
    except BatchFailed as failure:
        if referee.card.steps and failure.__cause__:
            raise failure.__cause__ from None
    except RuntimeError:  # PyTorch cannot copy a module that holds results with gradients
        if referee.card.steps:
            raise
    return None


def _played(entrant: Entrant, task: Task, seeds: range, steps: int | None) -> list[Metrics]:
    batching = admit(entrant, task).batching
    with warnings.catch_warnings(action="ignore"):  # `admit` has shown them once
        if batching != SEQUENTIAL:
            referee = Referee(BatchArena(task, seeds, "numba"), steps, until=_have_settled)
            try:
                return play(referee, players_of(entrant, task, seeds, batching))[1]
            except BatchFailed:
                pass  # single episodes show the cause
        options: Any = {"view": entrant.view(task), "steps": steps, "until": _have_settled}
        env, nominal = make_env(task, "numba"), make_env(task)
        return [run_episode(env, entrant.policy(nominal, x), x, **options).metrics for x in seeds]


def _have_settled(step: Step) -> bool:
    return bool(np.all(step.info["is_success"]) and np.max(step.info["settle_time"]) < np.inf)
