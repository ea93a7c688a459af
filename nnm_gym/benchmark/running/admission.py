"""Check an entrant on a task before the run, identify it, and collect notes for the report."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nnm_gym.benchmark.conditions import make_env
from nnm_gym.benchmark.entrants import Entrant
from nnm_gym.benchmark.entrants.contents import contents_digest
from nnm_gym.benchmark.entrants.entrant import refusal, unwrapped
from nnm_gym.benchmark.entrants.freezing import digest
from nnm_gym.benchmark.running.trials import BATCHED, INTERLEAVED, try_out
from nnm_gym.benchmark.settings import UNKNOWN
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
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, as_torque_limit
from nnm_gym.physics.rig import as_rig, rig_text
from nnm_gym.support import limits
from nnm_gym.support.checks import (
    InputError,
    JobFailed,
    MissingExtra,
    Unsupported,
    is_machine_fault,
    with_location,
)
from nnm_gym.support.spelling import limit_text

GROUPS = MODEL_BASED, AIDED, CURRICULUM, UNAIDED, TRIVIAL = (
    "model-based",
    "learned with aids",
    "learned with a curriculum",
    "learned without aids",
    "not trying",
)

_RANDOM_NOTE = "acts at random: the same observations give other actions in another episode"


class Admission(NamedTuple):
    """What is known about an entrant on one task.

    Attributes:
        fingerprint: a hash of the agent's contents, which distinguishes it from another agent of
            the same name. It is UNKNOWN if the contents cannot be read.
        behaviour_digest: a hash of the agent's files and trial actions. Every worker must reproduce
            it.
        batching: BATCHED, INTERLEAVED or SEQUENTIAL.
        served: the trained agent that a shipped controller runs, such as "ppo-0.2".
        label: text that the tables show after the row's name.
        notes: remarks that help to interpret the agent's score.
        limit_notes: remarks that hold only at this torque limit.
        group: one of GROUPS, or None if it is unknown.
    """

    fingerprint: str
    behaviour_digest: str
    batching: str
    served: str | None
    label: str | None
    notes: list[str]
    limit_notes: list[str]
    group: str | None


def admit(entrant: Entrant, task: Task) -> Admission:
    """Check an entrant on a task. Raises if it would not act as in its owner's evaluation loop."""
    if task.max_steps > limits.EPISODE_STEPS:
        raise InputError(
            f"an episode of {task.time_limit:g} s has too many steps to record, over "
            f"{limits.EPISODE_STEPS:,}; set a shorter time_limit"
        )
    try:
        return _admit(entrant, task)
    except Exception as error:
        if entrant.is_shipped or isinstance(error, JobFailed) or is_machine_fault(error):
            raise
        if isinstance(error, Unsupported | MissingExtra):
            raise type(error)(f"agent {entrant.name!r}: {error}") from None
        if isinstance(error, InputError):
            raise refusal(entrant.name, error) from None
        raise refusal(entrant.name, f"it cannot be built: {with_location(error)}") from error


def _admit(entrant: Entrant, task: Task) -> Admission:
    env, recipe = make_env(task), entrant.recipe
    policy = entrant.policy(env, 0)
    core = unwrapped(policy)
    identity = [each.tobytes() for each in core._loaded()] if isinstance(core, Controller) else []
    batching, notes = (
        INTERLEAVED if isinstance(core, RandomController) else BATCHED,
        [*recipe.notes],
    )
    contents: str | None = ""
    if recipe.has_user_code or not isinstance(policy, Controller):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # each copy would repeat the first one's warnings
            answers, batching, is_random = try_out(entrant, env, policy)
        notes += [_RANDOM_NOTE] * is_random
        if recipe.has_user_code:
            identity.append(answers.encode())
            contents = contents_digest([core, recipe.wrappers, dict(recipe.picture)])
    behaviour_digest = digest(recipe.source.encode(), *identity)
    fingerprint = (
        UNKNOWN if contents is None else digest(behaviour_digest.encode(), contents.encode())
    )

    agents, known, served = getattr(core, "agents", None), dict(recipe.trained_for), None
    limit_notes = []
    if isinstance(core, Controller):
        known["pendulum"] = core.pendulum
    if isinstance(core, Controller) and agents:
        known["frame_skip"] = make_task().frame_skip  # `nnm-gym train` always uses the default
        if "rig" in agents[0].settings:
            known["rig"] = agents[0].settings["rig"]
        known["torque_limit"] = limit = agents[0].torque_limit
        if entrant.is_shipped:
            served = f"{entrant.name.partition('+')[0].removesuffix('-lqr')}-{limit_text(limit)}"
        if steps := agents[0].settings.get("env_steps"):
            limit_notes.append(f"has learned from {steps / 1e6:.0f} million env steps")
    limit = as_torque_limit(known.get("torque_limit", task.torque_limit))
    if (limit != task.torque_limit).any():
        trained = f"was trained at {limit_text(limit)} N·m, and runs"
        limit_notes.append(f"is served by {served}" if served else trained)
    label = MODEL_BASED if isinstance(core, FVIController) else None
    notes += _mismatches(known, task)
    if isinstance(core, Controller) and core._known_rig != task.rig:
        notes.append(f"was set up for {rig_text(core._known_rig)}, and also runs behind another")
    notes += ["had its reset() called before each episode"] * getattr(policy, "was_reset", False)
    group = _group(entrant, core)
    return Admission(
        fingerprint, behaviour_digest, batching, served, label, notes, limit_notes, group
    )


def _group(entrant: Entrant, core: Any) -> str | None:
    if isinstance(core, AgentController | AgentLQRController):
        raw = core.agents[0].settings["features"] == RAW
        if not raw or isinstance(core, AgentLQRController):
            return AIDED
        return CURRICULUM if core.agents[0].settings.get("recipe") == "curriculum" else UNAIDED
    if isinstance(core, ZeroController | RandomController):
        return TRIVIAL
    return MODEL_BASED if entrant.is_shipped or isinstance(core, FVIController) else None


def _mismatches(known: Mapping[str, Any], task: Task) -> Iterator[str]:
    if as_pendulum(known.get("pendulum", task.pendulum)) != task.pendulum:
        yield "was made for another pendulum"
    if (rig := as_rig(known.get("rig", task.rig))) != task.rig:
        yield f"was trained behind {rig_text(rig)}"
    if (frame_skip := known.get("frame_skip", task.frame_skip)) != task.frame_skip:
        rate = 1 / (frame_skip * TIMESTEP)
        yield f"was trained at {rate:.4g} Hz, and runs at {1 / task.dt:.4g} Hz"
