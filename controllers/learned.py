"""Trained agents as controllers: the network alone, or the network and the LQR catch."""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnm_gym import assets
from nnm_gym.checks import Array, Unsupported
from nnm_gym.controllers import catch
from nnm_gym.controllers.agent import Agent
from nnm_gym.controllers.base import Controller, StagedController
from nnm_gym.files import PathLike, require_same_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.spelling import flags, limit_text

ALGORITHMS = ("ppo", "sac")


class AgentController(Controller):
    """A trained network and nothing else.

    Args:
        env: the env to read the settings from.
        agent: "ppo" or "sac" for the shipped agent of the env's limit, or an `Agent` or its file.
            An agent trained for another limit runs on the env's, with its actions as they are.
    """

    def __init__(self, env: Any, agent: Agent | PathLike = "ppo") -> None:
        super().__init__(env)
        if isinstance(agent, str) and agent in ALGORITHMS:
            self._agents = [shipped_agent(agent, self.pendulum, limit) for limit in self._limits]
        else:
            loaded = agent if isinstance(agent, Agent) else Agent.load(agent)
            name = "the agent" if loaded is agent else str(agent)
            require_same_pendulum(name, loaded.pendulum, self.pendulum)
            if (loaded.torque_limit != self._limits).any():
                trained = limit_text(loaded.torque_limit)
                warnings.warn(
                    f"an agent trained at {trained} N·m runs at another limit", stacklevel=2
                )
            self._agents = [loaded]

    def _loaded(self) -> list[Array]:
        return [agent.parameters for agent in self._agents]

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        if len(self._agents) == 1:
            return self._agents[0](observations)
        actions = np.empty((len(observations), 2))
        for k, agent in enumerate(self._agents):
            actions[which == k] = agent(observations[which == k])
        return actions


class AgentLQRController(StagedController):
    """A trained network that hands over to the LQR catch.

    Args:
        env, agent: as for `AgentController`.
        compensate_friction: whether to learn the joints' friction and cancel it.
    """

    STAGES = catch.STAGES

    def __init__(
        self, env: Any, agent: Agent | PathLike = "ppo", *, compensate_friction: bool = True
    ) -> None:
        super().__init__(env, compensate_friction=compensate_friction)
        self._network = AgentController(env, agent)
        self._catches = catch.design_catches(self.pendulum, self._limits, self.dt)

    def _loaded(self) -> list[Array]:
        return self._network._loaded()

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        # The network learned the full limit, and does worse on less.
        torques = self._network._act(observations, which, memory) * self._limits[which]
        catch.catch(self._catches[which], spare, observations, memory, torques)
        return torques


def shipped_agent(algorithm: str, pendulum: Pendulum, limit: Array) -> Agent:
    paths = assets.FOLDER.glob(f"{algorithm}-*.npz")
    agents = [agent for path in paths if (agent := _read(path)).pendulum == pendulum.frictionless()]
    for agent in agents:
        if (agent.torque_limit == limit).all():
            return agent
    limits = sorted((agent.torque_limit.tolist() for agent in agents), reverse=True)
    shipped = (
        f"only for {', '.join(map(limit_text, limits))}" if agents else "none for this pendulum"
    )
    raise Unsupported(
        f"no {algorithm} agent ships for {limit_text(limit)} N·m ({shipped}); train one with: "
        f"nnm-gym train {algorithm} {flags(pendulum, limit)} --out DIR"
    )


@functools.cache
def _read(path: Path) -> Agent:
    return Agent.load(path)
