"""From a rough swing-up to a locally shortest one, by multiple shooting with CasADi and IPOPT."""

import warnings
from typing import Any

import casadi
import numpy as np

from nnm_gym.physics.integrator import flow, rk4
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.planning.search import Guess
from nnm_gym.support.checks import Array

_ROUGH_STEP = 0.05  # rad of the fast mode in an RK4 step, while the duration is still free
_ITERATIONS = 150
_NEARLY_JOINED = 1e-2


class NotConverged(Exception):
    """IPOPT gave no motion that meets the dynamics. The message is its status."""


def resample(pendulum: Pendulum, guess: Guess, duration: float, count: int) -> Guess:
    """A motion of this duration on `count` even intervals, each with its mean torque."""
    old = len(guess.torques)
    places = np.arange(count + 1) * old / count
    impulses = np.vstack([np.zeros(2), np.cumsum(guess.torques, axis=0)])
    impulses = np.array([np.interp(places, np.arange(old + 1), x) for x in impulses.T])
    torques = np.diff(impulses).T * count / old
    states, c = [], pendulum.coefficients
    for place in places[:-1]:
        k, time = int(place), place % 1 * duration / old
        steps = int(time / TIMESTEP + 0.5) or 1
        states.append(flow(c, guess.states[k : k + 1], guess.torques[k : k + 1], time, steps)[0])
    return Guess(np.vstack([states, guess.states[-1]]), torques)


def shorten(pendulum: Pendulum, limit: Array, guess: Guess, interval: float) -> tuple[Guess, float]:
    """Shrink the intervals as far as the limit allows. Gives the motion and its duration."""
    steps = int(interval * linear_modes(pendulum).frequencies[1] / _ROUGH_STEP) + 1
    return _solve(pendulum, limit, guess, interval, steps, free_time=True)


def make_exact(pendulum: Pendulum, limit: Array, guess: Guess, frame_skip: int) -> Guess:
    """The nearest motion with intervals of exactly `frame_skip` of the env's own RK4 steps."""
    return _solve(pendulum, limit, guess, frame_skip * TIMESTEP, frame_skip, free_time=False)[0]


def _solve(
    pendulum: Pendulum, limit: Array, guess: Guess, interval: float, steps: int, free_time: bool
) -> tuple[Guess, float]:
    """Each column of unknowns is a scaled state, an action and a stretch of the interval.

    A stretch in each column, tied to the next, keeps the problem banded.
    """
    n, rate = len(guess.torques), linear_modes(pendulum).frequencies[1]
    scale = np.array([1, 1, rate, rate, *limit, 1])
    z = casadi.SX.sym("z", 7)
    q1, q2, v1, v2, torque1, torque2, stretch = casadi.vertsplit(z * scale)
    h = stretch * interval / steps
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about np.sin on arrays of symbols
        end = casadi.vertcat(
            *rk4(pendulum.coefficients, (q1, q2, v1, v2), torque1, torque2, h, steps)
        )
    step = casadi.Function("step", [z], [casadi.vertcat(end / scale[:4], stretch)], {"cse": True})

    start = np.column_stack([guess.states, np.vstack([guess.torques, [0, 0]]), np.ones(n + 1)])
    start /= scale
    low = np.tile([-np.inf] * 4 + [-1, -1, 0.6], (n + 1, 1))
    high = np.tile([np.inf] * 4 + [1, 1, 1.4], (n + 1, 1))
    low[[0, -1], :4] = high[[0, -1], :4] = start[[0, -1], :4]
    low[-1, 4:6] = high[-1, 4:6] = 0

    unknowns = casadi.MX.sym("unknowns", 7, n + 1)
    joins = step.map(n)(unknowns[:, :-1]) - unknowns[[0, 1, 2, 3, 6], 1:]
    if free_time:
        cost = casadi.sum2(unknowns[6, :])
    else:
        low[0, 6] = high[0, 6] = 1
        cost = casadi.sumsqr(unknowns[:6, :] - start[:, :6].T)
    problem = {"x": casadi.vec(unknowns), "f": cost, "g": casadi.vec(joins)}
    solver = casadi.nlpsol("plan", "ipopt", problem, _options(free_time))
    found = solver(x0=start.ravel(), lbx=low.ravel(), ubx=high.ravel(), lbg=0, ubg=0)

    # A shortening that ran out of iterations is still a good start for the exact solve.
    status = solver.stats()
    if not (status["success"] or (free_time and np.abs(found["g"].full()).max() < _NEARLY_JOINED)):
        raise NotConverged(status["return_status"])
    columns = found["x"].full().reshape(n + 1, 7) * scale
    motion = Guess(columns[:, :4].copy(), columns[:-1, 4:6].clip(-limit, limit))
    return motion, n * interval * columns[0, 6]


def _options(free_time: bool) -> dict[str, Any]:
    ipopt = {
        "print_level": 0,
        "sb": "yes",
        "max_iter": _ITERATIONS,
        "tol": 1e-4 if free_time else 1e-6,
        "constr_viol_tol": 1e-6 if free_time else 1e-9,
        "mu_init": 1e-2 if free_time else 1e-4,
    }
    return {"print_time": False, "show_eval_warnings": False, "ipopt": ipopt}
