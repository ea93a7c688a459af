"""The single env on the numba back end's integrator, for what can only run an episode at a time."""

import numpy as np

from nnm_gym.envs.backends import NumbaBackend
from nnm_gym.envs.single import WeakDoublePendulumEnv
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.pendulum import TIMESTEP


class ClosedFormEnv(WeakDoublePendulumEnv):
    """MuJoCo still holds the state. The pendulum must not change."""

    _backend: NumbaBackend | None = None

    def _simulate(self, steps: int) -> None:
        task, data = self._task, self.data
        self._backend = self._backend or NumbaBackend([task.pendulum], task.frame_skip, 1)
        state, end = self.state[None], np.empty((1, 4))
        trigs, spans = np.array([trig_of(*data.qpos)]), [(data.ctrl[None], steps)]
        self._backend.advance(state, trigs, spans, end, lambda run: None)
        data.qpos, data.qvel, data.time = end[0, :2], end[0, 2:], data.time + steps * TIMESTEP
