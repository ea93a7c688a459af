"""Trained policies as controllers: the network alone, or the network and the LQR catch."""

from typing import Any

import numpy as np

from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.serving import agents_for, is_shipped
from nnm_gym.controllers.staged import StagedController
from nnm_gym.support.checks import Array
from nnm_gym.support.files import PathLike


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

    _HOOKS = ()

    def __init__(
        self,
        env: Any,
        agent: Agent | PathLike = "ppo",
        *,
        training_seed: int | None = None,
        estimate_state: bool = False,
    ) -> None:
        super().__init__(env, estimate_state=estimate_state)
        self.agents = agents_for(
            agent, self.pendulum, self._limits, values=False, training_seed=training_seed
        )
        # The memory holds a flag that is set after the first step, then the earlier observations.
        history = self.agents[0].history
        self._memory_size = 1 + 6 * (history - 1) if history > 1 else self.memory_size
        self._scales = self._limits  # the torques of a full action, for each distinct limit
        if is_shipped(agent):
            self._scales = np.minimum([each.torque_limit for each in self.agents], self._limits)

    def _loaded(self) -> list[Array]:
        return [agent.parameters for agent in self.agents]

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        inputs = self._with_history(signals.observations, memory)
        if len(self.agents) == 1:
            return self.agents[0](inputs) * self._scales
        torques = np.empty((len(inputs), 2))
        for k in np.unique(signals.which).tolist():
            rows = signals.which == k
            torques[rows] = self.agents[k](inputs[rows]) * self._scales[k]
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
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        self._network = AgentController(env, agent)
        self.agents = self._network.agents
        self._memory_size = self._network._memory_size
        self._add_catch()

    def _loaded(self) -> list[Array]:
        return self._network._loaded()

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        self._stages = catch.stages_in(signals)
        # The network was trained with the full limit, and does worse if it is scaled down.
        return self._network._law_torques(signals, memory)
