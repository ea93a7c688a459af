"""Plan online with dry friction, a top speed or prices, which `SteeringPlanner` cannot handle.

At each node this planner takes two optimisation steps on its current plan. It also optimises one
rollout that passes near upright, and switches to that if it is cheaper. The number of iterations at
each node is bounded.

It could plan for time alone too. But in the standard suite it takes three to four times the
processor time of steering, and its median is over 5% longer in five cells.
"""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dynamics import LONGEST_STEP, DryFriction, wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.planning.rollouts import PASS, generator_at, roll_out, useful_torque
from nnm_gym.planning.shooting import (
    Grid,
    Model,
    Outlook,
    Preferences,
    Problem,
    continued_to_upright,
    resampled,
)
from nnm_gym.planning.sqp import Intervals, Solver, improve
from nnm_gym.support.checks import Array

# These times are in time constants of the slow mode. Weaker motors get a longer horizon and tail.
_LEAST_HORIZON, _MOST_HORIZON = 4.5, 15.0  # the length of a rollout
_TAIL = 2.0  # added to a rollout, so that it can come to rest
_SHORTEST, _LONGEST = 2.5, 25.0  # a plan's length. A shorter one could stall short of upright.
_COMMIT_TIME = 3.0  # with less time than this to go, the search for other plans stops

MOST_INTERVALS = 48  # a longer plan has longer intervals
# One row for each optimisation step: the `radius` and the `softness` of `improve`. A new plan
# starts with wide gaps between its intervals, and closes them gradually.
_NEW_STEPS = np.array([(0.6, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1), 10.0 ** np.r_[-2, -2.5, -3:-8:-1]]).T
_REPAIR_STEPS = np.array([(0.2, 0.1), (1e-7, 1e-7)]).T
_STRETCH = 0.15  # the fraction by which one step may change an interval's duration
# The weight of the torque barrier, per second. It keeps torque in reserve for later corrections.
_BARRIER = 0.03
# Below this strength the states are damped more, as the motors can correct only a smaller step.
_WEAK_MOTORS = 0.1
_SOLVER = Solver(
    state_damping=1.0,
    torque_damping=0.3,  # low, since the dynamics are linear in the torque
    stretch_damping=10.0,  # high, because a change of duration moves every later state
    newton_steps=10,  # a rough answer is enough, as the next node optimises the plan again
    first_gap=0.3,
    last_gap=1e-3,
)
_ARRIVAL = 0.3  # rad, see `Problem.arrival`
# rad. Dry friction holds the pendulum near upright, so a plan may end this far from it.
_END_TOLERANCE = 0.005
# The largest `Step.miss` and `Step.gaps` of a usable plan, in rad. Both shrink for weak motors.
_MAX_MISS, _MAX_GAPS = 0.003, 1.0
_SPEED_TOLERANCE = 1.03
# One of this many best passes is picked at random. Always picking the best could repeat a pass that
# cannot be made into a plan.
_CANDIDATES = 8
_MIN_SAVING = 0.02  # the fraction of the cost that a new plan must save to replace the current one


class _Situation(NamedTuple):
    x: Array
    problem: Problem
    solver: Solver
    strength: float  # the sum of the limits divided by the peak gravity torque, capped at 1


def _regridded(p: Problem, path: Array, durations: Array) -> tuple[Model, Array, Array]:
    """Resample a path so that the first interval lasts one node, and the others are equally long.

    Returns a model with enough RK4 steps for those intervals, the path, and its durations.
    """
    rest = durations.sum() - p.node
    count = min(max(round(rest / p.node), 3), MOST_INTERVALS)
    new = np.full(count + 1, rest / count)
    new[0] = p.node
    longest = max(new[-1], durations.max(), p.node) / p.node
    model = Model(p.model.c, p.model.dry, math.ceil(p.model.steps * longest - 0.3))
    return model, resampled(model, path, durations, new), new


def _is_too_fast(p: Problem, model: Model, path: Array, durations: Array) -> bool:
    """Whether the path exceeds the top speed. It is resampled to find peaks between nodes."""
    if p.preferences.top_speed == np.inf:
        return False
    most = _SPEED_TOLERANCE * max(p.preferences.top_speed, abs(path[0, 2]), abs(path[0, 3]))
    fine = resampled(model, path, durations, np.ones(2 * round(durations.sum() / p.node)))
    for row in fine:  # noqa: SIM110, since Numba has no `any` of a generator
        if max(abs(row[2]), abs(row[3])) > most:
            return True
    return False


