"""Test an agent before the run: that it acts, that copies are independent, and how it batches."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nnm_gym.adapters import Entrant
from nnm_gym.adapters.contents import generators_in
from nnm_gym.adapters.entrant import unwrapped
from nnm_gym.controllers.parts.calling import Caller
from nnm_gym.envs.making import Env, make_env
from nnm_gym.episodes.episode import WrapperFault, run_episode
from nnm_gym.episodes.players import BATCHED, INTERLEAVED, SEQUENTIAL
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.rig import EXACT
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array, InputError, is_machine_fault, numbers, with_location

_TRIALS, _TRIAL_STEPS = 4, 32

Answer = Array | Exception  # an action, or the exception that was raised instead


def try_out(entrant: Entrant, env: Env, first: Any) -> tuple[str, str, bool]:
    """Run an agent on fixed trials, and raise if it cannot be scored.

    Returns its actions as text (empty if they are not reproducible), its batching mode, and whether
    it acts at random.
    """
    answers = [_trial(entrant, env, k, k) for k in range(_TRIALS)]
    if all(isinstance(trial[0], Exception) for trial in answers):
        reason: Any = answers[0][0]
        raise InputError(f"it cannot act from any of the trial starts: {with_location(reason)}")
    if not _same(answers, [_trial(entrant, env, k, k) for k in range(_TRIALS)]):
        states = (pickle.dumps(generators_in(unwrapped(entrant.policy(env, 0)))) for _ in range(2))
        if len(set(states)) > 1:
            return "", SEQUENTIAL, True  # each copy deliberately makes its own unseeded generator
        raise InputError(
            "two fresh copies of it act differently on the same seed, so it keeps a memory outside "
            "itself, or draws from an unseeded generator; keep the memory and the generator in an "
            "object with a predict method"
        )
    moved: Any = make_env(env.unwrapped.task)  # type: ignore[attr-defined]
    moved.unwrapped.state = 1, 2, 3, 4
    if not _same(answers[:1], [_trial(entrant, moved, 0, 0)]):
        raise InputError(
            "it reads the state of the env that it was made with, but episodes run on another "
            "env; use only the observation"
        )
    is_random = not _same(answers, [_trial(entrant, env, k, _TRIALS + k) for k in range(_TRIALS)])
    return _as_text(answers), _batching_mode(entrant, env, first, answers), is_random


def _batching_mode(entrant: Entrant, env: Env, first: Any, answers: list[list[Answer]]) -> str:
    if entrant.factory.wrappers:
        return SEQUENTIAL
    if not isinstance(first, Caller) or first.batched:
        with suppress(Exception):
            together = np.array(list(_as_a_batch(entrant.policy(env, 0))), float).swapaxes(0, 1)
            alone = np.array(answers, float)
            if together.shape == alone.shape and np.allclose(together, alone, atol=1e-4):
                return BATCHED
    interleaved = zip(*[_answers(entrant.policy(env, k), k) for k in range(_TRIALS)], strict=True)
    return INTERLEAVED if _same(answers, list(zip(*interleaved, strict=True))) else SEQUENTIAL


def _same(first: Sequence[Sequence[Answer]], second: Sequence[Sequence[Answer]]) -> bool:
    return _as_text(first) == _as_text(second)


def _states() -> Array:
    """Trial states `(trials, steps, 4)` around hanging and upright, from very near to far away."""
    n = _TRIALS * _TRIAL_STEPS // 2
    offsets = np.random.default_rng(0).uniform(-1, 1, (n, 4)) * np.geomspace(1e-4, 30, n)[:, None]
    return np.vstack([offsets, offsets + GOAL]).reshape(_TRIALS, _TRIAL_STEPS, 4)


def _observations() -> Array:
    q1, q2, v1, v2 = np.moveaxis(_states(), -1, 0)
    return np.stack([*trig_of(q1, q2), v1, v2], axis=-1)


def _trial(entrant: Entrant, env: Env, k: int, seed: int) -> list[Answer]:
    """Return the actions of a fresh copy of the agent in trial `k`.

    An agent with wrappers needs an env under them, so it runs a short episode on the exact rig.
    """
    policy, task = entrant.policy(env, seed), env.unwrapped.task  # type: ignore[attr-defined]
    if not entrant.factory.wrappers:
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
        except Exception as error:  # an agent may fail in some states and still be scored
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


def _as_text(answers: Sequence[Sequence[Answer]]) -> str:
    words = (
        type(each).__name__ if isinstance(each, Exception) else f"{each[0]:.4g} {each[1]:.4g}"
        for trial in answers
        for each in trial
    )
    return ",".join(words)
