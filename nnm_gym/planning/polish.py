"""Optimise an approximate swing-up into a locally fastest one that obeys the env's dynamics."""

import math

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import DryFriction, regularisers_of
from nnm_gym.physics.pendulum import TIMESTEP, peak_gravity
from nnm_gym.planning.grid import Grid, continued_to_upright
from nnm_gym.planning.plan import largest_leans
from nnm_gym.planning.problem import Preferences, Problem
from nnm_gym.planning.shooting import Model, resampled
from nnm_gym.planning.sqp import Intervals, Solver, Step, improve
from nnm_gym.support.checks import Array

_TAIL = 8.0  # time constants of the slow mode, from reaching upright to rest
_LEAN = 0.98 * UPRIGHT_ANGLE  # the largest lean in the tail, which leaves room for tracking errors
_STRETCH = 0.1  # the fraction by which one step may change an interval's duration
# Logarithmic barriers keep torque in reserve where that costs least time, which is where a torque
# changes sign. The first two numbers are their weights per second. The second barrier absorbs the
# noise of the initial state, and decays over the fraction _START_SHARE of the swing-up.
_BARRIER, _START_BARRIER, _START_SHARE = 5e-4, 0.02, 0.1
_TAIL_BARRIER = 0.02  # without it, the plan would enter the top as fast as the motors can brake
# If a round leaves gaps of over so many rad, its steps oscillate. The damping then grows.
_SWINGING_GAPS, _MORE_DAMPING = 0.03, 2.0
_STEPS_PER_ROUND = 4  # steps, after which the intervals are resampled to equal lengths
# Values of `Step.miss`, in rad. Above the first the path is abandoned, and below the second its
# gaps count as closed.
_ABORT_MISS, _CLOSED_MISS = 1e-2, 1e-3
# The trust-region radius of each step of `make_exact`, in rad.
_LAST_RADII = (0.1, 0.1, 0.05, 0.02, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-4, 1e-4)


class Polish:
    """Minimises the time after which a path from rest to rest stays upright.

    Attributes:
        path: The states and torques (n + 1, 6). Equal intervals lead up to upright. They are
            followed by a tail of fixed duration, in which the pendulum comes to rest.
    """

    def __init__(self, grid: Grid, limit: Array, path: Array) -> None:
        self._node, self._tail = grid.node, math.ceil(_TAIL / grid.rates[0] / grid.node)
        path = continued_to_upright(grid, path, 2 * self._tail)
        leans = largest_leans(path)
        self.path = path[: np.flatnonzero(leans > _LEAN)[-1] + self._tail + 2]
        self.path[0, :4] = 0
        self._durations = np.full(len(self.path) - 1, grid.node)

        model = Model(grid.c, DryFriction(0.0, 0.0, *regularisers_of(grid.c)), grid.steps)
        self._problem = Problem(model, limit, Preferences(), grid.node, grid.rates[1], np.zeros(2))
        weakness = peak_gravity(grid.c) / limit.sum()
        self._solver = Solver(0.04 * weakness, 0.002 * weakness, 3.0, 18, 1.0, 1e-5)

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
                self._solver = self._solver._replace(
                    state_damping=_MORE_DAMPING * self._solver.state_damping,
                    torque_damping=_MORE_DAMPING * self._solver.torque_damping,
                )
            count = math.ceil(self.time / self._node)
            even = np.repeat([self.time / count, self._node], [count, self._tail])
            self.path = resampled(self._problem.model, self.path, self._durations, even)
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
