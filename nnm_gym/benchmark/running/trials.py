"""Try an agent before the run: can it act, does it start afresh, and can it take a batch?"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nnm_gym.benchmark.conditions import Env, make_env
from nnm_gym.benchmark.entrants import Entrant
from nnm_gym.benchmark.entrants.calling import Caller
from nnm_gym.benchmark.entrants.contents import generators_in
from nnm_gym.benchmark.entrants.entrant import unwrapped
from nnm_gym.benchmark.running.episode import WrapperFault, run_episode
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.rig import EXACT
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array, InputError, is_machine_fault, located, numbers

# How the numba back end may run an entrant's episodes: with one `predict` for all, side by side
# with a copy of the policy for each, or only one after another.
BATCHED, ABREAST, IN_TURN = "batched", "abreast", "in turn"

_TRIALS, _TRIAL_STEPS = 4, 32

Answer = Array | Exception  # an action, or why there was none


def try_out(entrant: Entrant, env: Env, first: Any) -> tuple[str, str, bool]:
    """Its answers as text if they repeat, its pace, and whether it acts at random."""
    answers = [_trial(entrant, env, k, k) for k in range(_TRIALS)]
    if all(isinstance(trial[0], Exception) for trial in answers):
        reason: Any = answers[0][0]
        raise InputError(f"it cannot act in any start that was tried: {located(reason)}")
    if not _same(answers, [_trial(entrant, env, k, k) for k in range(_TRIALS)]):
        states = (pickle.dumps(generators_in(unwrapped(entrant.policy(env, 0)))) for _ in range(2))
        if len(set(states)) > 1:
            return "", IN_TURN, True  # each copy makes a generator with no seed, as its owner wants
        raise InputError(
            "two fresh copies of it act differently on the same seed, so it keeps a memory outside "
            "itself, or draws from a generator with no seed; keep both in an object with predict"
        )
    moved: Any = make_env(env.unwrapped.task)  # type: ignore[attr-defined]
    moved.unwrapped.state = 1, 2, 3, 4
    if not _same(answers[:1], [_trial(entrant, moved, 0, 0)]):
        raise InputError(
            "it reads the state of the env that it was made with, which is not the one that is "
            "played; act on the observation"
        )
    is_random = not _same(answers, [_trial(entrant, env, k, _TRIALS + k) for k in range(_TRIALS)])
    return _spelt(answers), _pace(entrant, env, first, answers), is_random


def _pace(entrant: Entrant, env: Env, first: Any, answers: list[list[Answer]]) -> str:
    if entrant.recipe.wrappers:
        return IN_TURN
    if not isinstance(first, Caller) or first.batched:
        with suppress(Exception):
            together = np.array(list(_as_a_batch(entrant.policy(env, 0))), float).swapaxes(0, 1)
            alone = np.array(answers, float)
            if together.shape == alone.shape and np.allclose(together, alone, atol=1e-4):
                return BATCHED
    abreast = zip(*[_answers(entrant.policy(env, k), k) for k in range(_TRIALS)], strict=True)
    return ABREAST if _same(answers, list(zip(*abreast, strict=True))) else IN_TURN


def _same(first: Sequence[Sequence[Answer]], second: Sequence[Sequence[Answer]]) -> bool:
    return _spelt(first) == _spelt(second)


def _states() -> Array:
    """(trials, steps, 4), about hanging and upright at every distance."""
    n = _TRIALS * _TRIAL_STEPS // 2
    offsets = np.random.default_rng(0).uniform(-1, 1, (n, 4)) * np.geomspace(1e-4, 30, n)[:, None]
    return np.vstack([offsets, offsets + GOAL]).reshape(_TRIALS, _TRIAL_STEPS, 4)


def _observations() -> Array:
    q1, q2, v1, v2 = np.moveaxis(_states(), -1, 0)
    return np.stack([*trig_of(q1, q2), v1, v2], axis=-1)


def _trial(entrant: Entrant, env: Env, k: int, seed: int) -> list[Answer]:
    """The answers of a fresh copy. Wrappers need an env under them, and so get a short episode,
    without the noise of a rig."""
    policy, task = entrant.policy(env, seed), env.unwrapped.task  # type: ignore[attr-defined]
    if not entrant.recipe.wrappers:
        return list(_answers(policy, k))
    trial: Any = {"view": entrant.view(task), "state": _states()[k, 0], "steps": _TRIAL_STEPS}
    episode = run_episode(make_env(replace(task, rig=EXACT)), policy, seed, **trial)
    if isinstance(episode.cause, WrapperFault):
        raise episode.cause
    return [*episode.torques, *filter(None, [episode.cause])]


def _answers(policy: Any, k: int) -> Iterator[Answer]:
    state = None
    for step, observation in enumerate(_observations()[k]):
        try:
            action, state = policy.predict(observation, state, np.array([not step]), True)
            yield numbers("action", action, (2,))
        except Exception as error:  # if it can act elsewhere, only some episodes will fail
            if is_machine_fault(error):
                raise
            yield error


def _as_a_batch(policy: Any) -> Iterator[Array]:
    state = None
    for step, observations in enumerate(_observations().swapaxes(0, 1)):
        actions, state = policy.predict(
            observations.copy(), state, np.full(_TRIALS, not step), True
        )
        yield np.array(actions)


def _spelt(answers: Sequence[Sequence[Answer]]) -> str:
    words = (
        type(each).__name__ if isinstance(each, Exception) else f"{each[0]:.4g} {each[1]:.4g}"
        for trial in answers
        for each in trial
    )
    return ",".join(words)
