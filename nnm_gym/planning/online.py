"""Plan a swing-up from any state, a little more at each node, with work that is bounded by counts.

Rollouts look for a pass near the top, and steering bends it into a plan that arrives. From then on
the plan is repaired and hurried at each node, while the rollouts look for a shorter one.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.planning.grid import grid_for, modes_at
from nnm_gym.planning.rollouts import PASS, Rollouts, generator_at, roll_out
from nnm_gym.planning.steering import steer
from nnm_gym.support.checks import Array

# In time constants of the slow mode, 0.26 s for the paper's pendulum.
_HORIZON = 15.0  # of the rollouts
_TAIL = 5.0  # that a plan may add to one, for closing in on upright
_SHORTEST = 0.6  # a plan keeps this much ahead, until the catch takes over
_RESERVE, _RAMP = 0.05, 4.0  # the share of the limit that a plan leaves for repairs, from so far on

_LOOKED_AT, _STEERED = 8, 2  # of the nearest passes, at each node
_FARTHEST = 2.0  # the worst score of a pass that is worth steering
_NEW_STEPS, _OLD_STEPS = 6, 4  # Gauss–Newton steps for a pass, and for a plan at hand
_GAIN = 3  # nodes by which a pass must promise to beat the plan
_HURRY = 0.1  # the share of the last lean that each node tries to take away
_CONVERGED = 0.05  # rad; a step that moves no state by more leaves gaps that the next will close
# Misses, as shares of the fall that the motors can undo: of a plan that arrives, and one given up.
_ARRIVES, _HOPELESS = 0.3, 5.0


class Outlook(NamedTuple):
    """A path (n, 6) of states and torques from the present node on, and whether it ends upright."""

    path: Array
    arrives: bool
    spacing: float = 0.0  # s that each interval lasts, but for the first, which lasts one node


class _Now(NamedTuple):
    x: Array
    limit: Array
    tolerances: Array  # (2,), rad: what the motors can undo of each growing mode


class OnlinePlanner:
    """For one pendulum and control step. It remembers nothing: the caller keeps the outlook.

    Attributes:
        grid: the nodes that it plans on.
        longest: the most rows of a path.
    """

    def __init__(self, pendulum: Pendulum, dt: float) -> None:
        self.grid = grid = grid_for(pendulum, dt)
        per_node = grid.rates[0] * grid.node
        self._horizon = math.ceil(_HORIZON / per_node)
        self._shortest = max(math.ceil(_SHORTEST / per_node), 4)
        self.longest = self._horizon + math.ceil(_TAIL / per_node) + self._shortest
        nodes = np.arange(self.longest)
        self._sparing = 1 - _RESERVE * np.minimum(nodes * per_node / _RAMP, 1)
        self._full = np.ones(self.longest)
        self._decay = np.exp(-grid.rates * grid.node * nodes[:, None])
        pushes = grid.modal[:2, 2:] @ np.linalg.inv(mass_matrix(grid.c, 0.0))
        self._reach = np.abs(pushes) / grid.rates[:, None]

    def on_model(self, c: Coefficients) -> "OnlinePlanner":
        """A planner with the same nodes and modes, for a pendulum that is a little different."""
        if c is self.grid.c:
            return self
        planner = copy.copy(self)
        planner.grid = self.grid._replace(c=c)
        return planner

    def __call__(self, x: Array, limit: Array, before: Outlook) -> Outlook:
        """The outlook at `x`, one node after `before`. The same arguments give the same result."""
        now = _Now(x, limit, np.minimum(self._reach @ limit, UPRIGHT_ANGLE / 2))
        path, nodes, node = before.path[1:], self._horizon, self.grid.node
        plan = self._repaired(now, path) if before.arrives else None
        if plan is not None:
            path, nodes = plan, min(len(plan) - self._shortest, nodes)
            if nodes < self._shortest:
                return Outlook(plan, True, node)

        rollouts = roll_out(self.grid, x, limit, path[:, 4:], nodes, generator_at(x))
        found = self._steered(now, rollouts, self.longest + _GAIN if plan is None else len(plan))
        if found is not None or plan is not None:
            return Outlook(path if found is None else found, True, node)
        return Outlook(rollouts.most_promising(), False, node)

    def _repaired(self, now: _Now, path: Array) -> Array | None:
        """The plan, fitted to the state, and hurried if it can spare the torque. None if lost."""
        plan = self._retimed(path, self._shortest - len(path))
        if plan is None:
            return None
        repaired = self._converged(now, plan, self._sparing, _OLD_STEPS)
        if repaired is None:
            repaired = self._converged(now, plan, self._full, _OLD_STEPS)
        else:
            hurried = self._converged(now, repaired, self._sparing, _OLD_STEPS, hurry=_HURRY)
            repaired = repaired if hurried is None else hurried
        return None if repaired is None else self._retimed(repaired)

    def _steered(self, now: _Now, rollouts: Rollouts, to_beat: int) -> Array | None:
        """A plan of fewer than `to_beat` rows, out of one of the nearest passes."""
        tries = 0
        for lane in np.argsort(rollouts.scores[PASS], kind="stable")[:_LOOKED_AT]:
            if tries == _STEERED or not rollouts.scores[PASS, lane] < _FARTHEST:
                break
            guess = self._retimed(rollouts.path(lane, rollouts.nodes[PASS, lane]), _GAIN)
            if guess is not None and len(guess) + _GAIN <= to_beat:
                tries += 1
                plan = self._converged(now, guess, self._sparing, _NEW_STEPS, worst=_HOPELESS)
                plan = None if plan is None else self._retimed(plan)
                if plan is not None and len(plan) < to_beat:
                    return plan
        return None

    def _converged(
        self,
        now: _Now,
        guess: Array,
        shares: Array,
        steps: int,
        hurry: float = 0.0,
        worst: float = np.inf,
    ) -> Array | None:
        """A motion near `guess` that arrives, if as many steps find one."""
        path = guess.copy()
        for step in range(steps):
            size, miss = steer(self.grid, path, *now, shares, hurry * (step == 0))
            if not miss < worst:
                break
            if size < _CONVERGED:
                return path if miss < _ARRIVES else None
        return None

    def _retimed(self, path: Array, least: int = 0) -> Array | None:
        """The path, cut or continued to where it is upright; continued by `least` nodes or more.

        It goes on by the decaying modes alone, so the growing ones become a gap to close. None if
        that is too long.
        """
        modes, top = modes_at(self.grid, path[-1])
        more = max(int((self._decay @ np.abs(modes[2:]) > UPRIGHT_ANGLE).sum()), least)
        if len(path) + more > self.longest:
            return None
        if more > 0:
            tail = np.zeros((more, 6))
            tail[:, :4] = top + (self._decay[1 : more + 1] * modes[2:]) @ self.grid.shapes[:, 2:].T
            return np.vstack([path, tail])
        while len(path) > self._shortest:
            if not np.abs(modes_at(self.grid, path[-2])[0]).sum() < UPRIGHT_ANGLE:
                break
            path = path[:-1]
        return path
