"""The single env with the numba back end's integrator, for agents that cannot run in a batch."""

import numpy as np

from nnm_gym.envs.backends import NumbaBackend
from nnm_gym.envs.single import WeakDoublePendulumEnv
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.pendulum import TIMESTEP


class ClosedFormEnv(WeakDoublePendulumEnv):
    """Integrates the closed-form dynamics, but keeps the state in MuJoCo's `data`.

    The pendulum must not change.
    """

    _backend: NumbaBackend | None = None

    def _simulate(self, steps: int) -> None:
        task, data = self._task, self.data
        self._backend = self._backend or NumbaBackend([task.pendulum], task.frame_skip, 1)
        state, end = self.state[None], np.empty((1, 4))
        trigs, spans = np.array([trig_of(*data.qpos)]), [(data.ctrl[None], steps)]
        self._backend.advance(state, trigs, spans, end, lambda chunk: None)
        data.qpos, data.qvel, data.time = end[0, :2], end[0, 2:], data.time + steps * TIMESTEP
