"""Check an entrant on a task before the run, and say what the report needs to know about it."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnm_gym import controllers
from nnm_gym.agents.entrant import (
    BATCHED,
    INTERLEAVED,
    SEQUENTIAL,
    WRAPPER_HINT,
    Entrant,
    View,
    digest,
    refusing,
)
from nnm_gym.agents.episodes import BatchFailed, run_batch, run_episode
from nnm_gym.agents.kinds import Network
from nnm_gym.controllers.learned.agent import RAW
from nnm_gym.controllers.learned.fvi import held_steps
from nnm_gym.controllers.policy import Caller, Policy
from nnm_gym.envs.inspection import layers_of
from nnm_gym.envs.task import Task, make_env, make_task
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.rig import as_rig, rig_text
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, brief
from nnm_gym.support.spelling import limit_text

# The divisions of the leaderboard, by the short names that an entry uses.
DIVISIONS = {
    "model": "knows the model",
    "episode": "learns the model within the episode",
    "dense": "learns from the dense reward",
    "sparse": "learns from the sparse reward",
}
TRIVIAL = "not trying"
_TRIAL_SEED = 999_000  # far from the seeds that are scored
_TRIAL_STEPS = 32  # longer than an action is usually held
_TRIAL_BATCH = 8  # more rows than an observation has numbers, so that none are taken for the other


@dataclass
class Admission:
    """What is known about an entrant on one task."""

    batching: str  # BATCHED, INTERLEAVED or SEQUENTIAL
    commands: Any  # those of a user's agent in the trial
    notes: list[str]  # remarks that help to interpret the score
    agent: str | None  # a hash of the files that it acts by, or None if it has others or none
    group: str | None = None  # one of DIVISIONS or TRIVIAL, if known
    served: str | None = None  # the trained agent that a shipped controller runs, such as "ppo-0.2"
    env_steps: int | None = None  # of 20 ms, if `nnm-gym train` recorded them
    limit_notes: Sequence[str] = ()  # remarks that hold only at this torque limit


def admit(entrant: Entrant, task: Task, backend: str = "mujoco") -> Admission:
    """Check an entrant on a task. Raises if it would not act as in its owner's evaluation loop."""
    if task.max_steps > limits.EPISODE_STEPS:
        raise InputError(
            f"an episode of {task.time_limit:g} s has too many steps to record, over "
            f"{limits.EPISODE_STEPS:,}; set a shorter time_limit"
        )
    policy = entrant.policy(make_env(task), _TRIAL_SEED)
    agent = policy.agent if isinstance(policy, Caller) else policy
    batching = INTERLEAVED if isinstance(agent, controllers.RandomController) else BATCHED
    notes, commands = list(entrant.notes), None
    if not entrant.is_shipped:
        with refusing(entrant.name), warnings.catch_warnings(action="ignore"):
            _require_fitting_wrappers(agent, entrant.view(task))
            commands, batching = trial(entrant, task, policy), SEQUENTIAL
            if not _repeats(entrant, task, commands):
                notes.append("does not repeat its actions on the same seed")
            elif not entrant.wrappers:
                takes_batches = getattr(agent, "batched", policy is agent) is True
                if takes_batches and _keeps_rows_apart(policy) and backend == "numba":
                    batching = BATCHED
                elif backend == "numba" and _interleaves(entrant, task, commands):
                    batching = INTERLEAVED
    if entrant.is_told:
        notes.append("is told each episode's true pendulum")
    known = Admission(batching, commands, notes, entrant.source)
    if isinstance(agent, controllers.Controller):
        _add_origin(known, entrant, task, agent)
    return known


def _require_fitting_wrappers(agent: Any, view: View) -> None:
    with view.bare_env() as bare:
        env = view.around(bare)
    for layer in layers_of(env):
        is_normalising = vars(layer).get("norm_obs", True) and "obs_rms" in vars(layer)
        if is_normalising and layer.obs_rms.count < 1:
            raise InputError(
                f"its {type(layer).__name__} starts with blank statistics; name a function that "
                "makes this wrapper and loads the statistics from training into it"
            )
    if (own := getattr(agent, "action_space", None)) is None:
        return
    for key in ("low", "high", "n", "nvec"):
        if not np.array_equal(getattr(own, key, ()), getattr(env.action_space, key, ())):
            raise InputError(f"its action space is {brief(own)}, not the env's; {WRAPPER_HINT}")


def trial(entrant: Entrant, task: Task, policy: Policy | None = None) -> Any:
    """Play the start of an episode, by default with a fresh policy, and return the commands."""
    policy = policy or entrant.policy(make_env(task), _TRIAL_SEED)
    view = entrant.view(task)
    course = run_episode(make_env(task), policy, _TRIAL_SEED, view=view, steps=_TRIAL_STEPS)
    if course.error:
        raise InputError(f"it cannot act: {course.error}")
    return course.commands.tolist()


