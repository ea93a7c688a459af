"""`WeakDoublePendulum-v0`: the task on one MuJoCo simulation."""

import math
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.checks import Array, InputError, numbers
from nnm_gym.envs import task
from nnm_gym.envs.rendering import RENDER_MODES, Frame, Renderer
from nnm_gym.physics.model import WARNED_ALREADY, physics_model
from nnm_gym.physics.parameters import PendulumLike


class WeakDoublePendulumEnv(gym.Env[Array, ArrayLike]):
    """Swing up a double pendulum whose motors cannot lift it, and keep it there.

    Args:
        torque_limit: N·m, a number or (shoulder, elbow). One zero leaves that joint passive.
        frame_skip: physics steps of 1 ms for each action.
        time_limit: s. None gives 20 s at 0.5 N·m and more for weaker motors.
        start: "hanging", "anywhere" (uniform angles, at rest) or "upright".
        reset_noise_scale: half-width of the uniform noise on the start's angles and speeds.
        reward: "dense", in [0, 1], or "sparse", 1 while upright.
        pendulum: a `Pendulum` or a parameter file's path; the paper's by default.
        render_mode: None, "rgb_array" or "human".

    Attributes:
        task: those settings, checked.
        model, data: the MuJoCo simulation.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        torque_limit: ArrayLike = 0.5,
        frame_skip: int = 20,
        time_limit: float | None = None,
        start: str = "hanging",
        reset_noise_scale: float = 0.01,
        reward: str = "dense",
        pendulum: PendulumLike = None,
        render_mode: str | None = None,
    ) -> None:
        self.task = task.make_task(
            torque_limit, frame_skip, time_limit, start, reset_noise_scale, reward, pendulum
        )
        self.observation_space = task.observation_space()
        self.action_space = task.action_space()
        self.render_mode = render_mode
        self._renderer = Renderer(self.task.pendulum, render_mode, self.task.dt)
        self.metadata = {**self.metadata, "render_fps": 1 / self.task.dt}

        self.model = physics_model(self.task.pendulum)
        self.data = mujoco.MjData(self.model)
        self._coefficients = self.task.pendulum.coefficients
        self._max_steps = self.task.max_steps
        self._tally = task.BEFORE_START
        self._action = (0.0, 0.0)

    @property
    def dt(self) -> float:
        """The time from one action to the next, s."""
        return self.task.dt

    @property
    def state(self) -> Array:
        """[q1, q2, q̇1, q̇2], unwrapped. Assign to it to knock the pendulum; the clock runs on."""
        return np.concatenate([self.data.qpos, self.data.qvel])

    @state.setter
    def state(self, state: ArrayLike) -> None:
        checked = task.as_state(state, (4,))
        self.data.qpos, self.data.qvel = checked[:2], checked[2:]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given. Other options are ignored."""
        state = task.requested_state(options, (4,))
        super().reset(seed=seed)
        if state is None:
            state = self.task.starts(self.np_random.uniform(-1, 1, 4))
        mujoco.mj_resetData(self.model, self.data)
        self.data.warning.number[:] = WARNED_ALREADY
        self.state = state
        self._tally, self._action = task.BEFORE_START, (0.0, 0.0)
        observation, _, info = self._observe(*state.tolist())
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the torques `clip(action, −1, 1) · torque_limit` for `frame_skip` milliseconds."""
        if self._tally == task.BEFORE_START:
            raise gym.error.ResetNeeded("call reset() before step()")
        a1, a2 = _clipped(action)
        data, (limit1, limit2) = self.data, self.task.torque_limit
        qpos, qvel, time = data.qpos, data.qvel, data.time
        before = qpos.tolist() + qvel.tolist()
        if not math.isfinite(sum(before)):
            raise InputError(f"the state must be finite, got {before}")

        data.ctrl[:] = a1 * limit1, a2 * limit2
        mujoco.mj_step(self.model, data, self.task.frame_skip)
        (q1, q2), (v1, v2) = qpos.tolist(), qvel.tolist()
        if not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= task.MAX_VALUE:
            qpos[:], qvel[:], data.time = before[:2], before[2:], time
            raise task.blow_up("the simulation", before)

        self._action = a1, a2
        observation, reward, info = self._observe(q1, q2, v1, v2)
        return observation, reward, False, self._tally[0] >= self._max_steps, info

    def render(self) -> Frame | None:
        """A 480 × 480 picture for "rgb_array"; for "human" it goes to a window."""
        return self._renderer.render(self.state, self._action, max(self._tally[0], 0) * self.dt)

    def close(self) -> None:
        """Free the OpenGL context or the window, if one was opened."""
        self._renderer.close()

    def _observe(
        self, q1: float, q2: float, v1: float, v2: float
    ) -> tuple[Array, float, dict[str, Any]]:
        # MjData's own positions and energy are one step old, so all this comes from the angles.
        trig = math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)
        dense = self.task.reward == "dense"
        energy, reward, self._tally = task.judge(
            self._coefficients, dense, self._tally, trig, v1, v2
        )
        if self.render_mode == "human":
            self.render()
        return np.array((*trig, v1, v2)), reward, self.task.info(energy, self._tally)


def _clipped(action: Any) -> tuple[float, float]:
    """An action as two floats in [−1, 1]. The usual one skips the slower general check."""
    usual = type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f"
    a1, a2 = action.tolist() if usual else (math.nan, math.nan)
    if not math.isfinite(a1 + a2):
        a1, a2 = numbers("action", action, (2,)).tolist()
    return min(max(a1, -1.0), 1.0), min(max(a2, -1.0), 1.0)
