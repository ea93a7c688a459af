"""Choose the trained agent for a torque limit: the one that was given, or a shipped one."""

import functools
import warnings
from pathlib import Path

from nnm_gym import assets
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import flags, require_same_pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, one_of
from nnm_gym.support.files import PathLike
from nnm_gym.support.spelling import limit_text

MODEL_FREE = ("ppo-no-aids", "sac-no-aids", "ppo-curriculum")  # all their training seeds ship
METHODS = ("ppo", "sac", "fvi", "ppo-history", *MODEL_FREE)
TRAINING_SEEDS = range(5)
SEEDS_FOLDER = assets.FOLDER / "seeds"
# A tolerance, so that a limit such as 0.7 − 0.2, or one in float32, still selects its agent.
ROUNDING = 1 + 1e-6


def is_shipped(agent: Agent | PathLike) -> bool:
    return isinstance(agent, str) and agent in METHODS


def agents_for(
    agent: Agent | PathLike,
    pendulum: Pendulum,
    limits: Array,
    *,
    values: bool,
    training_seed: int | None = None,
) -> list[Agent]:
    """Returns an agent for each of `limits`: value networks if `values`, and otherwise policies."""
    name = "the agent" if isinstance(agent, Agent) else str(agent)
    if training_seed is not None:
        if name not in MODEL_FREE:
            raise InputError(f"training_seed is for {', '.join(MODEL_FREE)}, and not for {name}")
        one_of("training_seed", training_seed, TRAINING_SEEDS)
    if is_shipped(agent):
        agents = [shipped_agent(name, pendulum, limit, training_seed) for limit in limits]
    else:
        agents = [agent if isinstance(agent, Agent) else Agent.load(agent)] * len(limits)
    if agents[0].is_value != values:
        kind, runner = ("value network", "fvi") if agents[0].is_value else ("policy", "ppo")
        raise InputError(
            f'{name} is a {kind}; run it by controllers.make("{runner}", env, agent=…)'
        )
    require_same_pendulum(name, agents[0].pendulum, pendulum)
    if not is_shipped(agent) and (agents[0].torque_limit != limits).any():
        trained = limit_text(agents[0].torque_limit)
        warnings.warn(f"an agent trained at {trained} N·m runs at another limit", stacklevel=3)
    return agents


def shipped_agent(
    method: str, pendulum: Pendulum, limit: Array, training_seed: int | None
) -> Agent:
    """Returns the shipped agent with the highest torque limit within `limit` on both joints.

    Without a `training_seed`, it comes from the seed that was best in validation.
    """
    if training_seed is None:
        shipped = map(_read, assets.FOLDER.glob(f"{method}-[0-9]*.npz"))
    else:
        shipped = map(_read, SEEDS_FOLDER.glob(f"{method}-[0-9]*-seed-{training_seed:.0f}.npz"))
    agents = [agent for agent in shipped if agent.pendulum == pendulum.frictionless()]
    # An agent is used only if it was trained with motors on the same joints as the env has.
    agents = [x for x in agents if ((x.torque_limit > 0) == (limit > 0)).all()]
    agents.sort(key=lambda agent: agent.torque_limit.tolist(), reverse=True)
    for agent in agents:
        if (agent.torque_limit <= limit * ROUNDING).all():
            return agent
    why = f"the weakest needs {limit_text(agents[-1].torque_limit)}" if agents else None
    raise Unsupported(
        f"no {method} agent ships for {limit_text(limit)} N·m "
        f"({why or 'none for this pendulum and these motors'}); train one with: "
        f"nnm-gym {train_command(method)} {flags(pendulum, limit)} --out DIR"
    )


def train_command(method: str) -> str:
    """Returns the subcommand that trains a method, such as "train ppo --no-aids"."""
    if method == "ppo-history":
        return "train ppo --no-aids --rig encoder"
    return f"train {method.replace('-', ' --', 1)}"


@functools.cache
def _read(path: Path) -> Agent:
    return Agent.load(path)