def _repeats(entrant: Entrant, task: Task, commands: Any) -> bool:
    """Whether a second trial is like the first. Only a factory is allowed to differ."""
    moved = make_env(task)
    moved.unwrapped.state = 1 + np.arange(2 * task.links)  # type: ignore[attr-defined]
    if trial(entrant, task, entrant.policy(moved, _TRIAL_SEED)) == commands:
        return True
    if trial(entrant, task) == commands:
        raise InputError("it reads the state of the env it was made with; use the observation")
    if not entrant.is_factory:
        raise InputError("it keeps a memory outside itself, or has an unseeded generator")
    return False


def _interleaves(entrant: Entrant, task: Task, commands: Any) -> bool:
    """Whether it acts the same beside a second copy. A factory's policies may share anything."""
    seeds = range(_TRIAL_SEED, _TRIAL_SEED + 2)
    if not entrant.is_factory:
        envs, policies = [make_env(task) for _ in seeds], entrant.policies(task, seeds, INTERLEAVED)
        with suppress(BatchFailed):
            course, _ = run_batch(envs, policies, seeds, steps=_TRIAL_STEPS)
            return np.array_equal(course.commands, commands)
    return False


def _keeps_rows_apart(policy: Policy) -> bool:
    """Whether it gives each observation of a batch the action that it gives that one alone."""

    def first_action(observation: Any, n: int) -> Any:
        return policy.predict(observation.copy(), None, np.ones(n, bool), True)[0]

    q1, q2, v1, v2 = np.random.default_rng(0).uniform(-3, 3, (4, _TRIAL_BATCH))
    batch = np.stack([*trig_of(q1, q2), v1, v2], axis=1)
    try:
        alone, again = ([first_action(each, 1) for each in batch] for _ in range(2))
        is_same = np.allclose(first_action(batch, _TRIAL_BATCH), alone, atol=1e-4)
    except Exception:  # it can still act on one observation at a time
        return False
    is_network = isinstance(policy, Caller) and isinstance(policy.agent, Network)
    if is_network and not is_same and np.array_equal(alone, again):
        raise InputError("it mixes the rows of a batch, but a module gets the shape (n, 6)")
    return is_same


def _add_origin(known: Admission, entrant: Entrant, task: Task, agent: Any) -> None:
    """Add what one of our controllers knows of its origin."""
    if agent._KNOWS_PENDULUM and agent.pendulum != task.pendulum:
        known.notes.append("was made for another pendulum")
    if trained := next(iter(getattr(agent, "agents", ())), None):
        limit = limit_text(trained.torque_limit)
        served = f"{entrant.name.partition('+')[0].removesuffix('-lqr')}-{limit}"
        known.served = served if entrant.is_shipped else None
        known.env_steps = _env_steps(trained) if entrant.source else None
        if (trained.torque_limit != task.torque_limit).any():
            elsewhere = f"was trained at {limit} N·m, and runs"
            known.limit_notes = [f"is served by {served}" if known.served else elsewhere]
        if (rig := as_rig(trained.settings.get("rig", task.rig))) != task.rig:
            known.notes.append(f"was trained behind {rig_text(rig)}")
        if (dt := make_task().dt) != task.dt:  # `nnm-gym train` always uses the default
            known.notes.append(f"was trained at {1 / dt:.4g} Hz, and runs at {1 / task.dt:.4g} Hz")
    if (rig := agent.task.rig) != task.rig:
        known.notes.append(f"was set up for {rig_text(rig)}, and also runs behind another")
    if entrant.is_shipped:
        known.agent = digest(b"".join(each.tobytes() for each in agent._loaded_arrays))
    known.group = _group(entrant, agent)


def _group(entrant: Entrant, agent: Any) -> str | None:
    if isinstance(agent, controllers.ZeroController | controllers.RandomController):
        return TRIVIAL
    if isinstance(agent, controllers.AdaptiveController):
        return DIVISIONS["episode"]
    if isinstance(agent, controllers.AgentController):
        settings = agent.agents[0].settings
        is_model_free = settings["features"] == RAW
        return DIVISIONS[settings.get("reward", "dense") if is_model_free else "model"]
    uses_the_model = isinstance(agent, controllers.FVIController | controllers.AgentLQRController)
    return DIVISIONS["model"] if uses_the_model or entrant.is_shipped else None


def _env_steps(agent: controllers.Agent) -> int | None:
    """Agents from before version 0.4.0 record only actions, whose length is known with aids."""
    settings = agent.settings
    if "env_steps" in settings or settings.get("recipe") != "aided":
        return settings.get("env_steps")
    actions = settings["evaluation"]["steps"] + sum(x["steps"] for x in settings["warm_start"])
    return actions * held_steps(agent.pendulum, make_task().dt)
