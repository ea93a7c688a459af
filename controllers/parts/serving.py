"""Choose the trained agent for a torque limit: the one that was given, or a shipped one."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

from nnm_gym import assets
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import flags, require_same_pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, one_of
from nnm_gym.support.files import PathLike
from nnm_gym.support.spelling import limit_text

# All training seeds of these methods ship.
MODEL_FREE = (
    *("ppo-no-aids", "sac-no-aids", "ppo-curriculum"),
    *("ppo-sparse", "ppo-stock", "sac-stock"),
)
# What follows `nnm-gym train` for each shipped method.
METHODS = {
    "ppo": "ppo",
    "sac": "sac",
    "fvi": "fvi",
    "ppo-history": "ppo --no-aids --rig encoder",
    "ppo-unknown": "ppo --unknown --rig encoder",
    "ppo-no-aids": "ppo --no-aids",
    "sac-no-aids": "sac --no-aids",
    "ppo-curriculum": "ppo --curriculum",
    "ppo-sparse": "ppo --curriculum --reward sparse",
    "ppo-stock": "ppo --normalised",
    "sac-stock": "sac --stock",
}
TRAINING_SEEDS = range(5)
SEEDS_FOLDER = assets.FOLDER / "seeds"
# A tolerance, so that a limit such as 0.7 − 0.2, or one in float32, still selects its agent.
ROUNDING = 1 + 1e-6
_FAILS = 0.5  # an agent with less success in validation has not learned its task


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

    If the run failed to learn at that limit, its agent there only shows the failure. The next
    stronger one then serves the limits in between, with its torques scaled down. Without a
    `training_seed`, the agent comes from the seed that was best in validation.
    """
    # An agent is used only if it was trained with motors on the same joints as the env has.
    rungs = [
        seeds
        for seeds in _rungs(method)
        if seeds[0].pendulum == pendulum.frictionless()
        and ((seeds[0].torque_limit > 0) == (limit > 0)).all()
    ]
    agents = [_best(x) if training_seed is None else x[int(training_seed)] for x in rungs]
    for place, agent in enumerate(agents):
        if (agent.torque_limit <= limit * ROUNDING).all():
            is_between = (agent.torque_limit * ROUNDING < limit).any()
            has_failed = _validation(agent)["success"] < _FAILS
            return agents[place - 1] if is_between and has_failed and place else agent
    why = f"the weakest needs {limit_text(rungs[-1][0].torque_limit)}" if rungs else None
    raise Unsupported(
        f"no {method} agent ships for {limit_text(limit)} N·m "
        f"({why or 'none for this pendulum and these motors'}); train one with: "
        f"nnm-gym train {METHODS[method]} {flags(pendulum, limit)} --out DIR"
    )


def ranking_key(evaluation: Mapping[str, Any]) -> tuple[float, bool, float]:
    """Returns the sort key that ranks agents by their validation. A larger key is better."""
    return evaluation["success"], evaluation.get("settled", 0) > 0.5, evaluation["return"]


@functools.cache
def _rungs(method: str) -> list[list[Agent]]:
    """A method's shipped agents: for each torque limit from the strongest, its training seeds."""
    folder = SEEDS_FOLDER if method in MODEL_FREE else assets.FOLDER
    rungs: dict[tuple[float, ...], list[Agent]] = {}
    for path in sorted(folder.glob(f"{method}-[0-9]*.npz")):
        agent = Agent.load(path)
        rungs.setdefault(tuple(agent.torque_limit), []).append(agent)
    return [rungs[limit] for limit in sorted(rungs, reverse=True)]


def _best(seeds: list[Agent]) -> Agent:
    return max(seeds, key=lambda agent: ranking_key(_validation(agent)))


def _validation(agent: Agent) -> Mapping[str, Any]:
    return agent.settings["evaluation"]
