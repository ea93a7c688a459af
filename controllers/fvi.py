"""Fitted value iteration: choose the torque whose predicted outcome has the highest value."""

import warnings
from typing import Any

import numpy as np

from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.lookahead import BANG_BANG, LookAhead, held_steps
from nnm_gym.controllers.parts.serving import ROUNDING, agents_for
from nnm_gym.controllers.parts.values import mark_caught
from nnm_gym.controllers.staged import StagedController
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.files import PathLike

# Both are multiples of the torque limit that a network was trained for. Motors weaker than the
# first are held to the training limit, because a little more torque leaves the trajectories that
# the network knows best, and often loses time. No action exceeds the second, because it would
# overshoot the states that the network aims for.
_MIN_RATIO, _MAX_RATIO = 1.5, 2.0


class FVIController(StagedController):
    """Swing up with a learned value network, and then hand over to the LQR catch.

    In each step it predicts the outcome of the four bang-bang torques with the model, and applies
    the torque whose outcome has the highest value.

    Args:
        env: The env to read the settings from.
        agent: An `Agent` from `nnm-gym train fvi`, or the path of its file. "fvi" selects the
            shipped value network with the highest torque limit that the motors can supply.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.

    Attributes:
        agents: The value network for each of the env's distinct torque limits.
    """

    STAGES = catch.STAGES
    _memory_size = 0

    def __init__(
        self,
        env: Any,
        agent: Agent | PathLike = "fvi",
        *,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        self.agents = agents_for(agent, self.pendulum, self._limits, values=True)
        trained = np.array([each.torque_limit for each in self.agents])
        stronger = (self._limits * ROUNDING >= _MIN_RATIO * trained).all(axis=1, keepdims=True)
        self._usable = np.where(stronger, self._limits, np.minimum(self._limits, trained))
        self._max_torques = _MAX_RATIO * trained
        if not np.minimum(self._usable, trained).any(axis=1).all():
            raise Unsupported("the value network was trained for the motor that this env lacks")
        self._look_ahead = LookAhead(self.pendulum, held_steps(self.pendulum, self.dt) * self.dt)
        self._catches = self._add_catch(self._usable).catches
        if self._has_passive_friction().any():
            warnings.warn(
                "fvi is likely to fail: its values are for ideal joints, and it cannot cancel the "
                "dry friction of a joint that has no motor. mpc plans with that friction",
                stacklevel=3,
            )

    def _loaded(self) -> list[Array]:
        return [agent.parameters for agent in self.agents]

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        observations, which, spare = signals.observations, signals.which, signals.spare
        torques, self._stages = np.zeros_like(spare), catch.stages_in(signals)
        for k, agent in enumerate(self.agents):
            rows = np.flatnonzero((which == k) & (self._stages == catch.SWING_UP))
            if len(rows):
                choices = np.minimum(spare[rows], self._max_torques[k])[:, None] * BANG_BANG
                outcomes = self._look_ahead(observations[rows], choices)
                logits = agent(outcomes.reshape(-1, 6)).reshape(len(rows), -1)
                mark_caught(self._c, self._catches, which[rows], spare[rows], outcomes, logits)
                torques[rows] = choices[np.arange(len(rows)), logits.argmax(axis=1)]
        return torques
