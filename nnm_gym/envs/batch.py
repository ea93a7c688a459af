"""The arrays of a vector env's sub-envs, and the compiled code and simulators that fill them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.settings import same_objects
from nnm_gym.envs.task import MAX_VALUE, judge, milestones
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.model import QUIET, physics_model
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.support.checks import Array
from nnm_gym.support.compat import mujoco_batch

Mask: TypeAlias = NDArray[np.bool_]
Counts: TypeAlias = NDArray[np.int64]
Info: TypeAlias = dict[str, Any]
Spans: TypeAlias = Sequence[tuple[Array, int]]  # torques (n, 2) in turn, with their physics steps


class Batch(NamedTuple):
    """The data of all sub-envs at one time step, with one row per sub-env."""

    states: Array
    observations: Array
    tallies: Counts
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
    table: Array, dense: Mask, before: Counts, batch: Plain, rewards: Array, first: int, last: int
) -> int:
    """Fill rows `first` to `last` of a `Batch` and `rewards`, from its states and earlier tallies.

    A state that has blown up gets NaN as its energy. Returns the number of those.
    """
    states, observations, tallies, energies = batch
    blown_up = 0
    for i in range(first, last):
        q1, q2, v1, v2 = states[i, 0], states[i, 1], states[i, 2], states[i, 3]
        trig, tally = trig_of(q1, q2), (before[i, 0], before[i, 1], before[i, 2])
        c = lanes.coefficients_in(table[i])
        energies[i], rewards[i], tally = judge(c, dense[i], tally, trig, v1, v2)
        tallies[i, 0], tallies[i, 1], tallies[i, 2] = tally
        observations[i, 0], observations[i, 1], observations[i, 2], observations[i, 3] = trig
        observations[i, 4], observations[i, 5] = v1, v2
        if not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= MAX_VALUE:
            energies[i] = np.nan
            blown_up += 1
    return blown_up


def report_on(batch: Batch, frame_skip: int, lengths: Array) -> tuple[Mask, Mask, Info, int]:
    """Returns `terminated`, `truncated`, `info` with its masks, and the number of truncations.

    All arrays are rows of two blocks, since making each anew would take as long as a small step.
    """
    values, flags = np.empty((3, len(lengths))), np.empty((7, len(lengths)), bool)
    ended = _fill_report(batch.tallies, batch.energies, frame_skip, lengths, values, flags)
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
    tallies: Counts, energies: Array, frame_skip: int, lengths: Array, values: Array, flags: Mask
) -> int:
    ended = 0
    for i in range(len(lengths)):
        tally = tallies[i, 0], tallies[i, 1], tallies[i, 2]
        is_success, began, has_settled, settled = milestones(tally, frame_skip)
        values[0, i] = energies[i]
        values[1, i] = began if is_success else np.inf
        values[2, i] = settled if has_settled else np.inf
        flags[0, i] = False
        flags[1, i] = tally[0] >= lengths[i]
        flags[2, i] = is_success
        for row in range(3, 7):  # the masks of `info`
            flags[row, i] = True
        ended += flags[1, i]
    return ended


class Backend(ABC):
    """Advances a batch of states by one action. Each thread takes one contiguous chunk of it.

    Attributes:
        table: One `lanes.table_row` for each sub-env.
    """

    _BLOCK: int  # chunks start at multiples of this many sub-envs
    _MIN_STEPS_PER_THREAD: int  # waking a thread costs about as much as this many physics steps

    def __init__(self, pendulums: Sequence[Pendulum], frame_skip: int, num_threads: int) -> None:
        self._pendulums, self._sizes = list(pendulums), (frame_skip, num_threads)
        n = len(pendulums)
        blocks = -(-n // self._BLOCK)
        threads = max(min(num_threads, n * frame_skip // self._MIN_STEPS_PER_THREAD, blocks), 1)
        edges = (np.linspace(0, blocks, threads + 1).astype(int) * self._BLOCK).clip(max=n)
        self._chunks = [slice(*edge) for edge in pairwise(edges.tolist())]
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process: threads do not survive a fork
        self.table = np.empty((n, len(lanes.table_row(pendulums[0]))))
        self.replace(dict(enumerate(pendulums)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._pendulums, *self._sizes)

    def replace(self, pendulums: Mapping[int, Pendulum]) -> None:
        """Give new pendulums to the sub-envs whose indices are the keys."""
        for i, pendulum in pendulums.items():
            self._pendulums[i] = pendulum
        groups = same_objects({i: (pendulum,) for i, pendulum in pendulums.items()})
        for rows in groups:
            self.table[rows] = lanes.table_row(pendulums[rows[0]])
        self._adopt(groups)

    def advance(
        self, old: Batch, spans: Spans, ends: Array, then: Callable[[int, int], int]
    ) -> int:
        """Write the next states to `ends`. Returns the sum of `then` over each chunk's bounds."""
        if len(self._chunks) == 1:  # slicing the arrays would take as long as a small step
            self._advance(0, old.states, old.observations, spans, ends)
            return then(0, len(ends))

        def work(k: int) -> int:
            chunk = self._chunks[k]
            own = [(torques[chunk], steps) for torques, steps in spans]
            self._advance(k, old.states[chunk], old.observations[chunk], own, ends[chunk])
            return then(chunk.start, chunk.stop)

        others = range(1, len(self._chunks))
        if os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(len(others), "nnm-gym")}
        futures = [self._pools[os.getpid()].submit(work, k) for k in others]
        return work(0) + sum(future.result() for future in futures)

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    @abstractmethod
    def _adopt(self, groups: list[list[int]]) -> None:
        """Follow a change of pendulums. Each group of sub-envs shares one."""

    @abstractmethod
    def _advance(self, k: int, states: Array, trigs: Array, spans: Spans, ends: Array) -> None:
        """Advance the k-th chunk."""


