"""The arrays that describe a vector env's sub-envs, and the compiled function that fills them."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.task import MAX_VALUE, judge
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

Mask: TypeAlias = NDArray[np.bool_]


class Batch(NamedTuple):
    """The data of all sub-envs at one time step, with one row per sub-env."""

    states: Array
    observations: Array
    tallies: NDArray[np.int64]
    energies: Array
    rewards: Array

    @classmethod
    def empty(cls, n: int) -> "Batch":
        tallies = np.empty((n, 3), np.int64)
        return cls(np.empty((n, 4)), np.empty((n, 6)), tallies, np.empty(n), np.empty(n))

    def rows(self, chunk: slice) -> "Batch":
        return Batch(*(column[chunk] for column in self))  # type: ignore[arg-type]


@compiled
def assess_states(
    table: Array,
    dense: Mask,
    before: NDArray[np.int64],
    states: Array,
    observations: Array,
    tallies: NDArray[np.int64],
    energies: Array,
    rewards: Array,
) -> None:
    """Fill the last four arrays from `states` and the previous tallies, `before`.

    A state that has blown up gets NaN as its energy.
    """
    for i in range(len(states)):
        q1, q2, v1, v2 = states[i, 0], states[i, 1], states[i, 2], states[i, 3]
        trig, tally = trig_of(q1, q2), (before[i, 0], before[i, 1], before[i, 2])
        p = table[i]
        c = Coefficients(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7])
        energies[i], rewards[i], tally = judge(c, dense[i], tally, trig, v1, v2)
        tallies[i, 0], tallies[i, 1], tallies[i, 2] = tally
        observations[i, 0], observations[i, 1], observations[i, 2], observations[i, 3] = trig
        observations[i, 4], observations[i, 5] = v1, v2
        if not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= MAX_VALUE:
            energies[i] = np.nan
