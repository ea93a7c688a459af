"""One pendulum on MuJoCo, whose model a user may edit between steps."""

import math

import mujoco
import numpy as np

from nnm_gym.envs.task import MAX_VALUE, Tally, Task, Verdict, blow_up, judge
from nnm_gym.physics.model import QUIET, physics_model, watched_fields, write_pendulum
from nnm_gym.support.checks import Array, InputError


class MujocoSimulation:
    """The single env's state on MuJoCo, and the means to advance it."""

    def __init__(self, task: Task) -> None:
        self.model = physics_model(task.pendulum)
        self.data = mujoco.MjData(self.model)
        self.adopt(task)

    @property
    def state(self) -> Array:
        return np.concatenate([self.data.qpos, self.data.qvel])

    def move_to(self, state: Array) -> None:
        self.data.qpos, self.data.qvel = state[:2], state[2:]
        self.forward()

    def restart(self, state: Array) -> None:
        mujoco.mj_resetData(self.model, self.data)
        self.data.warning.number[:] = QUIET
        self.move_to(state)

    def forward(self) -> None:
        """Bring the derived fields of `data` up to date, which a step leaves one stage behind."""
        mujoco.mj_forward(self.model, self.data)

    def adopt(self, task: Task) -> None:
        """Go on with this task, whose pendulum the model already has."""
        self._coefficients, self._is_dense = task.pendulum.coefficients, task.reward == "dense"
        self._adopted_fields = watched_fields(self.model)
        self.forward()

    def write(self, setting: str, task: Task) -> None:
        """Write a setting that the user has changed into the model."""
        if setting == "pendulum":
            write_pendulum(self.model, task.pendulum)
        if setting == "torque_limit":
            self.model.actuator_gear[:, 0] = 1

    def is_edited(self) -> bool:
        return watched_fields(self.model) != self._adopted_fields

    def advance(self, shoulder: float, elbow: float, steps: int, tally: Tally) -> Verdict:
        """Hold two torques for some physics steps. If this raises, nothing has moved."""
        data = self.data
        qpos, qvel, ctrl, time = data.qpos, data.qvel, data.ctrl, data.time
        before = qpos.tolist() + qvel.tolist()
        if not math.isfinite(sum(before)):
            raise InputError(f"the state must be finite, got {before}")
        ctrl[0], ctrl[1] = shoulder, elbow
        mujoco.mj_step(self.model, data, steps)
        (q1, q2), (v1, v2) = qpos.tolist(), qvel.tolist()
        if steps and not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= MAX_VALUE:
            data.time = time
            self.move_to(np.array(before))
            raise blow_up("the simulation", before)

        trig = math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)
        energy, reward, tally = judge(self._coefficients, self._is_dense, tally, trig, v1, v2)
        return np.array((*trig, v1, v2)), energy, reward, tally
