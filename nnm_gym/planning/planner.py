"""Find a fast swing-up offline: run `SteeringPlanner` many times, and optimise each result.

Once there is a plan, each episode branches off the best plan so far. It runs with slightly stronger
motors than the real ones, so that it finds paths with fewer swings. `Polish` may then make such a
path feasible for the real motors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs.task import UPRIGHT_ANGLE, default_time_limit
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit, peak_gravity
from nnm_gym.planning import shooting
from nnm_gym.planning.plan import USUAL_RESERVE, Plan, largest_leans
from nnm_gym.planning.shooting import NO_OUTLOOK, Grid, Preferences, Problem
from nnm_gym.planning.sqp import Intervals, Solver, Step, improve
from nnm_gym.planning.steering import SteeringPlanner
from nnm_gym.support.checks import Array, InputError, positive, whole
from nnm_gym.support.parallel import open_pool
from nnm_gym.support.progress import Report, silent

_ENV_STEP = 0.02  # s; a plan's intervals are a multiple of the default env's
_PER_ROUND = 2  # episodes that branch off the same plan, so that two workers can share them
_ROUNDS_PER_TRY = 4
# Rounds of optimisation: for every episode, and then for one that may beat the best plan.
_FIRST_ROUNDS, _FINAL_ROUNDS = 3, 8
_LATEST_BRANCH = 0.9  # as a fraction of the best plan's time
# An episode's motors are stronger by a random fraction. At most, that fraction would save
# _BOOST_TIME time constants of the slow mode, plus _BOOST_SHARE of the remaining time. It never
# exceeds _MAX_BOOST.
_BOOST_TIME, _BOOST_SHARE, _MAX_BOOST = 1.5, 0.01, 0.3
# Within this many time constants of upright, an episode stops and appends the online plan.
_FINAL_APPROACH = 4.5

_TAIL = 8.0  # time constants of the slow mode, from reaching upright to rest
_LEAN = 0.98 * UPRIGHT_ANGLE  # the largest lean in the tail, which leaves room for tracking errors
_STRETCH = 0.1  # the fraction by which one step may change an interval's duration
# Logarithmic barriers keep torque in reserve where that costs least time, which is where a torque
# changes sign. The first two numbers are their weights per second. The second barrier absorbs the
# noise of the initial state, and decays over the fraction _START_SHARE of the swing-up.
_BARRIER, _START_BARRIER, _START_SHARE = 5e-4, 0.02, 0.1
_TAIL_BARRIER = 0.02  # without it, the plan would enter the top as fast as the motors can brake
# For motors that could just hold the pendulum level. Weaker ones get more damping, in proportion.
_SOLVER = Solver(0.04, 0.002, stretch_damping=3.0, newton_steps=18, first_gap=1.0, last_gap=1e-5)
# If a round leaves gaps of over so many rad, its steps oscillate. The damping then grows.
_SWINGING_GAPS, _MORE_DAMPING = 0.03, 2.0
_STEPS_PER_ROUND = 4  # steps, after which the intervals are resampled to equal lengths
# Values of `Step.miss`, in rad. Above the first the path is abandoned, and below the second its
# gaps count as closed.
_ABORT_MISS, _CLOSED_MISS = 1e-2, 1e-3
# The trust-region radius of each step of `make_exact`, in rad.
_LAST_RADII = (0.1, 0.1, 0.05, 0.02, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-4, 1e-4)


class NoPlan(RuntimeError):
    """No episode of the search led to a valid plan."""


class _Best(NamedTuple):
    time: float  # s until the plan is upright, before rounding up to whole intervals
    plan: Plan


class _Search(NamedTuple):
    pendulum: Pendulum
    limit: Array
    reserve: float
    seed: int
    tries: int
    grid: Grid


def find_plan(
    torque_limit: ArrayLike,
    pendulum: PendulumLike = None,
    *,
    seed: int = 0,
    tries: int = 2,
    reserve: float = USUAL_RESERVE,
    start: Plan | None = None,
    workers: int | None = None,
    report: Report = silent,
) -> Plan:
    """Search for a fast swing-up. The result does not depend on the number of workers.

    Args:
        torque_limit: In N·m, for both joints or for each. Both must have a motor.
        pendulum: The pendulum, whose friction is ignored. The default is the paper's.
        seed: The seed of the search.
        tries: How long to search. Each try is eight episodes.
        reserve: The fraction of the limit that the plan always leaves to feedback.
        start: A plan to improve on. It is optimised again before the first episode.
        workers: The number of worker processes.
        report: Called with the fraction of the search that is done.

    Returns:
        The fastest plan that was found.

    Raises:
        NoPlan: If no episode led to a valid plan.
    """
    limit, links = as_torque_limit(torque_limit), as_pendulum(pendulum).frictionless()
    if not limit.all():
        raise InputError(f"planning needs both motors, got torque_limit {limit.tolist()}")
    if not positive("reserve", reserve, or_zero=True) < 1:
        raise InputError(f"reserve is a fraction of the limit, so must be under 1, got {reserve}")
    grid = shooting.grid_for(links, _ENV_STEP)
    search = _Search(links, limit, reserve, whole("seed", seed, 0), whole("tries", tries), grid)

    best, rounds = None, _ROUNDS_PER_TRY * tries
    if start is not None and start.frame_skip == round(grid.node / TIMESTEP):
        path = np.hstack([start.states, np.vstack([start.torques, [0, 0]])])
        best = _polished(search, path, np.inf)
    with open_pool(workers) as pool:
        for done in range(rounds):
            numbers = range(done * _PER_ROUND, (done + 1) * _PER_ROUND)
            found = dict(pool.run(_attempt, numbers, search, best))
            better = [each for number in numbers if (each := found[number])]
            best = min(better, key=lambda each: each.time, default=best)
            report((done + 1) / rounds)
    if best is None:
        raise NoPlan("no plan converged, and none was saved: try more --tries or another --seed")
    return best.plan


def _attempt(search: _Search, best: _Best | None, number: int) -> _Best | None:
    """Run one episode and optimise its path. Returns None unless the result beats `best`."""
    random = np.random.default_rng([search.seed, number])
    grid, usable = search.grid, (1 - search.reserve) * search.limit
    if best is None:
        weakness = search.pendulum.peak_gravity_torque / usable.max()
        left = 2 * default_time_limit(weakness, "hanging") * max(slowness(search.pendulum), 1)
        kept, x, boost = np.empty((0, 6)), np.zeros(4), 0.0
    else:
        branch = int(random.uniform(0, _LATEST_BRANCH) * best.time / grid.node)
        kept = np.hstack([best.plan.states[:branch], best.plan.torques[:branch]])
        x, left = best.plan.states[branch], best.time - branch * grid.node
        boost = random.random() * min(_BOOST_TIME / grid.rates[0] / left + _BOOST_SHARE, _MAX_BOOST)
    x = x + random.uniform(-1e-6, 1e-6, 4)  # the online planner takes its seed from the state
    rest = _episode(grid, x, (1 + boost) * usable, round(left / grid.node))
    if rest is None:
        return None
    return _polished(search, np.vstack([kept, rest]), best.time if best else np.inf)


def _polished(search: _Search, path: Array, to_beat: float) -> _Best | None:
    """Optimise a path into a plan. Returns None unless it is upright sooner than `to_beat`."""
    grid, usable = search.grid, (1 - search.reserve) * search.limit
    polish = Polish(grid, usable, path)
    if not (polish.shorten(_FIRST_ROUNDS) and polish.time < to_beat + grid.node):
        return None
    if not (polish.shorten(_FINAL_ROUNDS) and (time := polish.time) < to_beat):
        return None
    polish.make_exact()
    states, torques = polish.path[:, :4].copy(), polish.path[:-1, 4:].clip(-usable, usable)
    settings = {"seed": search.seed, "tries": search.tries, "spare": search.reserve}
    frame_skip = round(grid.node / TIMESTEP)
    try:
        plan = Plan(search.pendulum, search.limit, frame_skip, states, torques, settings)
    except InputError:  # the gaps did not close
        return None
    return _Best(time, plan)


def _episode(grid: Grid, x: Array, limit: Array, most: int) -> Array | None:
    """Returns the online planner's path from `x`, or None if it needs more than `most` nodes."""
    planner, outlook = SteeringPlanner(grid), NO_OUTLOOK
    rows: list[Array] = []
    for _ in range(most):
        outlook = planner(grid.c, x, limit, outlook)
        if outlook.arrives and len(outlook.path) * grid.node * grid.rates[0] < _FINAL_APPROACH:
            end = outlook.path.copy()
            end[:, :2] += 2 * np.pi * np.round((x - end[0, :4])[:2] / (2 * np.pi))
            return np.vstack([*rows, end])
        rows.append(np.append(x, outlook.path[0, 4:]))
        (x,) = flow(grid.c, x[None], outlook.path[:1, 4:].copy(), grid.node, 2 * grid.steps)
    return None


