"""One pendulum on MuJoCo, whose model a user may edit between steps."""

import math
from collections.abc import Sequence

import mujoco
import numpy as np

from nnm_gym.envs.simulation import Span, Verdict
from nnm_gym.envs.task import MAX_VALUE, Tally, Task, blow_up, judge
from nnm_gym.physics.model import (
    INITIAL_WARNING_COUNT,
    physics_model,
    read_model,
    refresh,
    write_pendulum,
)
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError


class MujocoSimulation:
    """The `Simulation` on MuJoCo.

    Until a user asks for the model or the data, nobody can have edited them or be reading them. So
    only from then on does a step look for edits, and bring the derived positions up to date.
    """

    def __init__(self, task: Task) -> None:
        self.is_shared = False
        self._model = physics_model(task.pendulum)
        self._data = mujoco.MjData(self._model)
        self.adopt(task, ())

    @property
    def model(self) -> mujoco.MjModel:
        self._share()
        return self._model

    @model.setter
    def model(self, model: mujoco.MjModel) -> None:
        self._share()
        self._model = model

    @property
    def data(self) -> mujoco.MjData:
        self._share()
        return self._data

    @data.setter
    def data(self, data: mujoco.MjData) -> None:
        self._share()
        self._data = data

    @property
    def state(self) -> Array:
        return np.concatenate([self._data.qpos, self._data.qvel])

    def move_to(self, state: Array) -> None:
        self._data.qpos, self._data.qvel = state[:2], state[2:]
        mujoco.mj_forward(self._model, self._data)

    def restart(self) -> None:
        mujoco.mj_resetData(self._model, self._data)
        self._data.warning.number[:] = INITIAL_WARNING_COUNT

    def adopt(self, task: Task, changed: Sequence[str]) -> None:
        if "pendulum" in changed:
            write_pendulum(self._model, task.pendulum)
        if "torque_limit" in changed:
            self._model.actuator_gear[:, 0] = 1
        self._pendulum = task.pendulum
        self._coefficients = task.pendulum.coefficients
        self._is_dense = task.reward == "dense"
        self._known_model = self._snapshot()
        mujoco.mj_forward(self._model, self._data)

    def edits(self) -> tuple[Pendulum, list[float], float] | None:
        if self._snapshot() == self._known_model:
            return None
        pendulum, gears = read_model(self._model, self._pendulum)
        refresh(self._model)
        return pendulum, gears, self._model.opt.timestep

    def advance(self, spans: Sequence[Span], tally: Tally) -> Verdict:
        model, data = self._model, self._data
        qpos, qvel, ctrl, time = data.qpos, data.qvel, data.ctrl, data.time
        before = qpos.tolist() + qvel.tolist()
        if not math.isfinite(sum(before)):
            raise InputError(f"the state must be finite, got {before}")
        for shoulder, elbow, steps in spans:
            ctrl[0], ctrl[1] = shoulder, elbow
            mujoco.mj_step(model, data, steps)
        (q1, q2), (v1, v2) = qpos.tolist(), qvel.tolist()
        if spans and not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= MAX_VALUE:
            data.time = time
            self.move_to(np.array(before))
            raise blow_up("the simulation", before)
        if self.is_shared:
            mujoco.mj_forward(model, data)

        trig = math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)
        energy, reward, tally = judge(self._coefficients, self._is_dense, tally, trig, v1, v2)
        return np.array((*trig, v1, v2)), energy, reward, tally

    def show_torques(self, shoulder: float, elbow: float) -> None:
        self._data.ctrl[:] = shoulder, elbow

    def _share(self) -> None:
        if not self.is_shared:
            self.is_shared = True
            mujoco.mj_forward(self._model, self._data)

    def _snapshot(self) -> bytes:
        buffer = np.empty(mujoco.mj_sizeModel(self._model), np.uint8)
        mujoco.mj_saveModel(self._model, None, buffer)
        return buffer.tobytes()
