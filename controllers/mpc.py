"""Model-predictive control: plan online from the state at hand, with one motor or two."""

import warnings
from typing import Any

import numpy as np

from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.estimator import estimated_links, with_links
from nnm_gym.controllers.parts.laws import state_of
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.planning.online import OnlinePlanner, Outlook
from nnm_gym.support.checks import Array
from nnm_gym.support.records import as_records, record_type, width_of

CATCH, TRACK = catch.CATCH, 2  # Search is the catch's SWING_UP


class MPCController(StagedController):
    """Search → Track → Catch, and back to Search whenever the plan or the catch is lost.

    Args:
        env: the env to read the settings from.
        compensate_friction: whether to learn the joints' friction and cancel it.
        estimate_state: as for `Controller`. It then plans with the links as they are estimated.
    """

    STAGES = ("Search", "Catch", "Track")

    def __init__(
        self, env: Any, *, compensate_friction: bool = True, estimate_state: bool | None = None
    ) -> None:
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        model = self.pendulum.frictionless() if compensate_friction else self.pendulum
        self._plan = OnlinePlanner(model, self.dt)
        self._add_catch()
        self._held = round(self._plan.grid.node / self.dt)
        # The steps since the last node, and the outlook, whose path has so many rows.
        fields = {"steps": (), "arrives": (), "rows": (), "path": (self._plan.longest, 6)}
        self._record = record_type(fields)
        self._memory_size = width_of(self._record)
        self._to_go = np.full(1, np.nan)
        if ((self._limits == 0) & (np.array(self.pendulum.friction) > 0)).any():
            warnings.warn(
                "mpc does not plan with the dry friction of a joint that has no motor, and cannot "
                "cancel it either: it is likely to fail",
                stacklevel=3,
            )

    @property
    def time_to_go(self) -> Any:
        """The s from the last observation until its plan is upright, or an array of them for a
        batch. NaN outside Track."""
        return self._to_go.copy() if self._batch_shape else float(self._to_go[0])

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        torques, self._stages = np.zeros_like(signals.spare), catch.stages_in(signals)
        self._to_go, links = np.full(len(memory), np.nan), estimated_links(signals)
        for i, own in enumerate(as_records(memory, self._record)):
            if self._stages[i] == CATCH:
                own["steps"] = own["rows"] = own["arrives"] = 0
                continue
            path = own["path"]
            if own["steps"] == 0:
                before = Outlook(path[: int(own["rows"])], bool(own["arrives"]))
                plan = self._plan.on_model(with_links(self._plan.grid.c, links, i))
                outlook = plan(state_of(signals.observations[i]), signals.spare[i], before)
                path[: len(outlook.path)] = outlook.path
                own["rows"], own["arrives"] = len(outlook.path), outlook.arrives
            if own["arrives"]:
                self._stages[i] = TRACK
                self._to_go[i] = ((own["rows"] - 1) * self._held - own["steps"]) * self.dt
            torques[i], own["steps"] = path[0, 4:], (own["steps"] + 1) % self._held
        return torques