class Polish:
    """Minimises the time after which a path from rest to rest stays upright.

    Attributes:
        path: The states and torques (n + 1, 6). Equal intervals lead up to upright. They are
            followed by a tail of fixed duration, in which the pendulum comes to rest.
    """

    def __init__(self, grid: Grid, limit: Array, path: Array) -> None:
        self._node, self._tail = grid.node, math.ceil(_TAIL / grid.rates[0] / grid.node)
        path = shooting.continued_to_upright(grid, path, 2 * self._tail)
        leans = largest_leans(path)
        self.path = path[: np.flatnonzero(leans > _LEAN)[-1] + self._tail + 2]
        self.path[0, :4] = 0
        self._durations = np.full(len(self.path) - 1, grid.node)

        model = shooting.frictionless(grid)
        self._problem = Problem(model, limit, Preferences(), grid.node, grid.rates[1], np.zeros(2))
        self._solver = _SOLVER.damped(peak_gravity(grid.c) / limit.sum())

    @property
    def time(self) -> float:
        """The time until the path is upright, in s."""
        return float(self._durations[: -self._tail].sum())

    def shorten(self, rounds: int) -> bool:
        """Optimise for `rounds` rounds, and return whether the path nearly obeys the dynamics."""
        for left in reversed(range(rounds)):
            for _ in range(_STEPS_PER_ROUND):
                step = self._step(0.2 if left else 0.05, 1e-9, _STRETCH)
            if not step.miss < _ABORT_MISS:
                return False
            if step.gaps > _SWINGING_GAPS:
                self._solver = self._solver.damped(_MORE_DAMPING)
            count = math.ceil(self.time / self._node)
            even = np.repeat([self.time / count, self._node], [count, self._tail])
            self.path = shooting.resampled(self._problem.model, self.path, self._durations, even)
            self._durations = even
        return step.miss < _CLOSED_MISS

    def make_exact(self) -> None:
        """Stretch each interval to a whole node, and close the gaps with the env's RK4 steps."""
        self._durations[:] = self._node
        model = self._problem.model._replace(steps=round(self._node / TIMESTEP) // 2)
        self._problem = self._problem._replace(model=model)  # `shoot` doubles these steps
        least, best = np.inf, self.path
        for radius in _LAST_RADII:
            before = self.path.copy()
            if (gaps := self._step(radius, 1e-12, 0.0).gaps) < least:
                least, best = gaps, before
        self.path = best  # in so small a trust region, a step can also fail and widen the gaps

    def _step(self, radius: float, softness: float, stretch: float) -> Step:
        count = len(self._durations) - self._tail
        nodes = np.arange(len(self._durations))
        rising = 1.0 * (nodes < count)
        barrier = self._node * (_BARRIER + _START_BARRIER * np.exp(-nodes / (_START_SHARE * count)))
        barrier[count:] += self._node * _TAIL_BARRIER
        intervals = Intervals(rising, stretch * rising, np.where(rising, np.inf, _LEAN), barrier)
        return improve(
            self._problem, self._solver, intervals, self.path, self._durations, radius, softness
        )
