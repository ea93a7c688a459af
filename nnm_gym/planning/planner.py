"""Find a short swing-up: many cheap searches, of which the best few are polished."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.planning.plan import Plan
from nnm_gym.planning.search import Found, Guess, Search
from nnm_gym.support.checks import Array, InputError, require_extra, whole
from nnm_gym.support.parallel import open_pool
from nnm_gym.support.progress import Report, silent

_SPARE = 0.05  # of the limit, left to the feedback
_ROUNDING_ROOM = 0.005  # of the limit, taken from the spare to fit the duration to whole intervals
_SEARCHES_PER_TRY = 4
_BEAM_WIDTH = 3000
# So many intervals around the beams' meeting are polished. IPOPT stalls on a longer stretch of
# chaos, and outside it each beam is an exact motion already.
_POLISHED = 640
_FRAME_SKIP = 20  # a plan's intervals are a multiple of the default env's
_INTERVAL = 0.2  # rad of the fast mode that an interval aims to last


class NoPlan(RuntimeError):
    """No try converged."""


def find_plan(
    torque_limit: ArrayLike,
    pendulum: PendulumLike = None,
    *,
    seed: int = 0,
    tries: int = 2,
    workers: int | None = None,
    report: Report = silent,
) -> Plan:
    """The shortest plan of `tries` polished searches. It is the same for any number of workers."""
    require_extra("plan", "casadi")
    limit, links = as_torque_limit(torque_limit), as_pendulum(pendulum).frictionless()
    if not limit.all():
        raise InputError(f"planning needs both motors, got torque_limit {limit.tolist()}")
    seed, tries = whole("seed", seed, 0), whole("tries", tries)
    ideal = _INTERVAL / linear_modes(links).frequencies[1] / TIMESTEP
    frame_skip = _FRAME_SKIP * max(round(ideal / _FRAME_SKIP), 1)
    hold = frame_skip * (2 if ideal > 0.7 * frame_skip else 1)  # of each torque in the search

    searches = range(_SEARCHES_PER_TRY * tries)
    found: dict[int, Found] = {}
    outcomes: dict[int, Guess | str] = {}
    with open_pool(workers) as pool:
        search = partial(_search, links, limit, hold, seed)
        for done, (i, result) in enumerate(pool.run(search, searches), 1):
            found |= {i: result} if result else {}
            report(0.5 * done / len(searches))
        best = sorted(found, key=lambda i: (found[i].cost, i))[:tries]
        polish = partial(_polish, links, limit, hold, frame_skip)
        for (i, _), outcome in pool.run(polish, [(i, found[i]) for i in best]):
            outcomes[i] = outcome
            report(0.5 + 0.5 * len(outcomes) / len(best))

    motions = [each for i in best if isinstance(each := outcomes[i], Guess)]
    if not motions:
        reasons = ", ".join(str(outcomes[i]) for i in best) or "no search reached upright"
        raise NoPlan(f"no plan converged ({reasons}), and none was saved: try another --seed")
    shortest = min(motions, key=lambda motion: len(motion.torques))
    settings = {"seed": seed, "tries": tries, "spare": _SPARE, "beam_width": _BEAM_WIDTH}
    return Plan(links, limit, frame_skip, *shortest, settings)


def _search(pendulum: Pendulum, limit: Array, hold: int, seed: int, number: int) -> Found | None:
    random = np.random.default_rng([seed, number])
    return Search(pendulum, (1 - _SPARE) * limit, hold, _BEAM_WIDTH, random).run()


def _polish(
    pendulum: Pendulum, limit: Array, hold: int, frame_skip: int, job: tuple[int, Found]
) -> Guess | str:
    """An exact motion, or IPOPT's reason why there is none."""
    from nnm_gym.planning.polish import NotConverged, make_exact, resample, shorten

    found, interval = job[1], frame_skip * TIMESTEP
    count = len(found.guess.torques) * hold // frame_skip
    states, torques = resample(pendulum, found.guess, count * interval, count)
    last = min(max(found.meeting * hold // frame_skip + _POLISHED // 2, _POLISHED), count)
    first = max(last - _POLISHED, 0)
    part = Guess(states[first : last + 1], torques[first:last])
    try:
        part, duration = shorten(pendulum, (1 - _SPARE) * limit, part, interval)
        part = resample(pendulum, part, duration, math.ceil(duration / interval))
        part = make_exact(pendulum, (1 - _SPARE + _ROUNDING_ROOM) * limit, part, frame_skip)
    except NotConverged as error:
        return str(error)
    return Guess(
        np.vstack([states[:first], part.states, states[last + 1 :]]),
        np.vstack([torques[:first], part.torques, torques[last:]]),
    )
