"""Model-predictive control: plan online from the current state, with one motor or two."""

from typing import Any

import numpy as np

from nnm_gym.controllers.laws import state_of
from nnm_gym.controllers.layers import Signals, catch
from nnm_gym.controllers.layers.estimator import estimated_links, with_links
from nnm_gym.controllers.layers.friction import with_passive_friction
from nnm_gym.controllers.staged import StagedController
from nnm_gym.physics.dynamics import DryFriction
from nnm_gym.physics.linear import GOAL
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.planning.optimising import MOST_INTERVALS, OptimisingPlanner
from nnm_gym.planning.shooting import Outlook, Preferences, grid_for
from nnm_gym.planning.steering import SteeringPlanner
from nnm_gym.support.checks import Array, positive
from nnm_gym.support.records import Fields, Record, as_records, record_type, width_of

SEARCH, CATCH, TRACK = range(3)  # the first two are the catch's own SWING_UP and CATCH

_FIELDS: Fields = {
    "steps": (),  # control steps since the plan's last node
    "planned": (2,),  # the plan's torque at that node
    "torque": (2,),  # the last torque that was commanded
    "arrives": (),  # this and the fields below store the `Outlook`
    "spacing": (),
    "rows": (),  # how many rows of "path" are in use
}
# The LQR catch ignores the top speed and the prices. If any is set, the catch takes over only this
# close to upright, in rad.
_CATCH_DISTANCE = 0.05


class MPCController(StagedController):
    """Model-predictive control, which plans a swing-up online from any state.

    Its stages are Search, Track and Catch. It returns to Search if the plan or the catch fails. By
    default it minimises only the time. The prices add terms to that cost:

        ∫ 1 + effort_price·|τ|² + torque_change_price·|τ̇|² + speed_price·|q̇|² dt

    Args:
        env: The env to read the settings from.
        top_speed: The speed that neither joint should exceed, in rad/s. It is a soft limit, and
            there is none by default.
        effort_price: The weight of the squared torque, in 1/(N·m)². A torque of 1/√price doubles
            the cost of the time for which it acts.
        torque_change_price: The weight of the torque's squared rate of change, in 1/(N·m/s)². If it
            is set, and the env's steps are shorter than the plan's, the torque also ramps from one
            step of the plan to the next.
        speed_price: The weight of the squared joint speeds, in 1/(rad/s)².
        compensate_friction: Whether to estimate the joints' friction. Each motor then cancels the
            friction of its own joint, and the plan includes the estimated friction of a joint
            without a motor.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`. With
            the estimator, the plan uses the estimated link parameters.
    """

    STAGES = ("Search", "Catch", "Track")

    def __init__(
        self,
        env: Any,
        *,
        top_speed: float | None = None,
        effort_price: float = 0.0,
        torque_change_price: float = 0.0,
        speed_price: float = 0.0,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        self._preferences = Preferences(
            np.inf if top_speed in (None, np.inf) else positive("top_speed", top_speed),
            positive("effort_price", effort_price, or_zero=True),
            positive("torque_change_price", torque_change_price, or_zero=True),
            positive("speed_price", speed_price, or_zero=True),
        )
        self._is_only_time = self._preferences == Preferences()
        self._may_push = self._is_only_time  # a push would ignore the preferences
        super().__init__(env, compensate_friction, estimate_state)
        max_distance = np.inf if self._is_only_time else _CATCH_DISTANCE
        self._catch = catch.CatchLayer(self._tasks, self._c, max_distance)
        self._add_innermost(self._catch)
        grid = grid_for(self.pendulum, self.dt)
        self._steering = SteeringPlanner(grid)
        self._optimising = OptimisingPlanner(grid, self._preferences)
        self._node_steps = round(grid.node / self.dt)
        self._most_rows = max(self._steering.longest, MOST_INTERVALS + 2)
        self._record = record_type({**_FIELDS, "path": (self._most_rows, 6)})
        self._own_memory = width_of(self._record)
        self._to_go = np.full(1, np.nan)

    @property
    def time_to_go(self) -> Any:
        """The time from the last observation until the current plan ends upright, in s.

        It is NaN outside the Track stage, and an array of shape `(n,)` for a batch.
        """
        return self._to_go.copy() if self._batch_shape else float(self._to_go[0])

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        torques = np.zeros_like(signals.spare)
        self._stages = catch.stages_in(signals)
        self._to_go = np.full(len(memory), np.nan)
        links, passive = estimated_links(signals), self._catch.passive_friction(signals)
        for i, own in enumerate(as_records(memory, self._record)):
            if self._stages[i] == CATCH:
                own["steps"] = own["rows"] = own["arrives"] = own["planned"] = own["torque"] = 0
                continue
            if own["steps"] == 0:
                c, dry = with_passive_friction(with_links(self._c, links, i), passive[i])
                x = np.array(state_of(signals.observations, i))
                self._replan(own, c, dry, x, signals.spare[i])
            if own["arrives"]:
                self._stages[i] = TRACK
                this_node = (self._node_steps - own["steps"]) * self.dt
                self._to_go[i] = this_node + (own["rows"] - 2) * own["spacing"]
            torques[i] = own["torque"] = self._next_torque(own)
            own["steps"] = (own["steps"] + 1) % self._node_steps
        return torques

    def _replan(
        self, own: Record, c: Coefficients, dry: DryFriction, x: Array, limit: Array
    ) -> None:
        """Update one sub-env's plan, on the present estimate of its pendulum."""
        path = own["path"]
        before = Outlook(path[: int(own["rows"])], bool(own["arrives"]), float(own["spacing"]))
        if self._is_only_time and dry.loss1 == dry.loss2 == 0:
            outlook = self._steering(c, x, limit, before)
        else:
            outlook = self._optimising(c, dry, x, limit, before, own["planned"].copy())
        path[: len(outlook.path)] = outlook.path
        own["rows"] = len(outlook.path)
        own["arrives"] = outlook.arrives
        own["spacing"] = outlook.spacing
        own["planned"] = path[0, 4:]

    def _take_over(self, other: "MPCController", theirs: Array, memory: Array) -> None:
        """Copy the plan of an mpc for a slightly different model into `memory`, if it fits."""
        rows = as_records(theirs, other._record)["rows"].max()
        if other._node_steps == self._node_steps and rows <= self._most_rows:
            width = min(memory.shape[1], theirs.shape[1])  # the path is the last field
            memory[:, :width] = theirs[:, :width]

    def _compile(self) -> None:
        """Plan at upright, afresh and from a plan, and with dry friction if a joint is passive."""
        (own,) = as_records(self._blank_state(1)[0], self._record)
        for loss in [0.0] if self._motors.all() else [0.0, 1e-9]:
            dry = DryFriction(loss, loss, 1.0, 1.0)
            for rows in (0, self._most_rows // 2):
                own["path"] = *GOAL, 0, 0
                own["rows"] = rows
                own["arrives"] = rows > 0
                own["spacing"] = self._steering.grid.node
                self._replan(own, self._c, dry, GOAL.copy(), self._motors[0].copy())

    def _next_torque(self, own: Record) -> Array:
        if not self._preferences.torque_change_price or self._node_steps == 1:
            return own["planned"]
        at_next_node = (own["planned"] + own["path"][1, 4:]) / 2
        return own["torque"] + (at_next_node - own["torque"]) / (self._node_steps - own["steps"])
