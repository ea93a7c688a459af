"""Try an entrant on a task before the run: can it act, does it start afresh, and who is it?"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.benchmark.conditions import Env, make_env
from nnm_gym.benchmark.entrants import Entrant
from nnm_gym.benchmark.entrants.calling import Caller
from nnm_gym.benchmark.entrants.entrant import unwrapped
from nnm_gym.benchmark.entrants.freezing import digest, generators_in
from nnm_gym.benchmark.running.episode import run_episode
from nnm_gym.controllers import (
    AgentController,
    AgentLQRController,
    Controller,
    FVIController,
    RandomController,
    ZeroController,
)
from nnm_gym.controllers.parts.agent import RAW
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, as_torque_limit
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import (
    Array,
    InputError,
    JobFailed,
    MissingExtra,
    is_machine_fault,
    located,
    numbers,
)
from nnm_gym.support.spelling import limit_text

# How the numba back end may run an entrant's episodes: with one `predict` for all, side by side
# with a copy of the policy for each, or only one after another.
BATCHED, ABREAST, IN_TURN = "batched", "abreast", "in turn"

GROUPS = MODEL_BASED, AIDED, CURRICULUM, PLAIN, IDLE = (
    "model-based",
    "learned with aids",
    "learned with a curriculum",
    "learned without aids",
    "not trying",
)

_MAX_STEPS = 20_000_000  # an episode's record takes 80 bytes a step
_TRIALS, _TRIAL_STEPS = 4, 32

Answer = Array | str  # an action, or why there was none


class Admission(NamedTuple):
    """What is known of an entrant on one task.

    Attributes:
        fingerprint: tells this policy from another of the same name.
        pace: BATCHED, ABREAST or IN_TURN.
        served: the trained agent that a shipped controller runs, such as "ppo-0.2".
        label: what every table says after its name.
        notes: what a reader of its score should know.
        group: one of GROUPS, if that is known.
    """

    fingerprint: str
    pace: str
    served: str | None
    label: str | None
    notes: list[str]
    group: str | None


def admit(entrant: Entrant, task: Task) -> Admission:
    """Refuses one that cannot be scored as its owner would score it."""
    if task.max_steps > _MAX_STEPS:
        raise InputError(
            f"an episode of {task.time_limit:g} s has too many steps to keep; set a time limit"
        )
    try:
        return _admit(entrant, task)
    except Exception as error:
        if entrant.is_shipped or isinstance(error, JobFailed) or is_machine_fault(error):
            raise
        if isinstance(error, InputError | MissingExtra):
            raise type(error)(f"agent {entrant.name!r}: {error}") from None
        raise InputError(f"agent {entrant.name!r} cannot be built: {located(error)}") from error


def _admit(entrant: Entrant, task: Task) -> Admission:
    env, recipe = make_env(task), entrant.recipe
    policy = entrant.policy(env, 0)
    core = unwrapped(policy)
    identity = [each.tobytes() for each in core._loaded()] if isinstance(core, Controller) else []
    pace = ABREAST if isinstance(core, RandomController) else BATCHED
    if recipe.probed or not isinstance(policy, Controller):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # each copy would repeat those of the first
            answers, pace = _try_out(entrant, env, policy)
        identity += [_spelt(answers).encode()] * recipe.probed

    agents, known, served = getattr(core, "agents", None), dict(recipe.trained_for), None
    if isinstance(core, Controller):
        known["pendulum"] = core.pendulum
    if isinstance(core, Controller) and agents:
        known["frame_skip"] = make_task().frame_skip  # `nnm-gym train` knows no other
        known["torque_limit"] = limit = agents[0].torque_limit
        if entrant.is_shipped:
            served = f"{entrant.name.removesuffix('-lqr')}-{limit_text(limit)}"
    label = MODEL_BASED if isinstance(core, FVIController) else None
    notes = [*recipe.notes, *_mismatches(known, task, served)]
    if agents and served and (steps := agents[0].settings.get("env_steps")):
        notes.append(
            f"learned from {steps / 1e6:.0f} million env steps for {limit_text(limit)} N·m"
        )
    notes += ["had its reset() called before each episode"] * getattr(policy, "was_reset", False)
    fingerprint = digest(recipe.source.encode(), *identity)
    return Admission(fingerprint, pace, served, label, notes, _group(entrant, core))


def _group(entrant: Entrant, core: Any) -> str | None:
    if isinstance(core, AgentController | AgentLQRController):
        raw = core.agents[0].settings["features"] == RAW
        if not raw or isinstance(core, AgentLQRController):
            return AIDED
        return CURRICULUM if core.agents[0].settings.get("recipe") == "curriculum" else PLAIN
    if isinstance(core, ZeroController | RandomController):
        return IDLE
    return MODEL_BASED if entrant.is_shipped or isinstance(core, FVIController) else None


def _mismatches(known: Mapping[str, Any], task: Task, served: str | None) -> Iterator[str]:
    limit = as_torque_limit(known.get("torque_limit", task.torque_limit))
    if (limit != task.torque_limit).any():
        how = (
            f"is served by {served}"
            if served
            else f"was trained at {limit_text(limit)} N·m, and runs"
        )
        yield f"{how} at {limit_text(task.torque_limit)} N·m"
    if as_pendulum(known.get("pendulum", task.pendulum)) != task.pendulum:
        yield "was made for another pendulum"
    if (frame_skip := known.get("frame_skip", task.frame_skip)) != task.frame_skip:
        rate = 1 / (frame_skip * TIMESTEP)
        yield f"was trained at {rate:.4g} Hz, and runs at {1 / task.dt:.4g} Hz"


def _try_out(entrant: Entrant, env: Env, first: Any) -> tuple[list[list[Answer]], str]:
    """Its answers in each trial, if they repeat, and its pace."""
    answers = [_trial(entrant, env, k) for k in range(_TRIALS)]
    if all(isinstance(trial[0], str) for trial in answers):
        raise InputError(f"it cannot act in any start that was tried: {answers[0][0]}")
    if not _same(answers, [_trial(entrant, env, k) for k in range(_TRIALS)]):
        if len({generators_in(unwrapped(entrant.policy(env, 0))) for _ in range(2)}) > 1:
            return [], IN_TURN  # each copy makes a generator with no seed, as its owner wants
        raise InputError(
            "two fresh copies of it act differently on the same seed, so it keeps a memory outside "
            "itself, or draws from a generator with no seed; keep both in an object with predict"
        )
    moved: Any = make_env(env.unwrapped.task)  # type: ignore[attr-defined]
    moved.unwrapped.state = 1, 2, 3, 4
    if not _same(answers[:1], [_trial(entrant, moved, 0)]):
        raise InputError(
            "it reads the state of the env that it was made with, which is not the one that is "
            "played; act on the observation"
        )
    if entrant.recipe.wrappers:
        return answers, IN_TURN
    if not isinstance(first, Caller) or first.batched:
        with suppress(Exception):
            together = np.array(list(_as_a_batch(entrant.policy(env, 0))), float).swapaxes(0, 1)
            alone = np.array(answers, float)
            if together.shape == alone.shape and np.allclose(together, alone, atol=1e-4):
                return answers, BATCHED
    abreast = zip(*[_answers(entrant.policy(env, k), k) for k in range(_TRIALS)], strict=True)
    return answers, ABREAST if _same(answers, list(zip(*abreast, strict=True))) else IN_TURN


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


def _trial(entrant: Entrant, env: Env, k: int) -> list[Answer]:
    """The answers of a fresh copy. Wrappers need an env under them, and so get a short episode."""
    policy, wrappers = entrant.policy(env, k), entrant.recipe.wrappers
    if not wrappers:
        return list(_answers(policy, k))
    own: Any = make_env(env.unwrapped.task)  # type: ignore[attr-defined]
    episode = run_episode(
        own, policy, k, wrappers=wrappers, state=_states()[k, 0], steps=_TRIAL_STEPS
    )
    if episode.error and "one of its wrappers" in episode.error:
        raise InputError(episode.error.partition("InputError: ")[2])
    return [*episode.torques, *filter(None, [episode.error])]


def _answers(policy: Any, k: int) -> Iterator[Answer]:
    state = None
    for step, observation in enumerate(_observations()[k]):
        try:
            action, state = policy.predict(observation, state, np.array([not step]), True)
            yield numbers("action", action, (2,))
        except Exception as error:  # if it can act elsewhere, only some episodes will fail
            if is_machine_fault(error):
                raise
            yield located(error)


def _as_a_batch(policy: Any) -> Iterator[Array]:
    state = None
    for step, observations in enumerate(_observations().swapaxes(0, 1)):
        actions, state = policy.predict(
            observations.copy(), state, np.full(_TRIALS, not step), True
        )
        yield np.array(actions)


def _spelt(answers: Sequence[Sequence[Answer]]) -> str:
    words = (
        each.partition(":")[0] if isinstance(each, str) else f"{each[0]:.4g} {each[1]:.4g}"
        for trial in answers
        for each in trial
    )
    return ",".join(words)
