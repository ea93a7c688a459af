"""A rough fast swing-up: one beam search up from hanging, one back from upright, and their meeting.

Both beams try every bang-bang torque at every step and keep the states that gained the most energy,
one to a grid cell so that they stay spread out. The backward beam is a fall from upright that loses
energy as fast as it can, played in reverse.
"""

from collections.abc import Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nnm_gym.checks import Array
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.physics.upright import GOAL

_SIGNS = np.array(list(product((1.0, -1.0), repeat=2)))
_REVERSED = np.array([1.0, 1.0, -1.0, -1.0])
_HASH = 1_000_003 ** np.arange(4)
# The grid's cells grow and shrink so that the candidates fill a set multiple of the beam's width.
# Near 1 the beam explores, and towards 4 it is greedy.
_SPREAD = (1.1, 2.0)
_FIRST_CELL, _CELL_GAIN = 1e-2, 0.4  # rad; and how fast the size adapts
_OVERLAP_FROM = 0.7  # of E_max: the beams can meet at any energy above this
# In time constants of the slow fall, 4 s for the paper's pendulum: the least that the fall runs, and
# how long the climb goes on at E_max.
_EXTRA_TIME = 15.0
# Likewise, over the limit's share of the peak gravity torque: what closing a unit gap between the
# beams is taken to cost.
_GAP_COST = 2.0


class Guess(NamedTuple):
    """Torques (n, 2) and states (n + 1, 4) that may not quite be a motion."""

    states: Array
    torques: Array


class Found(NamedTuple):
    guess: Guess
    meeting: int  # the state after which the jump comes
    cost: float  # s: the duration, and an estimate of what closing the jump adds


class _Layer(NamedTuple):
    states: Array
    origins: NDArray[np.int32]  # the parent's row, times four, plus the torque's row
    energies: NDArray[np.float32]


class Search:
    """One search. `random` shifts the grid and sets the spread, so each try ends elsewhere."""

    def __init__(
        self, pendulum: Pendulum, limit: Array, steps: int, width: int, random: np.random.Generator
    ) -> None:
        self._c, self._top = pendulum.coefficients, pendulum.max_energy
        self._torques, self._steps, self._width = _SIGNS * limit, steps, width
        self._slow, self._fast = linear_modes(pendulum).frequencies
        self._work = limit.mean()
        self._spread = random.uniform(*_SPREAD)
        self._offset = random.random(4)

    def run(self) -> Found:
        extra = round(_EXTRA_TIME / self._slow / (self._steps * TIMESTEP))
        fall, climb = self._beam(GOAL, 0.0), self._beam(np.zeros(4), self._top)
        down, up = list(islice(fall, extra)), [next(climb)]
        while down[-1].energies.min() > _OVERLAP_FROM * self._top:
            down.append(next(fall))
        while up[-1].energies.max() < self._top - self._work / 2:
            up.append(next(climb))
        up += islice(climb, extra)

        (i, row), (j, other), mirror, cost = self._meeting(up, down)
        rise, descent = self._path(up[: i + 1], row), self._path(down[: j + 1], other)
        arrival = mirror * _REVERSED * descent.states[::-1]
        arrival[:, :2] += 2 * np.pi * np.round((rise.states[-1] - arrival[0])[:2] / (2 * np.pi))
        states = np.vstack([rise.states, arrival[1:]])
        return Found(Guess(states, np.vstack([rise.torques, mirror * descent.torques[::-1]])), i, cost)

    def _beam(self, start: Array, wanted: float) -> Iterator[_Layer]:
        """The layers of a beam that heads for the `wanted` energy, beginning with `start`."""
        states, origins, cell = start[None], np.zeros(1, int), _FIRST_CELL
        energies = energy(self._c, trig_of(*states.T[:2]), *states.T[2:])
        while True:
            yield _Layer(states, origins.astype("i4"), energies.astype("f4"))
            trigs = np.repeat(np.stack(trig_of(*states.T[:2]), axis=1), 4, axis=0)
            torques, ends = np.tile(self._torques, (len(states), 1)), np.empty_like(trigs)
            lanes.advance(self._c, np.repeat(states, 4, axis=0), trigs, torques, self._steps, ends)
            energies = energy(self._c, trig_of(*ends.T[:2]), *ends.T[2:])
            order = np.argsort(np.abs(energies - wanted))
            _, firsts = np.unique(self._cells(ends - start, cell)[order], return_index=True)
            origins = order[np.sort(firsts)[: self._width]]
            states, energies = ends[origins], energies[origins]
            if len(ends) > self._width * self._spread:
                cell *= (len(firsts) / self._width / self._spread) ** _CELL_GAIN

    def _cells(self, states: Array, size: float) -> NDArray[np.int64]:
        """A number for each state's grid cell. A state and its mirror image share one."""
        scaled = self._scaled(states * np.where(states[:, 3:] < 0, -1, 1))
        return np.floor(scaled / size + self._offset).astype(np.int64) @ _HASH

    def _scaled(self, states: Array) -> Array:
        return np.hstack([(states[:, :2] + np.pi) % (2 * np.pi), states[:, 2:] / self._fast])

    def _meeting(
        self, up: list[_Layer], down: list[_Layer]
    ) -> tuple[tuple[int, int], tuple[int, int], int, float]:
        """The (layer, row) in each beam of the best meeting, −1 if it mirrors the fall, its cost."""
        falls, fall_energies, fall_places = _flatten(down, 0.0)
        rises, rise_energies, rise_places = _flatten(up, fall_energies.min() - self._work)

        def points(states: Array, energies: Array) -> Array:
            scaled = self._scaled(states)
            scaled[:, :2] %= 2 * np.pi  # the tree refuses the 2π that rounding can give
            return np.column_stack([scaled, energies / self._work * 0.02])

        falls = np.vstack([falls, -falls]) * _REVERSED
        tree = KDTree(points(falls, np.tile(fall_energies, 2)), boxsize=[2 * np.pi] * 2 + [0] * 3, balanced_tree=False)
        price = _GAP_COST / self._slow * self._top / 2 / self._work
        for reach in np.array([0.3, 1, 4, np.inf]) * _EXTRA_TIME / self._slow / price:
            gaps, nearest = tree.query(points(rises, rise_energies), distance_upper_bound=reach)
            if np.isfinite(gaps).any():
                break
        mirrored, nearest = np.divmod(nearest, len(fall_places))
        times = (rise_places[:, 0] + fall_places[nearest, 0]) * self._steps * TIMESTEP
        costs = times + price * gaps
        best = np.argmin(costs)
        return rise_places[best], fall_places[nearest[best]], 1 - 2 * mirrored[best], costs[best]

    def _path(self, layers: list[_Layer], row: int) -> Guess:
        states, choices = [], []
        for layer in reversed(layers):
            states.append(layer.states[row])
            row, choice = divmod(layer.origins[row], 4)
            choices.append(choice)
        return Guess(np.array(states[::-1]), self._torques[np.array(choices[-2::-1], int)])


def _flatten(layers: list[_Layer], least: float) -> tuple[Array, Array, NDArray[np.intp]]:
    """The states, energies and (layer, row) of a beam's layers that reach the `least` energy."""
    kept = {i: layer for i, layer in enumerate(layers) if layer.energies.max() >= least}
    places = [np.argwhere(np.ones((1, len(layer.states)))) + (i, 0) for i, layer in kept.items()]
    states, _, energies = (np.concatenate(column) for column in zip(*kept.values(), strict=True))
    return states, energies.astype(float), np.concatenate(places)