class MujocoBackend(Backend):
    """MuJoCo's batch simulator, on our threads, because MuJoCo's own would hang after a fork."""

    _BLOCK, _MIN_STEPS_PER_THREAD = 1, 20
    _batches: Sequence[Any] = ()

    def _adopt(self, groups: list[list[int]]) -> None:
        if not self._batches:
            model = physics_model(self._pendulums[0])
            self._models = np.empty(len(self.table), object)
            self._batches = [mujoco_batch(model, x.stop - x.start, QUIET) for x in self._chunks]
            self._views = [list(map(x.bind, ("qpos", "qvel", "ctrl"))) for x in self._batches]
        for rows in groups:
            self._models[rows] = physics_model(self._pendulums[rows[0]])
        for batch, chunk in zip(self._batches, self._chunks, strict=True):
            batch.set_models(self._models[chunk].tolist())

    def _advance(self, k: int, states: Array, trigs: Array, spans: Spans, ends: Array) -> None:
        qpos, qvel, ctrl = self._views[k]
        qpos[:], qvel[:] = states[:, :2], states[:, 2:]
        for torques, steps in spans:
            ctrl[:] = torques
            self._batches[k].step(nstep=steps)
        ends[:, :2], ends[:, 2:] = qpos, qvel


class NumbaBackend(Backend):
    """MuJoCo's RK4 scheme applied to the closed-form dynamics, compiled to SIMD instructions."""

    _BLOCK, _MIN_STEPS_PER_THREAD = lanes.LANES, 8000

    def _adopt(self, groups: list[list[int]]) -> None:
        is_plain = not any(self._pendulums[0].friction) and (self.table == self.table[0]).all()
        self._integrate = lanes.advance if is_plain else lanes.advance_each
        self._tables = [self.table[chunk] for chunk in self._chunks]

    def _advance(self, k: int, states: Array, trigs: Array, spans: Spans, ends: Array) -> None:
        for done, (torques, steps) in enumerate(spans):
            if done:
                states, trigs = ends, _trigs(ends)
            self._integrate(self._tables[k], states, trigs, torques, TIMESTEP, steps, ends)


@compiled
def _trigs(states: Array) -> Array:
    trigs = np.empty((len(states), 4))
    for i in range(len(states)):
        trigs[i, 0], trigs[i, 1], trigs[i, 2], trigs[i, 3] = trig_of(states[i, 0], states[i, 1])
    return trigs
