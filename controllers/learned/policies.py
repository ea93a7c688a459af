"""Choose the trained agent for a torque limit, and run a policy alone or with the LQR catch."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from nnm_gym import assets
from nnm_gym.controllers.by_limit import ByLimit
from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.layers import Signals, catch
from nnm_gym.controllers.learned.agent import Agent
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import Task
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import flags, require_same_pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, one_of
from nnm_gym.support.files import PathLike
from nnm_gym.support.spelling import limit_text

# All training seeds of these methods ship.
MODEL_FREE = (
    *("world-model", "ppo-no-aids", "sac-no-aids", "ppo-curriculum"),
    *("ppo-sparse", "ppo-stock", "sac-stock"),
)
# What follows `nnm-gym train` for each shipped method.
METHODS = {
    "ppo": "ppo",
    "sac": "sac",
    "fvi": "fvi",
    "world-model": "world-model",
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


def agent_for(
    agent: Agent | PathLike, task: Task, *, values: bool, training_seed: int | None = None
) -> Agent:
    """Returns the agent that serves a task: a value network if `values`, and otherwise a policy."""
    name = "the agent" if isinstance(agent, Agent) else str(agent)
    if training_seed is not None:
        if name not in MODEL_FREE:
            raise InputError(f"training_seed is for {', '.join(MODEL_FREE)}, and not for {name}")
        one_of("training_seed", training_seed, TRAINING_SEEDS)
    if _is_shipped(agent):
        found = _shipped_agent(name, task.pendulum, np.array(task.torque_limit), training_seed)
    else:
        found = agent if isinstance(agent, Agent) else Agent.load(agent)
    if found.is_value != values:
        kind, runner = ("value network", "fvi") if found.is_value else ("policy", "ppo")
        raise InputError(
            f'{name} is a {kind}; run it by controllers.make("{runner}", env, agent=…)'
        )
    require_same_pendulum(name, found.pendulum, task.pendulum)
    if not _is_shipped(agent) and (found.torque_limit != task.torque_limit).any():
        trained = limit_text(found.torque_limit)
        warnings.warn(f"an agent trained at {trained} N·m runs at another limit", stacklevel=2)
    return found


def _is_shipped(agent: Agent | PathLike) -> bool:
    return isinstance(agent, str) and agent in METHODS


def _shipped_agent(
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
            has_failed = agent.settings["evaluation"]["success"] < _FAILS
            return agents[place - 1] if is_between and has_failed and place else agent
    why = f"the weakest needs {limit_text(rungs[-1][0].torque_limit)}" if rungs else None
    command = METHODS[method] if len(limit) == 2 else "world-model"  # no other trains on chains
    raise Unsupported(
        f"no {method} agent ships for {limit_text(limit)} N·m "
        f"({why or 'none for this pendulum and these motors'}); train one with: "
        f"nnm-gym train {command} {flags(pendulum, limit)} --out DIR"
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
    return max(seeds, key=lambda agent: ranking_key(agent.settings["evaluation"]))


class AgentController(Controller):
    """A trained policy network that acts alone, without a catch or friction compensation.

    Args:
        env: The env to read the settings from.
        agent: The name of a shipped method, such as "ppo" or "sac". This selects the agent with the
            highest torque limit that the motors can supply, which then uses only the torque that it
            was trained with. It can also be an `Agent` or the path of its file, whose actions are
            fractions of the env's limit even if it was trained for another.
        training_seed: For the model-free baselines, which of the five training seeds to use, from 0
            to 4. The default is the seed that was best in validation.
        estimate_state: Whether to pass the observations through the state estimator first.

    Attributes:
        agents: The network for each of the env's distinct torque limits.
    """

    def __init__(
        self,
        env: Any,
        agent: Agent | PathLike = "ppo",
        *,
        training_seed: int | None = None,
        estimate_state: bool = False,
    ) -> None:
        super().__init__(env, estimate_state=estimate_state)

        def network(task: Task) -> tuple[Agent, Array]:
            """The agent for a task, and the torques of its full action."""
            found = agent_for(agent, task, values=False, training_seed=training_seed)
            most = found.torque_limit if _is_shipped(agent) else np.inf
            return found, np.minimum([task.torque_limit], most)

        self._networks = ByLimit(self._tasks, network)
        self.agents = [each for each, _ in self._networks.laws]
        self._loaded_arrays = [each.parameters for each in self.agents]
        # The memory holds a flag that is set after the first step, then the earlier observations.
        history = self.agents[0].history
        self._own_memory = 1 + 6 * (history - 1) if history > 1 else 0

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        inputs = self._with_history(signals.observations, memory)
        if len(self.agents) == 1:  # picking rows would take a fifth of the time
            agent, full_torques = self._networks.laws[0]
            return agent(inputs) * full_torques
        torques = np.empty(signals.limits.shape)
        for (agent, full_torques), rows in self._networks.split(len(inputs)):
            torques[rows] = agent(inputs[rows]) * full_torques
        return torques

    def _with_history(self, observations: Array, memory: Array) -> Array:
        """The network's inputs: the earlier observations that it needs, and then the new one."""
        history = self.agents[0].history
        if history == 1:
            return observations
        has_begun = memory[:, :1]
        earlier = np.where(has_begun, memory[:, 1:], np.tile(observations, history - 1))
        inputs = np.hstack([earlier, observations])
        memory[:, 0] = 1
        memory[:, 1:] = inputs[:, 6:]
        return inputs


class AgentLQRController(StagedController):
    """A trained policy network that hands over to the LQR catch near upright.

    Args:
        env: The env to read the settings from.
        agent: The name of a shipped method, an `Agent` or its file, as for `AgentController`.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.

    Attributes:
        agents: The network for each of the env's distinct torque limits.
    """

    STAGES = catch.STAGES

    def __init__(
        self,
        env: Any,
        agent: Agent | PathLike = "ppo",
        *,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(env, compensate_friction, estimate_state)
        self._network = AgentController(env, agent)
        self.agents = self._network.agents
        self._loaded_arrays = self._network._loaded_arrays
        self._own_memory = self._network._own_memory
        self._add_innermost(catch.CatchLayer(self._tasks, self._c))

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        self._stages = catch.stages_in(signals)
        # The network was trained with the full limit, and does worse if it is scaled down.
        return self._network._law_torques(signals, memory)
