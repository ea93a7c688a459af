"""The two simulators of the vector env. Neither keeps any state between steps."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from nnm_gym.envs.sub_envs import group_by_identity
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.support.checks import Array
from nnm_gym.support.compat import mujoco_batch

Spans = Sequence[tuple[Array, int]]  # successive torques (n, 2), each with its physics step count


class Backend:
    """Advances a batch of states by one action. Each thread takes one contiguous chunk of it.

    Attributes:
        table: One `lanes.table_row` for each sub-env.
    """

    _BLOCK = 1  # chunks start at multiples of this many sub-envs
    _MIN_STEPS_PER_THREAD = 1  # waking a thread costs about as much as this many physics steps

    def __init__(self, pendulums: Sequence[Pendulum], frame_skip: int, num_threads: int) -> None:
        self._pendulums, self._frame_skip = list(pendulums), frame_skip
        self._num_threads, n = num_threads, len(pendulums)
        blocks = -(-n // self._BLOCK)
        threads = max(min(num_threads, n * frame_skip // self._MIN_STEPS_PER_THREAD, blocks), 1)
        edges = (np.linspace(0, blocks, threads + 1).astype(int) * self._BLOCK).clip(max=n)
        self._chunks = [slice(*edge) for edge in pairwise(edges.tolist())]
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process: threads do not survive a fork
        self.table = np.empty((n, len(lanes.table_row(pendulums[0]))))
        self._prepare()
        self.replace(dict(enumerate(pendulums)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._pendulums, self._frame_skip, self._num_threads)

    def replace(self, pendulums: Mapping[int, Pendulum]) -> None:
        """Replace the pendulums of the sub-envs whose indices are the keys of `pendulums`."""
        for i, pendulum in pendulums.items():
            self._pendulums[i] = pendulum
        groups = group_by_identity(pendulums)
        for rows in groups:
            self.table[rows] = lanes.table_row(self._pendulums[rows[0]])
        self._update_pendulums(groups)

    def advance(
        self,
        states: Array,
        observations: Array,
        spans: Spans,
        ends: Array,
        then: Callable[[int, int], int],
    ) -> int:
        """Write the next states to `ends`, and call `then` with each chunk's bounds as it finishes.

        `spans` lists the torques (n, 2) that act in turn, each with its number of physics steps.
        Returns the sum of what `then` returns.
        """
        if len(self._chunks) == 1:  # slicing the arrays would take as long as a small step
            self._advance(0, states, observations, spans, ends)
            return then(0, len(states))

        def work(k: int) -> int:
            chunk = self._chunks[k]
            own = [(torques[chunk], steps) for torques, steps in spans]
            self._advance(k, states[chunk], observations[chunk], own, ends[chunk])
            return then(chunk.start, chunk.stop)

        others = range(1, len(self._chunks))
        if os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(len(others), "nnm-gym")}
        futures = [self._pools[os.getpid()].submit(work, k) for k in others]
        return work(0) + sum(future.result() for future in futures)

    def close(self) -> None:
        """Stop any threads."""
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def _prepare(self) -> None:
        """Set up the simulator for the chunks."""

    def _update_pendulums(self, groups: list[list[int]]) -> None:
        """Update the simulator after a change of pendulums. Each group of sub-envs shares one."""
        raise NotImplementedError

    def _advance(self, k: int, states: Array, trigs: Array, spans: Spans, ends: Array) -> None:
        """Advance the k-th chunk."""
        raise NotImplementedError


class MujocoBackend(Backend):
    """MuJoCo's batch simulator, which matches the single env bit for bit.

    It runs on our threads, because MuJoCo's own would hang after a fork.
    """

    _MIN_STEPS_PER_THREAD = 20

    def _prepare(self) -> None:
        from nnm_gym.physics.model import INITIAL_WARNING_COUNT, physics_model

        self._model_of, self._models = physics_model, [None] * len(self._pendulums)
        model = physics_model(self._pendulums[0])
        sizes = (chunk.stop - chunk.start for chunk in self._chunks)
        self._batches = [mujoco_batch(model, size, INITIAL_WARNING_COUNT) for size in sizes]
        self._views = [[each.bind(x) for x in ("qpos", "qvel", "ctrl")] for each in self._batches]

    def _update_pendulums(self, groups: list[list[int]]) -> None:
        for rows in groups:
            model = self._model_of(self._pendulums[rows[0]])
            for i in rows:
                self._models[i] = model
        for batch, chunk in zip(self._batches, self._chunks, strict=True):
            batch.set_models(self._models[chunk])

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

    def _update_pendulums(self, groups: list[list[int]]) -> None:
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


BACKENDS: dict[str, type[Backend]] = {"mujoco": MujocoBackend, "numba": NumbaBackend}
