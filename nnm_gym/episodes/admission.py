"""Check an entrant on a task before the run, identify it, and collect notes for the report."""

import warnings
from typing import NamedTuple

from nnm_gym.adapters import Entrant
from nnm_gym.adapters.contents import contents_digest
from nnm_gym.adapters.entrant import unwrapped
from nnm_gym.adapters.factory import refusal
from nnm_gym.adapters.freezing import digest
from nnm_gym.adapters.origin import Origin, origin_of
from nnm_gym.controllers import Controller, RandomController
from nnm_gym.envs.making import make_env
from nnm_gym.envs.task import Task
from nnm_gym.episodes.players import BATCHED, INTERLEAVED
from nnm_gym.episodes.trials import try_out
from nnm_gym.support import limits
from nnm_gym.support.checks import (
    InputError,
    JobFailed,
    MissingExtra,
    Unsupported,
    is_machine_fault,
    with_location,
)

UNKNOWN = "unknown"  # the fingerprint of an agent whose contents cannot be read
_RANDOM_NOTE = "acts at random: the same observations give other actions in another episode"


class Admission(NamedTuple):
    """What is known about an entrant on one task.

    Attributes:
        fingerprint: a hash of the agent's contents, which distinguishes it from another agent of
            the same name. It is UNKNOWN if the contents cannot be read.
        behaviour_digest: a hash of the agent's files and trial actions. Every worker must reproduce
            it.
        batching: BATCHED, INTERLEAVED or SEQUENTIAL.
        origin: what the report says about it.
    """

    fingerprint: str
    behaviour_digest: str
    batching: str
    origin: Origin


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
    env, factory = make_env(task), entrant.factory
    policy = entrant.policy(env, 0)
    core, origin = unwrapped(policy), origin_of(entrant, policy, task)
    identity = [each.tobytes() for each in core._loaded()] if isinstance(core, Controller) else []
    batching = INTERLEAVED if isinstance(core, RandomController) else BATCHED
    contents: str | None = ""
    if factory.has_user_code or not isinstance(policy, Controller):
        with warnings.catch_warnings(action="ignore"):  # each copy would repeat the first one's
            answers, batching, is_random = try_out(entrant, env, policy)
        if is_random:
            origin.notes.append(_RANDOM_NOTE)
        if factory.has_user_code:
            identity.append(answers.encode())
            contents = contents_digest([core, factory.wrappers, dict(factory.picture)])
    behaviour = digest(factory.source.encode(), *identity)
    fingerprint = UNKNOWN if contents is None else digest(behaviour.encode(), contents.encode())
    return Admission(fingerprint, behaviour, batching, origin)
