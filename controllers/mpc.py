"""Model-predictive control: plan online from the state at hand, with one motor or two."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.parts import catch, friction
from nnm_gym.controllers.parts.laws import state_of
from nnm_gym.planning.online import OnlinePlanner, Outlook
from nnm_gym.support.checks import Array

CATCH, TRACK = catch.CATCH, 2  # Search is the catch's SWING_UP

# What a sub-env remembers: its stage, the steps since the last node, and its path's rows.
_STAGE, _STEPS, _ROWS, _PATH = range(4)


class MPCController(StagedController):
    """Search → Track → Catch, and back to Search whenever the plan or the catch is lost.

    Args:
        env: the env to read the settings from.
        compensate_friction: whether to learn the joints' friction and cancel it.
    """

    STAGES = ("Search", "Catch", "Track")

    def __init__(self, env: Any, *, compensate_friction: bool = True) -> None:
        super().__init__(env, compensate_friction=compensate_friction)
        model = self.pendulum.frictionless() if compensate_friction else self.pendulum
        self._plan = OnlinePlanner(model, self.dt)
        self._catches = catch.design_catches(self.pendulum, self._limits, self.dt)
        self._held = round(self._plan.grid.node / self.dt)
        self._memory_size = _PATH + 6 * self._plan.longest + friction.MEMORY_SIZE
        self._to_go = np.full(1, np.nan)

    @property
    def time_to_go(self) -> Any:
        """The s from the last observation until its plan is upright, or an array of them for a
        batch. NaN outside Track."""
        return self._to_go.copy() if self._batch_shape else float(self._to_go[0])

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        torques, tracked = np.zeros_like(spare), memory[:, _STAGE] == TRACK
        catch.catch(self._c, self._catches, which, spare, observations, memory, torques)
        self._to_go = np.full(len(memory), np.nan)
        for i, own in enumerate(memory):
            if own[_STAGE] == CATCH:
                own[_STEPS] = own[_ROWS] = 0
                continue
            rows = own[_PATH : -friction.MEMORY_SIZE].reshape(-1, 6)
            outlook = Outlook(rows[: int(own[_ROWS])], tracked[i])
            if own[_STEPS] == 0:
                outlook = self._plan(state_of(observations[i]), spare[i], outlook)
                rows[: len(outlook.path)], own[_ROWS] = outlook.path, len(outlook.path)
            if outlook.arrives:
                own[_STAGE] = TRACK
                self._to_go[i] = ((own[_ROWS] - 1) * self._held - own[_STEPS]) * self.dt
            torques[i], own[_STEPS] = rows[0, 4:], (own[_STEPS] + 1) % self._held
        return torques
