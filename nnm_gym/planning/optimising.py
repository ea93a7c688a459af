"""Plan online with dry friction, a top speed or prices, which the plain online planner cannot.

At each node it takes two optimisation steps on the plan that it has. It also optimises one rollout
that passes near the top, and changes to that if it turns out cheaper. Counts bound the work.
"""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.physics.dry_friction import LONGEST_STEP, DryFriction
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.planning.grid import Grid, continued_to_upright
from nnm_gym.planning.online import Outlook
from nnm_gym.planning.problem import Preferences, Problem
from nnm_gym.planning.rollouts import PASS, generator_at, roll_out, useful_torque
from nnm_gym.planning.shooting import Model, resampled
from nnm_gym.planning.sqp import Intervals, Solver, improve
from nnm_gym.support.checks import Array

# In time constants of the slow mode. Weaker motors get a longer horizon and a longer tail.
_LEAST_HORIZON, _MOST_HORIZON = 4.5, 15.0  # of the rollouts
_TAIL = 2.0  # that is added to a rollout, to come to rest in
_SHORTEST, _LONGEST = 2.5, 25.0  # of a plan. With less ahead, it could stall short of the top.
_COMMITTED = 3.0  # with less than this to go, no other plan is looked for

MOST_INTERVALS = 48  # a longer plan has longer intervals
# The radius and the softness of each step. A rollout starts with wide gaps, and closes them slowly.
_NEW_STEPS = np.array([(0.6, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1), 10.0 ** np.r_[-2, -2.5, -3:-8:-1]]).T
_OLD_STEPS = np.array([(0.2, 0.1), (1e-7, 1e-7)]).T
_STRETCH = 0.15
_BARRIER = 0.03  # for each second; it keeps torque in reserve for the next node's corrections
_ARRIVAL = 0.3  # rad
_STUCK = 0.005  # rad. Dry friction holds the pendulum near the top, so a plan need not end on it.
_MISS, _GAPS = 0.003, 1.0  # rad, the most in a plan that is followed, for strong motors
_SPEED_TOLERANCE = 1.03
_CANDIDATES = 8  # of the best passes. Chance picks one, or a hopeless one could stay first.
_GAIN = 0.02  # the share of its cost by which a new plan must beat the old


class _Now(NamedTuple):
    x: Array
    problem: Problem
    solver: Solver
    strength: float  # the limits over the peak gravity torque, and at most 1


class _Priced(NamedTuple):
    outlook: Outlook
    cost: float


def _evened(p: Problem, path: Array, durations: Array) -> tuple[Model, Array, Array]:
    """The path with a first interval of one node and even ones after it, and its model."""
    rest = durations.sum() - p.node
    count = min(max(round(rest / p.node), 3), MOST_INTERVALS)
    new = np.full(count + 1, rest / count)
    new[0] = p.node
    longest = max(new[-1], durations.max(), p.node) / p.node
    model = Model(p.model.c, p.model.dry, math.ceil(p.model.steps * longest - 0.3))
    return model, resampled(model, path, durations, new), new


def _is_too_fast(p: Problem, model: Model, path: Array, durations: Array) -> bool:
    """Long intervals can hide a peak of speed, so they are looked into."""
    if p.preferences.top_speed == np.inf:
        return False
    most = _SPEED_TOLERANCE * max(p.preferences.top_speed, abs(path[0, 2]), abs(path[0, 3]))
    fine = resampled(model, path, durations, np.ones(2 * round(durations.sum() / p.node)))
    for row in fine:  # noqa: SIM110, since Numba has no `any` of a generator
        if max(abs(row[2]), abs(row[3])) > most:
            return True
    return False


@compiled
def _optimise(now: _Now, path: Array, durations: Array, steps: Array) -> tuple[Array, Array, float]:
    """A path from the present state, its durations, and its cost: infinite if it is no motion."""
    model, path, durations = _evened(now.problem, path, durations)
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
    if not (step.miss < _MISS * now.strength and step.gaps < _GAPS * now.strength):
        return path, durations, np.inf
    model, path, durations = _evened(now.problem, path, durations)
    return path, durations, np.inf if _is_too_fast(p, model, path, durations) else step.cost


