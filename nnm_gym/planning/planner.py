"""Find a short swing-up offline: the best of many episodes of the online planner, each polished.

After the first, an episode branches off the best plan so far. Its motors are a little stronger than
the true ones, so that it finds paths with fewer swings, which the polish may still make feasible.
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
from nnm_gym.planning.online import OnlinePlanner, Outlook
from nnm_gym.planning.plan import USUAL_RESERVE, Plan
from nnm_gym.planning.polish import Polish
from nnm_gym.support.checks import Array, InputError, positive, whole
from nnm_gym.support.parallel import open_pool
from nnm_gym.support.progress import Report, silent

_ENV_STEP = 0.02  # s; a plan's intervals are a multiple of the default env's
_PER_ROUND = 2  # episodes that branch off the same plan, so that two workers can share them
_ROUNDS_PER_TRY = 4
_ROUGH, _FINE = 3, 8  # rounds of polish: for each episode, and for one that beats the best
_LATEST_BRANCH = 0.9  # of the best time
# An episode's motors are stronger by what would save up to this many time constants of the slow
# mode, and this share of the time that is left. The last is the most in all.
_SAVING, _SAVED_SHARE, _MOST_BOOST = 1.5, 0.01, 0.3
_HANDED_OVER = 4.5  # time constants before the top, from where the online plan itself is taken


class NoPlan(RuntimeError):
    """No try converged."""


class _Best(NamedTuple):
    time: float  # s until it is upright, before that is rounded up to whole intervals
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
    workers: int | None = None,
    report: Report = silent,
) -> Plan:
    """The shortest plan of eight episodes a try. It is the same for any number of workers.

    `reserve` is the share of the limit that the plan leaves to feedback throughout.
    """
    limit, links = as_torque_limit(torque_limit), as_pendulum(pendulum).frictionless()
    if not limit.all():
        raise InputError(f"planning needs both motors, got torque_limit {limit.tolist()}")
    if not positive("reserve", reserve, or_zero=True) < 1:
        raise InputError(f"reserve is a share of the limit, and must be under 1, got {reserve}")
    search = _Search(links, limit, reserve, whole("seed", seed, 0), whole("tries", tries))

    best, rounds = None, _ROUNDS_PER_TRY * tries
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
    """One episode and its polish. None unless it beats `best`."""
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
        boost = random.random() * min(_SAVING / grid.rates[0] / left + _SAVED_SHARE, _MOST_BOOST)
    x = x + random.uniform(-1e-6, 1e-6, 4)  # the online planner takes its seed from the state
    rest = _episode(planner, x, (1 + boost) * usable, round(left / grid.node))
    if rest is None:
        return None

    polish, to_beat = Polish(grid, usable, np.vstack([kept, rest])), best.time if best else np.inf
    if not (polish.shorten(_ROUGH) and polish.time < to_beat + grid.node):
        return None
    if not (polish.shorten(_FINE) and (time := polish.time) < to_beat):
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
    """The path of the online planner from `x`, if it has nearly arrived within `most` nodes."""
    grid, outlook, rows = planner.grid, Outlook(np.empty((0, 6)), False), list[Array]()
    for _ in range(most):
        outlook = planner(x, limit, outlook)
        if outlook.arrives and len(outlook.path) * grid.node * grid.rates[0] < _HANDED_OVER:
            end = outlook.path.copy()
            end[:, :2] += 2 * np.pi * np.round((x - end[0, :4])[:2] / (2 * np.pi))
            return np.vstack([*rows, end])
        rows.append(np.append(x, outlook.path[0, 4:]))
        (x,) = flow(grid.c, x[None], outlook.path[:1, 4:].copy(), grid.node, 2 * grid.steps)
    return None
