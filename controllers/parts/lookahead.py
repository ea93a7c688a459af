"""Predict with the model where a batch of pendulums will be after a constant torque."""

import math

import numpy as np

from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import advance, table_row
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

BANG_BANG = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])

# How long an action is held, and the RK4 step, in time constants of the fast mode. For the paper's
# pendulum they are 60 ms and 3 ms.
_HOLD_TIME, _RK4_STEP = 0.6, 0.03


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