class OptimisingPlanner:
    """For one grid. It remembers nothing: the caller keeps the outlook."""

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
        """The outlook at `x`, one node after `before`. The same arguments give the same result."""
        now, node = self._now(c, dry, x, limit, last_torque), self._grid.node
        plan, torques, horizon = None, before.path[1:, 4:], self._horizon(now)
        if before.arrives:
            rest = self._rest_of(before)
            plan = self._optimised(now, *rest, _OLD_STEPS)
            if plan is None:  # a repair leaves no time for a search
                plan = self._optimised(now, *rest, _NEW_STEPS)
                return plan.outlook if plan else Outlook(rest[0][:2], False, node)
            path, _, spacing = plan.outlook
            times = np.arange(len(path) - 1) * spacing + node  # at which the intervals end
            if times[-1] < _COMMITTED * self._time_constant:
                return plan.outlook
            torques = path[np.searchsorted(times, np.arange(node / 2, times[-1], node)), 4:]
            horizon = min(horizon, 1.2 * times[-1])

        random, nodes = generator_at(x), math.ceil(horizon / node)
        grid = self._grid._replace(c=c)
        rollouts = roll_out(grid, x, limit, torques, nodes, random, now.problem)
        rank = int(_CANDIDATES * random.random() ** (2 if plan else 4))
        lane = np.argsort(rollouts.scores[PASS], kind="stable")[rank]
        tail = math.ceil((_TAIL - math.log(now.strength)) * self._time_constant / node)
        guess = continued_to_upright(grid, rollouts.path(lane, rollouts.nodes[PASS, lane]), tail)
        found = self._optimised(now, guess, np.full(len(guess) - 1, node), _NEW_STEPS)
        if found and (plan is None or found.cost < (1 - _GAIN) * plan.cost):
            return found.outlook
        return plan.outlook if plan else Outlook(rollouts.most_promising(), False, node)

    def _now(
        self, c: Coefficients, dry: DryFriction, x: Array, limit: Array, last_torque: Array
    ) -> _Now:
        grid, is_rough = self._grid, dry.loss1 + dry.loss2 > 0
        strength = min(limit.sum() / peak_gravity(c), 1.0)
        model = Model(c, dry, max(grid.steps, is_rough * math.ceil(grid.node / LONGEST_STEP)))
        ends = (0.0, _STUCK * strength) if is_rough else (_ARRIVAL, 0.0)
        scales = grid.node, grid.rates[1]
        problem = Problem(model, limit, self._preferences, *scales, last_torque, *ends)
        damping = max(0.1 / strength, 1.0)
        return _Now(x, problem, Solver(damping, 0.3 * damping, 10.0, 10, 0.3, 1e-3), strength)

    def _horizon(self, now: _Now) -> float:
        """In s."""
        weakness = peak_gravity(now.problem.model.c) / useful_torque(now.problem).sum()
        return min(max(2 + weakness, _LEAST_HORIZON), _MOST_HORIZON) * self._time_constant

    def _rest_of(self, before: Outlook) -> tuple[Array, Array]:
        """The plan from its second node on, with a rest at its end if it is short."""
        path, node = before.path[1:], self._grid.node
        durations = np.full(len(path) - 1, before.spacing)
        more = math.ceil((_SHORTEST * self._time_constant - durations.sum()) / node)
        if more <= 0:
            return path, durations
        return np.vstack([path, path[[-1] * more]]), np.append(durations, np.full(more, node))

    def _optimised(self, now: _Now, path: Array, durations: Array, steps: Array) -> _Priced | None:
        path, durations, cost = _optimise(now, path, durations, steps)
        if not (np.isfinite(cost) and durations.sum() < _LONGEST * self._time_constant):
            return None
        return _Priced(Outlook(path, True, durations[-1]), cost)
