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
from nnm_gym.physics.model import WARNED_ALREADY, physics_model, read_model, refresh, write_pendulum
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.physics.rig import RigLike
from nnm_gym.support.checks import Array, InputError, numbers


class WeakDoublePendulumEnv(Changeable, gym.Env[Array, ArrayLike]):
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
        width, height: of a frame, in pixels.
        overlay: whether a frame also shows the goal, the torques, the time and the energy.
        rig: the sensors and the drives: a `Rig`, a dict or a file of its fields, or "encoder".
            They are exact by default. The reward and `info` are always of the true state.

    The first seven are attributes too, and all of those but `frame_skip` may be set at any time.
    `rig` can be read.

    Attributes:
        model, data: the MuJoCo simulation. The env follows edits of the model, or refuses them.
            After a step, `data.ctrl` is the mean torque that acted in it.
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
            from nnm_gym.envs.rig_state import RigState  # it brings in Numba

            self._rig = RigState(self._task.rig, 1, self._task.frame_skip)

    @property
    def task(self) -> Task:
        """The settings, checked, as they are now."""
        self._follow_model()
        return self._task

    @task.setter
    def task(self, new: Task) -> None:
        for name in ("frame_skip", "rig"):
            if getattr(new, name) != getattr(self._task, name):
                require_changeable(name)
        self._change(task.arguments_of(new))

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
        mujoco.mj_forward(self.model, self.data)

    def set_state(self, qpos: ArrayLike, qvel: ArrayLike) -> None:
        """Set the angles and the speeds, as in Gymnasium's MuJoCo envs."""
        self.state = task.state_from_parts(qpos, qvel)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        require_changeable(name)
        if settable := force or hasattr(self, name):
            setattr(self, name, value)
        return settable

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given. Other options are ignored."""
        state = task.requested_state(options, (4,))
        self._follow_model()
        super().reset(seed=seed)
        if state is None:
            state = self._task.starts(self.np_random.uniform(-1, 1, 4))
        mujoco.mj_resetData(self.model, self.data)
        self.data.warning.number[:] = WARNED_ALREADY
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
        self._follow_model()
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

        mujoco.mj_forward(self.model, data)  # a step leaves the positions of the moment before
        self._action = a1, a2
        observation, reward, info = self._observe(q1, q2, v1, v2)
        if self._rig is not None:
            (observation,), (mean,) = self._rig.finish(torques, self.state[None], self._steps())
            data.ctrl[:] = mean
        return observation, reward, False, self._tally[0] >= self._changes.steps, info

    def render(self) -> Frame | None:
        """A picture for "rgb_array"; for "human" it goes to a window."""
        clock = self.dt * max(self._tally[0], 0)
        return self._renderer.render(self.task.pendulum, self.state, self._action, clock)

    def close(self) -> None:
        """Free the OpenGL context or the window, if one was opened."""
        self._renderer.close()

    def _simulate(self, steps: int) -> None:
        mujoco.mj_step(self.model, self.data, steps)

    def _simulate_behind_the_rig(self) -> Array:
        """The command is in `data.ctrl`. Gives the torques (1, 2) that it became."""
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
        """Take up new settings, and write them to the model. Bad ones change nothing."""
        self._follow_model()
        settings = self._settings.changed(**changes)
        if "pendulum" in changes:
            write_pendulum(self.model, settings.task.pendulum)
        if "torque_limit" in changes:
            self.model.actuator_gear[:, 0], self._controls = 1, settings.task.torque_limit
        self._adopt(settings)

    def _follow_model(self) -> None:
        """Take up whatever was edited in the model."""
        if self._snapshot() != self._known_model:
            pendulum, gears = read_model(self.model, self._task.pendulum)
            limit = np.multiply(self._controls, gears)
            settings = self._settings.changed(pendulum=pendulum, torque_limit=limit)
            refresh(self.model)
            self._adopt(self._retimed(settings))

    def _retimed(self, settings: Settings) -> Settings:
        """The task, the clock and the frame rate follow the model's time step."""
        if (timestep := self.model.opt.timestep) == self._task.timestep:
            return settings
        settings = settings._replace(task=task.with_timestep(settings.task, timestep))
        if self._tally != task.BEFORE_START:
            shorter = self._task.milliseconds / settings.task.milliseconds
            self._tally = task.recounted(self._tally, shorter)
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
        if settings.derived != self._settings.derived or "time_limit" in self._changes.arguments:
            self._changes.arguments["time_limit"] = (
                None if settings.derived else settings.task.time_limit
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
    """An action as two floats in [−1, 1]. The usual one skips the slower general check."""
    usual = type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f"
    a1, a2 = action.tolist() if usual else (math.nan, math.nan)
    if not math.isfinite(a1 + a2):
        a1, a2 = numbers("action", action, (2,)).tolist()
    return min(max(a1, -1.0), 1.0), min(max(a2, -1.0), 1.0)
