"""Find a fast swing-up offline: run the online planner many times, and optimise each result.

Once there is a plan, each episode branches off the best plan so far. It runs with slightly stronger
motors than the real ones, so that it finds paths with fewer swings. `Polish` may then make such a
path feasible for the real motors.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs.task import default_time_limit
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.planning.grid import Grid, grid_for
from nnm_gym.planning.online import NO_OUTLOOK, OnlinePlanner
from nnm_gym.planning.plan import USUAL_RESERVE, Plan
from nnm_gym.planning.polish import Polish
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
    search = _Search(links, limit, reserve, whole("seed", seed, 0), whole("tries", tries))

    best, rounds = None, _ROUNDS_PER_TRY * tries
    if start is not None:
        path = np.hstack([start.states, np.vstack([start.torques, [0, 0]])])
        grid = grid_for(links, _ENV_STEP)
        if start.frame_skip == round(grid.node / TIMESTEP):
            best = _polished(search, grid, path, np.inf)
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
    planner = OnlinePlanner(search.pendulum, _ENV_STEP)
    grid, usable = planner.grid, (1 - search.reserve) * search.limit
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
    rest = _episode(planner, x, (1 + boost) * usable, round(left / grid.node))
    if rest is None:
        return None
    return _polished(search, grid, np.vstack([kept, rest]), best.time if best else np.inf)


def _polished(search: _Search, grid: Grid, path: Array, to_beat: float) -> _Best | None:
    """Optimise a path into a plan. Returns None unless it is upright sooner than `to_beat`."""
    usable = (1 - search.reserve) * search.limit
    polish = Polish(grid, usable, path)
    if not (polish.shorten(_FIRST_ROUNDS) and polish.time < to_beat + grid.node):
        return None
    if not (polish.shorten(_FINAL_ROUNDS) and (time := polish.time) < to_beat):
        return None
    polish.make_exact()
    states, torques = polish.path[:, :4].copy(), polish.path[:-1, 4:].clip(-usable, usable)
    settings = {"seed": search.seed, "tries": search.tries, "spare": search.reserve}
    with suppress(InputError):  # the gaps did not close
        frame_skip = round(grid.node / TIMESTEP)
        return _Best(
            time, Plan(search.pendulum, search.limit, frame_skip, states, torques, settings)
        )
    return None


def _episode(planner: OnlinePlanner, x: Array, limit: Array, most: int) -> Array | None:
    """Returns the online planner's path from `x`, or None if it needs more than `most` nodes."""
    grid, outlook = planner.grid, NO_OUTLOOK
    rows: list[Array] = []
    for _ in range(most):
        outlook = planner(x, limit, outlook)
        if outlook.arrives and len(outlook.path) * grid.node * grid.rates[0] < _FINAL_APPROACH:
            end = outlook.path.copy()
            end[:, :2] += 2 * np.pi * np.round((x - end[0, :4])[:2] / (2 * np.pi))
            return np.vstack([*rows, end])
        rows.append(np.append(x, outlook.path[0, 4:]))
        (x,) = flow(grid.c, x[None], outlook.path[:1, 4:].copy(), grid.node, 2 * grid.steps)
    return None
