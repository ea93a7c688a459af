"""Where a policy comes from: its division, what it was made for, and how much it has learned."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nnm_gym import controllers
from nnm_gym.adapters.entrant import Entrant, unwrapped
from nnm_gym.controllers.parts.agent import RAW, Agent
from nnm_gym.controllers.parts.lookahead import held_steps
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, as_torque_limit
from nnm_gym.physics.rig import as_rig, rig_text
from nnm_gym.support.spelling import limit_text

# The divisions of the leaderboard, by the short names that an entry uses.
DIVISIONS = {
    "model": "knows the model",
    "episode": "learns the model within the episode",
    "dense": "learns from the dense reward",
    "sparse": "learns from the sparse reward",
}
TRIVIAL = "not trying"


class Origin(NamedTuple):
    """What the report says about an entrant on one task.

    Attributes:
        group: one of `DIVISIONS` or `TRIVIAL`, or None if it is unknown.
        label: text that the tables show after the row's name.
        served: the trained agent that a shipped controller runs, such as "ppo-0.2".
        env_steps: the env steps of 20 ms that it has learned from, if known.
        notes: remarks that help to interpret the agent's score.
        limit_notes: remarks that hold only at this torque limit.
    """

    group: str | None
    label: str | None
    served: str | None
    env_steps: int | None
    notes: list[str]
    limit_notes: list[str]


def origin_of(entrant: Entrant, policy: Any, task: Task) -> Origin:
    """Describe a policy that `entrant` has built for `task`."""
    core, made_for = unwrapped(policy), dict(entrant.factory.trained_for)
    served, env_steps = None, entrant.factory.env_steps
    is_controller = isinstance(core, controllers.Controller)
    if is_controller and core._KNOWS_PENDULUM:
        made_for["pendulum"] = core.pendulum
    if is_controller and getattr(core, "agents", None):
        agent = core.agents[0]
        made_for["torque_limit"] = agent.torque_limit
        made_for["frame_skip"] = make_task().frame_skip  # `nnm-gym train` always uses the default
        made_for["rig"] = agent.settings.get("rig", task.rig)
        env_steps = _env_steps(agent)
        if entrant.is_shipped:
            method = entrant.name.partition("+")[0].removesuffix("-lqr")
            served = f"{method}-{limit_text(agent.torque_limit)}"

    limit_notes = []
    limit = as_torque_limit(made_for.get("torque_limit", task.torque_limit))
    if (limit != task.torque_limit).any():
        trained = f"was trained at {limit_text(limit)} N·m, and runs"
        limit_notes.append(f"is served by {served}" if served else trained)
    notes = [*entrant.factory.notes, *_mismatches(made_for, task)]
    if is_controller and core._known_rig != task.rig:
        notes.append(f"was set up for {rig_text(core._known_rig)}, and also runs behind another")
    if getattr(policy, "was_reset", False):
        notes.append("had its reset() called before each episode")
    if entrant.is_told:
        notes.append("is told each episode's true pendulum")
    label = "model-based" if isinstance(core, controllers.FVIController) else None
    return Origin(_group(entrant, core), label, served, env_steps, notes, limit_notes)


def _group(entrant: Entrant, core: Any) -> str | None:
    if isinstance(core, controllers.ZeroController | controllers.RandomController):
        return TRIVIAL
    if isinstance(core, controllers.AdaptiveController):
        return DIVISIONS["episode"]
    if isinstance(core, controllers.AgentController):
        settings = core.agents[0].settings
        is_model_free = settings["features"] == RAW
        return DIVISIONS[settings.get("reward", "dense") if is_model_free else "model"]
    uses_the_model = isinstance(core, controllers.FVIController | controllers.AgentLQRController)
    return DIVISIONS["model"] if uses_the_model or entrant.is_shipped else None


def _mismatches(made_for: Mapping[str, Any], task: Task) -> Iterator[str]:
    if as_pendulum(made_for.get("pendulum", task.pendulum)) != task.pendulum:
        yield "was made for another pendulum"
    if (rig := as_rig(made_for.get("rig", task.rig))) != task.rig:
        yield f"was trained behind {rig_text(rig)}"
    if (frame_skip := made_for.get("frame_skip", task.frame_skip)) != task.frame_skip:
        rate = 1 / (frame_skip * TIMESTEP)
        yield f"was trained at {rate:.4g} Hz, and runs at {1 / task.dt:.4g} Hz"


def _env_steps(agent: Agent) -> int | None:
    """Agents from before version 0.4.0 record only actions, whose length is known with aids."""
    settings = agent.settings
    if "env_steps" in settings or settings.get("recipe") != "aided":
        return settings.get("env_steps")
    actions = settings["evaluation"]["steps"] + sum(x["steps"] for x in settings["warm_start"])
    return actions * held_steps(agent.pendulum, make_task().dt)
