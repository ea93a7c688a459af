"""The two simulators of the vector env. Neither keeps any state between steps."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from nnm_gym.checks import Array, InputError
from nnm_gym.envs.task import Task
from nnm_gym.physics import lanes

# Waking a thread costs about as much as this many physics steps, so no thread gets fewer.
_LEAST_STEPS_PER_THREAD = 8000


class Backend:
    """Advances a batch of states by one action."""

    def __init__(self, task: Task, num_envs: int, num_threads: int) -> None:
        self._task, self._num_envs, self._num_threads = task, num_envs, num_threads

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._task, self._num_envs, self._num_threads)

    def advance(
        self,
        states: Array,
        observations: Array,
        torques: Array,
        ends: Array,
        then: Callable[[slice], None],
    ) -> None:
        """Fill `ends`, and call `then` on each run of sub-envs once it is there."""
        raise NotImplementedError

    def close(self) -> None:
        """Stop any threads."""


class MujocoBackend(Backend):
    """MuJoCo's own batch, bit for bit the single env."""

    def __init__(self, task: Task, num_envs: int, num_threads: int) -> None:
        from mujoco.batch import Batch

        from nnm_gym.physics.model import WARNED_ALREADY, physics_model

        super().__init__(task, num_envs, num_threads)
        self._batch = Batch(physics_model(task.pendulum), num_envs, min(num_threads, num_envs))
        self._batch.warning[:] = WARNED_ALREADY
        self._views = [self._batch.bind(name) for name in ("qpos", "qvel", "ctrl")]

    def advance(
        self,
        states: Array,
        observations: Array,
        torques: Array,
        ends: Array,
        then: Callable[[slice], None],
    ) -> None:
        qpos, qvel, ctrl = self._views
        qpos[:], qvel[:], ctrl[:] = states[:, :2], states[:, 2:], torques
        self._batch.step(nstep=self._task.frame_skip)
        ends[:, :2], ends[:, 2:] = qpos, qvel
        then(slice(None))


class NumbaBackend(Backend):
    """The same RK4 on the closed-form dynamics, in vector instructions."""

    def __init__(self, task: Task, num_envs: int, num_threads: int) -> None:
        if any(task.pendulum.friction):
            raise InputError(
                f'backend="numba" has no dry friction, got friction={task.pendulum.friction}; '
                'use backend="mujoco"'
            )
        super().__init__(task, num_envs, num_threads)
        self._coefficients = task.pendulum.coefficients
        worthwhile = num_envs * task.frame_skip // _LEAST_STEPS_PER_THREAD
        blocks = -(-num_envs // lanes.LANES)
        threads = max(min(num_threads, worthwhile, blocks), 1)
        edges = np.linspace(0, blocks, threads + 1).astype(int) * lanes.LANES
        self._runs = [slice(*edge) for edge in pairwise(edges.tolist())]
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process: threads do not survive a fork

    def advance(
        self,
        states: Array,
        observations: Array,
        torques: Array,
        ends: Array,
        then: Callable[[slice], None],
    ) -> None:
        def work(run: slice) -> None:
            c, steps = self._coefficients, self._task.frame_skip
            lanes.advance(c, states[run], observations[run], torques[run], steps, ends[run])
            then(run)

        own, *others = self._runs
        if others and os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(len(others), "nnm-gym")}
        futures = [self._pools[os.getpid()].submit(work, run) for run in others]
        work(own)
        for future in futures:
            future.result()

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()


BACKENDS: dict[str, type[Backend]] = {"mujoco": MujocoBackend, "numba": NumbaBackend}
