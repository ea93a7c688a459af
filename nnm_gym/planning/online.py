"""The online planner of `mpc`: one interface to two ways of turning rollouts into a plan.

`OptimisingPlanner` can solve every problem. `SteeringPlanner` is kept for the plain one, of time
alone without dry friction, because it is better there. In the standard suite, optimising takes
three to four times the processor time, and its median is over 5% longer in five cells.
"""

import numpy as np

from nnm_gym.physics.dynamics import DryFriction
from nnm_gym.physics.linear import GOAL
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.planning.optimising import MOST_INTERVALS, OptimisingPlanner
from nnm_gym.planning.shooting import Outlook, Preferences, grid_for
from nnm_gym.planning.steering import SteeringPlanner
from nnm_gym.support.checks import Array

NO_OUTLOOK = Outlook(np.empty((0, 6)), False)
_NO_FRICTION = DryFriction(0.0, 0.0, 0.0, 0.0)
_ONLY_TIME = Preferences()


class OnlinePlanner:
    """The planner for one pendulum and control step. It has no state: the caller keeps the outlook.

    Attributes:
        grid: The time grid of its plans.
        longest: The largest number of rows in a path.
    """

    def __init__(
        self, pendulum: Pendulum, dt: float, preferences: Preferences = _ONLY_TIME
    ) -> None:
        self.grid, self._preferences = grid_for(pendulum, dt), preferences
        self._steering = SteeringPlanner(self.grid)
        self._optimising = OptimisingPlanner(self.grid, preferences)
        self.longest = max(self._steering.longest, MOST_INTERVALS + 2)

    def __call__(
        self,
        x: Array,
        limit: Array,
        before: Outlook,
        c: Coefficients | None = None,
        dry: DryFriction = _NO_FRICTION,
        last_torque: Array | None = None,
    ) -> Outlook:
        """Returns the outlook at `x`, one node after `before`. It depends only on the arguments.

        `c` and `dry` are the present estimate of the pendulum, which may differ a little from the
        planner's own. `last_torque` is what a price on changes of torque counts from.
        """
        c = c or self.grid.c
        if self._preferences == _ONLY_TIME and dry.loss1 == dry.loss2 == 0:
            return self._steering.on_model(c)(x, limit, before)
        last_torque = np.zeros(2) if last_torque is None else last_torque
        return self._optimising(c, dry, x, limit, before, last_torque)

    def compile(self, limit: Array, may_have_friction: bool) -> None:
        """Run all the code that a later call may need, so that none is compiled in a swing-up."""
        at_upright = Outlook(np.tile([*GOAL, 0, 0], (self.longest // 2, 1)), True, self.grid.node)
        frictions = [_NO_FRICTION, DryFriction(1e-9, 1e-9, 1.0, 1.0)]
        for dry in frictions if may_have_friction else frictions[:1]:
            for before in (NO_OUTLOOK, at_upright):
                self(GOAL.copy(), limit.copy(), before, dry=dry)
