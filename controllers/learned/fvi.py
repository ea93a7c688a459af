"""Fitted value iteration: choose the torque whose predicted outcome has the highest value."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnm_gym.controllers.by_limit import ByLimit
from nnm_gym.controllers.laws import state_of
from nnm_gym.controllers.layers import Signals, catch
from nnm_gym.controllers.layers.catch import Catch, CatchLayer, design_catch, will_hold
from nnm_gym.controllers.learned.agent import Agent
from nnm_gym.controllers.learned.policies import ROUNDING, agent_for
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import Task
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import advance, table_row
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Records

BANG_BANG = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])
# A value network estimates V = exp(−T / horizon), with T the time until the catch takes over.
CAUGHT = 30.0  # the logit of a state that the catch can hold, for which V is practically 1

# How long an action is held, and the RK4 step, in time constants of the fast mode. For the paper's
# pendulum they are 60 ms and 3 ms.
_HOLD_TIME, _RK4_STEP = 0.6, 0.03
# Both are multiples of the torque limit that a network was trained for. Motors weaker than the
# first are held to the training limit, because a little more torque leaves the trajectories that
# the network knows best, and often loses time. No action exceeds the second, because it would
# overshoot the states that the network aims for.
_MIN_RATIO, _MAX_RATIO = 1.5, 2.0


def held_steps(pendulum: Pendulum, dt: float) -> int:
    """For how many env steps a learner holds an action. One step changes too little to evaluate."""
    return max(round(_HOLD_TIME / float(linear_modes(pendulum).frequencies[1]) / dt), 1)


class LookAhead:
    """Predicts `duration` seconds ahead with the frictionless model."""

    def __init__(self, pendulum: Pendulum, duration: float) -> None:
        self.duration = duration
        self._table = np.array([table_row(pendulum.frictionless())])
        self._steps = math.ceil(duration * linear_modes(pendulum).frequencies[1] / _RK4_STEP)

    def __call__(self, observations: Array, torques: Array) -> Array:
        """Returns the outcomes (n, k, 6) of k `torques` (n, k, 2) from `observations` (n, 6)."""
        arrays = (np.ascontiguousarray(each, float) for each in (observations, torques))
        return _predict(self._table, self.duration / self._steps, self._steps, *arrays)


@compiled
def _predict(table: Array, h: float, steps: int, observations: Array, torques: Array) -> Array:
    n, choices = torques.shape[:2]
    states, after = np.empty((n * choices, 4)), np.empty((n * choices, 6))
    for i in range(n):
        cos1, sin1, cos2, sin2, v1, v2 = observations[i]
        q1, q2 = np.arctan2(sin1, cos1), np.arctan2(sin2, cos2)
        for j in range(i * choices, (i + 1) * choices):
            states[j, 0], states[j, 1], states[j, 2], states[j, 3] = q1, q2, v1, v2
            after[j, 0], after[j, 1], after[j, 2], after[j, 3] = cos1, sin1, cos2, sin2
    advance(table, states, after, torques.reshape(-1, 2), h, steps, states)
    for j in range(n * choices):
        q1, q2, after[j, 4], after[j, 5] = states[j]
        after[j, 0], after[j, 1] = np.cos(q1), np.sin(q1)
        after[j, 2], after[j, 3] = np.cos(q2), np.sin(q2)
    return after.reshape(n, choices, 6)


@compiled
def mark_caught(c: Coefficients, lqr: Catch, limits: Array, outcomes: Array, logits: Array) -> None:
    """Set `logits` (n, k) to at least CAUGHT where the catch would hold `outcomes` (n, k, 6).

    A positive logit from the network is added on top, to break ties among such outcomes.
    """
    for i in range(len(outcomes)):
        for j in range(outcomes.shape[1]):
            is_high, limit = outcomes[i, j, 0] < 0 < outcomes[i, j, 2], (limits[i, 0], limits[i, 1])
            if is_high and will_hold(c, lqr, limit, state_of(outcomes[i], j)):
                logits[i, j] = CAUGHT + max(logits[i, j], 0.0)


def _usable_limit(task: Task, agent: Agent) -> Array:
    limit, trained = np.array(task.torque_limit), agent.torque_limit
    if not np.minimum(limit, trained).any():
        raise Unsupported("the value network was trained for the motor that this env lacks")
    return limit if (limit * ROUNDING >= _MIN_RATIO * trained).all() else np.minimum(limit, trained)


class _WeakerCatch(CatchLayer):
    """The catch for tasks with less torque than the motors have, which also holds the law to it."""

    def __init__(self, tasks: Sequence[Task], c: Coefficients) -> None:
        super().__init__(tasks, c)
        self._usable = np.array([task.torque_limit for task in tasks])

    def before(self, signals: Signals, memory: Records) -> None:
        signals.spare = np.minimum(signals.spare, self._usable)
        super().before(signals, memory)

    def after(self, signals: Signals, memory: Records) -> None:
        super().after(signals, memory)
        signals.torques = np.minimum(np.maximum(signals.torques, -self._usable), self._usable)


class FVIController(StagedController):
    """Swing up with a learned value network, and then hand over to the LQR catch.

    In each step it predicts the outcome of the four bang-bang torques with the model, and applies
    the torque whose outcome has the highest value. The values are for ideal joints, so dry friction
    on a joint without a motor is likely to defeat it.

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

    def __init__(
        self,
        env: Any,
        agent: Agent | PathLike = "fvi",
        *,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(env, compensate_friction, estimate_state)
        self._look_ahead = LookAhead(self.pendulum, held_steps(self.pendulum, self.dt) * self.dt)
        usable = {}

        def law(task: Task) -> tuple[Agent, Catch]:
            values = agent_for(agent, task, values=True)
            limit = _usable_limit(task, values)
            usable[task.torque_limit] = replace(task, torque_limit=tuple(limit.tolist()))
            return values, design_catch(self.pendulum, limit, self.dt)

        self._laws = ByLimit(self._tasks, law)
        self.agents = [each for each, _ in self._laws.laws]
        self._loaded_arrays = [each.parameters for each in self.agents]
        self._add_innermost(_WeakerCatch([usable[x.torque_limit] for x in self._tasks], self._c))

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        observations, spare = signals.observations, signals.spare
        torques, self._stages = np.zeros(spare.shape), catch.stages_in(signals)
        for (agent, lqr), served in self._laws.split(len(spare)):
            rows = served[self._stages[served] == catch.SWING_UP]
            if len(rows):
                most = np.minimum(spare[rows], _MAX_RATIO * agent.torque_limit)
                choices = most[:, None] * BANG_BANG
                outcomes = self._look_ahead(observations[rows], choices)
                logits = agent(outcomes.reshape(-1, 6)).reshape(len(rows), -1)
                mark_caught(self._c, lqr, spare[rows], outcomes, logits)
                torques[rows] = choices[np.arange(len(rows)), logits.argmax(axis=1)]
        return torques
