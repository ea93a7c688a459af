"""`WeakDoublePendulum-v0`: the task on one MuJoCo simulation."""

import math
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.rendering import RENDER_MODES, SIZE, Frame, Renderer
from nnm_gym.envs.settings import Changeable, Settings, require_changeable
from nnm_gym.envs.spec import Changes
from nnm_gym.envs.task import Task
from nnm_gym.physics.model import (
    INITIAL_WARNING_COUNT,
    physics_model,
    read_model,
    refresh,
    write_pendulum,
)
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.physics.rig import RigLike
from nnm_gym.support.checks import Array, InputError, numbers


class WeakDoublePendulumEnv(Changeable, gym.Env[Array, ArrayLike]):
    """Swing up a double pendulum whose motors are too weak to lift it, and balance it upright.

    The arguments `torque_limit`, `time_limit`, `start`, `reset_noise_scale`, `reward` and
    `pendulum` are also attributes, which may be set at any time. `frame_skip` and `rig` are
    read-only attributes.

    Args:
        torque_limit: The limit in N·m, as one number or as (shoulder, elbow). A zero makes that
            joint passive.
        frame_skip: The number of 1 ms physics steps per action.
        time_limit: The length of an episode, in s. The default is 20 s at 0.5 N·m, and more for
            weaker motors.
        start: The initial state: "hanging", "anywhere" (uniform angles, at rest) or "upright".
        reset_noise_scale: The half-width of the uniform noise on a hanging or upright initial
            state, in rad and rad/s.
        reward: "dense", which lies in `[0, 1]`, or "sparse", which is 1 while upright.
        pendulum: A `Pendulum`, a dict of its fields, or the path of a parameter file. The default
            is the paper's pendulum.
        render_mode: None, "rgb_array" or "human".
        width: The width of a frame, in pixels.
        height: The height of a frame, in pixels.
        overlay: Whether a frame also shows the goal, the torques, the time and the energy.
        rig: The sensors and motor drives: a `Rig`, a dict or a file of its fields, or "encoder".
            The default is exact. The reward and `info` always use the true state.

    Attributes:
        model: The MuJoCo model. The env adopts edits to it, or raises if it cannot support them.
        data: The MuJoCo data. After a step, `data.ctrl` is the mean torque that acted in that step.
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
        width: int = SIZE,
        height: int = SIZE,
        overlay: bool = True,
        rig: RigLike = None,
    ) -> None:
        self._task = task.make_task(
            torque_limit, frame_skip, time_limit, start, reset_noise_scale, reward, pendulum, rig
        )
        self.observation_space = task.observation_space()
        self.action_space = task.action_space()
        self._renderer = Renderer(render_mode, self._task.dt, width, height, overlay)
        self.metadata = {**self.metadata, "render_fps": 1 / self._task.dt}

        self.model = physics_model(self._task.pendulum)
        self.data = mujoco.MjData(self.model)
        self._controls = self._task.torque_limit  # the limits before the model's gears
        self._settings = Settings(self._task, time_limit is None)
        self._changes = Changes(self._task.max_steps)
        self._changes.watch(self)
        self._adopt(self._settings)
        self._tally = task.BEFORE_START
        self._action = (0.0, 0.0)
        self._rig: Any = None
        if not self._task.rig.is_exact:
            from nnm_gym.envs.rig_state import RigState  # imported late, as it loads Numba

            self._rig = RigState(self._task.rig, 1, self._task.frame_skip)

    @property
    def task(self) -> Task:
        """The env's current, validated settings."""
        self._sync_with_model()
        return self._task

    @task.setter
    def task(self, new: Task) -> None:
        for name in ("frame_skip", "rig"):
            if getattr(new, name) != getattr(self._task, name):
                require_changeable(name)
        self._change(task.arguments_of(new))

    @property
    def dt(self) -> float:
        """The time from one action to the next, in s."""
        return self.task.dt

    @property
    def state(self) -> Array:
        """The true state `[q1, q2, q̇1, q̇2]`, in rad and rad/s, with unwrapped angles.

        Assigning to it moves the pendulum without restarting the episode.
        """
        return np.concatenate([self.data.qpos, self.data.qvel])

    @state.setter
    def state(self, state: ArrayLike) -> None:
        checked = task.as_state(state, (4,))
        self.data.qpos, self.data.qvel = checked[:2], checked[2:]
        mujoco.mj_forward(self.model, self.data)

    def set_state(self, qpos: ArrayLike, qvel: ArrayLike) -> None:
        """Set the angles and the speeds, as in Gymnasium's MuJoCo envs.

        Args:
            qpos: The angles `[q1, q2]`, in rad.
            qvel: The speeds `[q̇1, q̇2]`, in rad/s.
        """
        self.state = task.state_from_parts(qpos, qvel)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute, or raise if it is a setting that cannot change on a running env."""
        require_changeable(name)
        if settable := force or hasattr(self, name):
            setattr(self, name, value)
        return settable

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given. Other options are ignored."""
        state = task.requested_state(options, (4,))
        self._sync_with_model()
        super().reset(seed=seed)
        if state is None:
            state = self._task.starts(self.np_random.uniform(-1, 1, 4))
        mujoco.mj_resetData(self.model, self.data)
        self.data.warning.number[:] = INITIAL_WARNING_COUNT
        self.state = state
        self._tally, self._action = task.BEFORE_START, (0.0, 0.0)
        observation, _, info = self._observe(*state.tolist())
        if self._rig is not None:
            if seed is not None:
                self._rig.seed(0, seed)
            observation = self._rig.restart([0], state[None])[0]
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the torques `clip(action, −1, 1) · torque_limit` for `frame_skip` milliseconds."""
        if self._tally == task.BEFORE_START:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._sync_with_model()
        a1, a2 = _clipped(action)
        data, (limit1, limit2) = self.data, self._controls
        qpos, qvel, time = data.qpos, data.qvel, data.time
        before = qpos.tolist() + qvel.tolist()
        if not math.isfinite(sum(before)):
            raise InputError(f"the state must be finite, got {before}")

        data.ctrl[:] = a1 * limit1, a2 * limit2
        if self._rig is None:
            self._simulate(self._task.frame_skip)
        else:
            torques = self._simulate_behind_the_rig()
        (q1, q2), (v1, v2) = qpos.tolist(), qvel.tolist()
        if not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= task.MAX_VALUE:
            qpos[:], qvel[:], data.time = before[:2], before[2:], time
            mujoco.mj_forward(self.model, data)
            raise task.blow_up("the simulation", before)

        mujoco.mj_forward(self.model, data)  # mj_step leaves the derived positions out of date
        self._action = a1, a2
        observation, reward, info = self._observe(q1, q2, v1, v2)
        if self._rig is not None:
            (observation,), (mean,) = self._rig.finish(torques, self.state[None], self._steps())
            data.ctrl[:] = mean
        return observation, reward, False, self._tally[0] >= self._changes.steps, info

    def render(self) -> Frame | None:
        """Return a frame in "rgb_array" mode, or show it in a window in "human" mode."""
        clock = self.dt * max(self._tally[0], 0)
        return self._renderer.render(self.task.pendulum, self.state, self._action, clock)

    def close(self) -> None:
        """Free the OpenGL context or the window, if one was opened."""
        self._renderer.close()

    def _simulate(self, steps: int) -> None:
        mujoco.mj_step(self.model, self.data, steps)

    def _simulate_behind_the_rig(self) -> Array:
        """Simulate the command in `data.ctrl` through the rig. Return it with its noise, (1, 2)."""
        torques = self._rig.drive(self.data.ctrl[None], np.array([self._controls]), self._steps())
        for acting, steps in self._rig.spans(torques):
            self.data.ctrl[:] = acting[0]
            self._simulate(steps)
        return torques

    def _steps(self) -> Any:
        return np.array([self._tally[0]], np.int64)

    def _get_setting(self, name: str) -> Any:
        return getattr(self.task, name)

    def _set_setting(self, name: str, value: Any) -> None:
        self._change({name: value})

    def _change(self, changes: dict[str, Any]) -> None:
        """Apply new settings, and write them to the model. Invalid settings change nothing."""
        self._sync_with_model()
        settings = self._settings.changed(**changes)
        if "pendulum" in changes:
            write_pendulum(self.model, settings.task.pendulum)
        if "torque_limit" in changes:
            self.model.actuator_gear[:, 0], self._controls = 1, settings.task.torque_limit
        self._adopt(settings)

    def _sync_with_model(self) -> None:
        """Update the settings if the user has edited the MuJoCo model."""
        if self._snapshot() != self._known_model:
            pendulum, gears = read_model(self.model, self._task.pendulum)
            limit = np.multiply(self._controls, gears)
            settings = self._settings.changed(pendulum=pendulum, torque_limit=limit)
            refresh(self.model)
            self._adopt(self._retimed(settings))

    def _retimed(self, settings: Settings) -> Settings:
        """Adapt the task, the step counts and the frame rate to the model's time step."""
        if (timestep := self.model.opt.timestep) == self._task.timestep:
            return settings
        settings = settings._replace(task=task.with_timestep(settings.task, timestep))
        if self._tally != task.BEFORE_START:
            shorter = self._task.milliseconds / settings.task.milliseconds
            self._tally = task.rescale_tally(self._tally, shorter)
        if self._rig is not None:
            self._rig.retime(self._task.frame_skip, timestep)
        self.metadata["render_fps"] = 1 / settings.task.dt
        self._renderer.dt = settings.task.dt
        return settings

    def _adopt(self, settings: Settings) -> None:
        for name, value in task.arguments_of(settings.task).items():
            if value != getattr(self._task, name) or name in self._changes.arguments:
                self._changes.arguments[name] = value
        if settings.task.dt != self._task.dt or "frame_skip" in self._changes.arguments:
            # A new env from the spec has steps of 1 ms, and should act as often as this one.
            self._changes.arguments["frame_skip"] = settings.task.milliseconds
        if (
            settings.has_default_time_limit != self._settings.has_default_time_limit
            or "time_limit" in self._changes.arguments
        ):
            self._changes.arguments["time_limit"] = (
                None if settings.has_default_time_limit else settings.task.time_limit
            )
        self._settings, self._task = settings, settings.task
        self._coefficients, self._changes.steps = (
            self._task.pendulum.coefficients,
            self._task.max_steps,
        )
        self._known_model = self._snapshot()
        mujoco.mj_forward(self.model, self.data)

    def _snapshot(self) -> bytes:
        buffer = np.empty(mujoco.mj_sizeModel(self.model), np.uint8)
        mujoco.mj_saveModel(self.model, None, buffer)
        return buffer.tobytes()

    def _observe(
        self, q1: float, q2: float, v1: float, v2: float
    ) -> tuple[Array, float, dict[str, Any]]:
        trig = math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)
        dense = self._task.reward == "dense"
        energy, reward, self._tally = task.judge(
            self._coefficients, dense, self._tally, trig, v1, v2
        )
        if self.render_mode == "human":
            self.render()
        return np.array((*trig, v1, v2)), reward, self._task.info(energy, self._tally)


def _clipped(action: Any) -> tuple[float, float]:
    """Return an action as two floats in [−1, 1]. A float array skips the slower general check."""
    usual = type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f"
    a1, a2 = action.tolist() if usual else (math.nan, math.nan)
    if not math.isfinite(a1 + a2):
        a1, a2 = numbers("action", action, (2,)).tolist()
    return min(max(a1, -1.0), 1.0), min(max(a2, -1.0), 1.0)