@compiled
def _optimise(
    now: _Situation, path: Array, durations: Array, steps: Array
) -> tuple[Array, Array, float]:
    """Optimise a path from the present state. Returns the path, its durations and its cost.

    The cost is infinite if the gaps did not close, or if the path exceeds the top speed.
    """
    model, path, durations = _regridded(now.problem, path, durations)
    p, n = Problem(model, *now.problem[1:]), len(durations)
    for j in range(2):
        path[0, j] += wrap(now.x[j] - path[0, j])
        path[0, 2 + j] = now.x[2 + j]
    stretch = np.full(n, _STRETCH)
    stretch[0] = 0
    intervals = Intervals(np.ones(n), stretch, np.full(n, np.inf), np.full(n, _BARRIER * p.node))
    for i in range(len(steps)):
        softness = steps[i, 1] * now.strength**2
        step = improve(p, now.solver, intervals, path, durations, steps[i, 0], softness)
    if not (step.miss < _MAX_MISS * now.strength and step.gaps < _MAX_GAPS * now.strength):
        return path, durations, np.inf
    model, path, durations = _regridded(now.problem, path, durations)
    return path, durations, np.inf if _is_too_fast(p, model, path, durations) else step.cost


class OptimisingPlanner:
    """The planner for one time grid. It has no state: the caller keeps the outlook."""

    def __init__(self, grid: Grid, preferences: Preferences) -> None:
        self._grid, self._preferences, self._time_constant = grid, preferences, 1 / grid.rates[0]

    def __call__(
        self,
        c: Coefficients,
        dry: DryFriction,
        x: Array,
        limit: Array,
        before: Outlook,
        last_torque: Array,
    ) -> Outlook:
        """Returns the outlook at `x`, one node after `before`. It depends only on the arguments."""
        now, node = self._situation(c, dry, x, limit, last_torque), self._grid.node
        plan, torques, horizon = None, before.path[1:, 4:], self._horizon(now)
        if before.arrives:
            rest = self._rest_of(before)
            plan = self._optimised(now, *rest, _REPAIR_STEPS)
            if plan is None:  # the longer repair uses up this node's time, so there is no search
                plan = self._optimised(now, *rest, _NEW_STEPS)
                return plan or Outlook(rest[0][:2], False, node)
            times = np.arange(len(plan.path) - 1) * plan.spacing + node  # the intervals' ends
            if times[-1] < _COMMIT_TIME * self._time_constant:
                return plan
            torques = plan.path[np.searchsorted(times, np.arange(node / 2, times[-1], node)), 4:]
            horizon = min(horizon, 1.2 * times[-1])

        random, nodes = generator_at(x), math.ceil(horizon / node)
        grid = self._grid._replace(c=c)
        rollouts = roll_out(grid, x, limit, torques, nodes, random, now.problem)
        rank = int(_CANDIDATES * random.random() ** (2 if plan else 4))
        lane = np.argsort(rollouts.scores[PASS], kind="stable")[rank]
        tail = math.ceil((_TAIL - math.log(now.strength)) * self._time_constant / node)
        guess = continued_to_upright(grid, rollouts.path(lane, rollouts.nodes[PASS, lane]), tail)
        found = self._optimised(now, guess, np.full(len(guess) - 1, node), _NEW_STEPS)
        if found and (plan is None or found.cost < (1 - _MIN_SAVING) * plan.cost):
            return found
        return plan or Outlook(rollouts.most_promising(), False, node)

    def _situation(
        self, c: Coefficients, dry: DryFriction, x: Array, limit: Array, last_torque: Array
    ) -> _Situation:
        grid = self._grid
        is_rough = dry.loss1 + dry.loss2 > 0
        strength = min(max(limit.sum() / peak_gravity(c), 1e-6), 1.0)
        steps = max(grid.steps, math.ceil(grid.node / LONGEST_STEP)) if is_rough else grid.steps
        model = Model(c, dry, steps)
        problem = Problem(model, limit, self._preferences, grid.node, grid.rates[1], last_torque)
        if is_rough:
            problem = problem._replace(end_tolerance=_END_TOLERANCE * strength)
        else:
            problem = problem._replace(arrival=_ARRIVAL)
        return _Situation(x, problem, _SOLVER.damped(max(_WEAK_MOTORS / strength, 1.0)), strength)

    def _horizon(self, now: _Situation) -> float:
        """Returns the length of the rollouts, in s."""
        weakness = peak_gravity(now.problem.model.c) / useful_torque(now.problem).sum()
        return min(max(2 + weakness, _LEAST_HORIZON), _MOST_HORIZON) * self._time_constant

    def _rest_of(self, before: Outlook) -> tuple[Array, Array]:
        """Returns the path and durations from the second node on, padded if too short."""
        path, node = before.path[1:], self._grid.node
        durations = np.full(len(path) - 1, before.spacing)
        more = math.ceil((_SHORTEST * self._time_constant - durations.sum()) / node)
        if more <= 0:
            return path, durations
        return np.vstack([path, path[[-1] * more]]), np.append(durations, np.full(more, node))

    def _optimised(
        self, now: _Situation, path: Array, durations: Array, steps: Array
    ) -> Outlook | None:
        path, durations, cost = _optimise(now, path, durations, steps)
        if not (np.isfinite(cost) and durations.sum() < _LONGEST * self._time_constant):
            return None
        return Outlook(path, True, durations[-1], cost)
