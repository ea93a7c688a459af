"""The arrays that describe a vector env's sub-envs, and the compiled functions that fill them."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.task import MAX_VALUE, judge, milestones
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

Mask: TypeAlias = NDArray[np.bool_]
Info: TypeAlias = dict[str, Any]


class Batch(NamedTuple):
    """The data of all sub-envs at one time step, with one row per sub-env."""

    states: Array
    observations: Array
    tallies: NDArray[np.int64]
    energies: Array

    @classmethod
    def empty(cls, n: int) -> "Batch":
        return cls(np.empty((n, 4)), np.empty((n, 6)), np.empty((n, 3), np.int64), np.empty(n))


@compiled
def scale_actions(actions: Array, limits: Array, torques: Array) -> bool:
    """Clip `actions` in place, and fill in their `torques`. Stops with false at one not finite."""
    for i in range(len(actions)):
        for joint in range(2):
            if not np.isfinite(actions[i, joint]):
                return False
            actions[i, joint] = min(max(actions[i, joint], -1.0), 1.0)
            torques[i, joint] = actions[i, joint] * limits[i, joint]
    return True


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
    first: int,
    last: int,
) -> int:
    """Fill the last four arrays from `states` and the tallies `before`, in rows `first` to `last`.

    A state that has blown up gets NaN as its energy. Returns the number of those.
    """
    blown_up = 0
    for i in range(first, last):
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
            blown_up += 1
    return blown_up


def report_on(batch: Batch, milliseconds: float, lengths: Array) -> tuple[Mask, Mask, Info, int]:
    """Returns `terminated`, `truncated`, `info` with its masks, and the number of truncations.

    All arrays are rows of two blocks, since making each anew would take as long as a small step.
    """
    values, flags = np.empty((3, len(lengths))), np.empty((7, len(lengths)), bool)
    ended = _fill_report(batch.tallies, batch.energies, milliseconds, lengths, values, flags)
    info = {
        "energy": values[0],
        "is_success": flags[2],
        "swing_up_time": values[1],
        "settle_time": values[2],
        "_energy": flags[3],
        "_is_success": flags[4],
        "_swing_up_time": flags[5],
        "_settle_time": flags[6],
    }
    return flags[0], flags[1], info, ended


@compiled
def _fill_report(
    tallies: NDArray[np.int64],
    energies: Array,
    milliseconds: float,
    lengths: Array,
    values: Array,
    flags: Mask,
) -> int:
    ended = 0
    for i in range(len(lengths)):
        tally = tallies[i, 0], tallies[i, 1], tallies[i, 2]
        is_success, began, has_settled, settled = milestones(tally, milliseconds)
        values[0, i] = energies[i]
        values[1, i] = began if is_success else np.inf
        values[2, i] = settled if has_settled else np.inf
        flags[0, i] = False
        flags[1, i] = tally[0] >= lengths[i]
        flags[2, i] = is_success
        for row in range(3, 7):
            flags[row, i] = True
        ended += flags[1, i]
    return ended
