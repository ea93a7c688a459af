"""A rough fast swing-up: one beam search up from hanging, one back from upright, and their meeting.

Both beams try every bang-bang torque at every step, and keep in each cell of a grid the state that
gained the most energy. The backward beam is a fall from upright that loses energy as fast as it
can, played in reverse.
"""

from collections.abc import Iterator
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import REVERSED, energy, potential_energy, trig_of
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array

_SIGNS = np.array(list(product((1.0, -1.0), repeat=2)))
_HASH = 1_000_003 ** np.arange(4)
# The grid's cells grow and shrink to hold the beam at its width. Keeping the best states outright
# instead would, with weak motors, end in a regular spin of the elbow that never passes the top.
_FIRST_CELL, _CELL_GAIN = 1e-2, 0.4  # rad; and how fast the size adapts
# Times are in time constants of the slow fall, 0.26 s for the paper's pendulum.
_FALL_TIME = 15.0  # how far the backward beam goes
_PATIENCE = 60.0  # how long the climb looks for a meeting, beyond 1.3 times its time to get near
# What closing a unit gap between the beams is taken to cost, if the limit were the peak gravity
# torque. A weaker motor takes longer in proportion.
_GAP_COST = 2.0


class Guess(NamedTuple):
    """Torques (n, 2) and states (n + 1, 4) that may not quite be a motion."""

    states: Array
    torques: Array


class Found(NamedTuple):
    guess: Guess
    meeting: int  # the state beside the jump
    cost: float  # s: the duration, and an estimate of what closing the jump adds


class _Layer(NamedTuple):
    states: Array
    origins: NDArray[np.int32]  # the parent's row, times four, plus the torque's row
    energies: NDArray[np.float32]


class Search:
    """One search. `random` shifts the grid, so each try ends elsewhere."""

    def __init__(
        self, pendulum: Pendulum, limit: Array, steps: int, width: int, random: np.random.Generator
    ) -> None:
        self._c, self._top = pendulum.coefficients, pendulum.max_energy
        self._torques, self._steps, self._width = _SIGNS * limit, steps, width
        self._slow, self._fast = linear_modes(pendulum).frequencies
        self._work = limit.mean()
        self._offset = random.random(4)

    def run(self) -> Found | None:
        """Climb until the cheapest meeting with the fall is known. None if they stay apart."""
        dt = self._steps * TIMESTEP
        goals = list(islice(self._beam(GOAL, 0.0), round(_FALL_TIME / self._slow / dt)))
        places = np.array(
            [(j, row) for j, layer in enumerate(goals) for row in range(len(layer.states))]
        )
        arrivals = REVERSED * np.vstack([layer.states for layer in goals])
        points = self._points(np.vstack([arrivals, -arrivals]))
        tree = KDTree(points, balanced_tree=False, boxsize=[2 * np.pi] * 2 + [0] * 3)
        price = _GAP_COST / self._slow * self._top / 2 / self._work

        layers, best, deadline = [], np.inf, np.inf
        meeting: Any = None
        for i, layer in enumerate(self._beam(np.zeros(4), self._top)):
            layers.append(layer)
            if i * dt >= min(best, deadline):
                break
            if layer.energies.max() < self._top * tree.mins[-1]:
                continue
            deadline = min(deadline, 1.3 * i * dt + _PATIENCE / self._slow)
            reach = min(best - i * dt, _FALL_TIME / self._slow) / price
            gaps, nearest = tree.query(self._points(layer.states), distance_upper_bound=reach)
            mirrored, nearest = np.divmod(nearest, len(places))
            costs = (i + places[nearest, 0]) * dt + price * gaps
            if costs[row := int(np.argmin(costs))] < best:
                best, meeting = costs[row], (i, row, *places[nearest[row]], 1 - 2 * mirrored[row])
        if meeting is None:
            return None

        i, row, j, other, mirror = meeting
        out, back = self._path(layers[: i + 1], row), self._path(goals[: j + 1], other)
        arrival = mirror * REVERSED * back.states[::-1]
        arrival[:, :2] += 2 * np.pi * np.round((out.states[-1] - arrival[0])[:2] / (2 * np.pi))
        states = np.vstack([out.states, arrival[1:]])
        return Found(Guess(states, np.vstack([out.torques, mirror * back.torques[::-1]])), i, best)

    def _beam(self, start: Array, wanted: float) -> Iterator[_Layer]:
        """The layers of a beam that heads for the `wanted` energy, beginning with `start`."""
        states, origins, cell = start[None], np.zeros(1, int), _FIRST_CELL
        energies = potential_energy(self._c, trig_of(*states.T[:2]))
        while True:
            yield _Layer(states, origins.astype("i4"), energies.astype("f4"))
            trigs = np.repeat(np.stack(trig_of(*states.T[:2]), axis=1), 4, axis=0)
            torques, ends = np.tile(self._torques, (len(states), 1)), np.empty_like(trigs)
            starts = np.repeat(states, 4, axis=0)
            lanes.advance(self._c, starts, trigs, torques, TIMESTEP, self._steps, ends)
            trig = trig_of(*ends.T[:2])
            energies = energy(self._c, trig, *ends.T[2:])
            order = np.argsort(np.abs(energies - wanted))
            _, firsts = np.unique(self._cells(ends - start, cell)[order], return_index=True)
            origins = order[firsts]
            states, energies = ends[origins], energies[origins]
            if len(ends) > self._width:
                cell *= (len(firsts) / self._width) ** _CELL_GAIN

    def _cells(self, states: Array, size: float) -> NDArray[np.int64]:
        """A number for each state's grid cell. A state and its mirror image share one."""
        scaled = self._scaled(states * np.where(states[:, 3:] < 0, -1, 1))
        return np.floor(scaled / size + self._offset).astype(np.int64) @ _HASH

    def _scaled(self, states: Array) -> Array:
        return np.hstack([(states[:, :2] + np.pi) % (2 * np.pi), states[:, 2:] / self._fast])

    def _points(self, states: Array) -> Array:
        """States in the space where the beams meet, which has the energy as a fifth axis."""
        scaled = self._scaled(states)
        scaled[:, :2] %= 2 * np.pi  # the tree refuses the 2π that rounding can give
        energies = energy(self._c, trig_of(*states.T[:2]), *states.T[2:])
        return np.column_stack([scaled, energies / self._top])

    def _path(self, layers: list[_Layer], row: int) -> Guess:
        states, choices = [], []
        for layer in reversed(layers):
            states.append(layer.states[row])
            row, choice = divmod(layer.origins[row], 4)
            choices.append(choice)
        return Guess(np.array(states[::-1]), self._torques[np.array(choices[-2::-1], int)])
