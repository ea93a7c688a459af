"""Look ahead on the model, and take the torque that a learned value network likes best."""

import warnings
from typing import Any

import numpy as np

from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.lookahead import BANG_BANG, LookAhead, held_steps
from nnm_gym.controllers.parts.serving import ROUNDING, agents_for
from nnm_gym.controllers.parts.values import mark_caught
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.files import PathLike

# Over the limit that a network was trained for. Motors under _WORTHWHILE times as strong are held
# to that limit: a little more torque leaves the paths that the network knows best, and often loses
# time. Past _MOST, an action would step over what the network aims for.
_WORTHWHILE, _MOST = 1.5, 2.0


class FVIController(StagedController):
    """τ = the bang-bang torque whose outcome has the highest value, and then the LQR catch.

    Args:
        env: the env to read the settings from.
        agent: "fvi" for the strongest shipped value network that the motors allow, or an `Agent`
            from `nnm-gym train fvi`, or its file.
        compensate_friction: whether to learn the joints' friction and cancel it.
        estimate_state: as for `Controller`.

    Attributes:
        agents: the value network that serves each of the env's distinct torque limits.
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
        stronger = (self._limits * ROUNDING >= _WORTHWHILE * trained).all(axis=1, keepdims=True)
        self._usable = np.where(stronger, self._limits, np.minimum(self._limits, trained))
        self._most = _MOST * trained
        if not np.minimum(self._usable, trained).any(axis=1).all():
            raise Unsupported("the value network was trained for the motor that this env lacks")
        self._look = LookAhead(self.pendulum, held_steps(self.pendulum, self.dt) * self.dt)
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
                choices = np.minimum(spare[rows], self._most[k])[:, None] * BANG_BANG
                outcomes = self._look(observations[rows], choices)
                logits = agent(outcomes.reshape(-1, 6)).reshape(len(rows), -1)
                mark_caught(self._c, self._catches, which[rows], spare[rows], outcomes, logits)
                torques[rows] = choices[np.arange(len(rows)), logits.argmax(axis=1)]
        return torques
