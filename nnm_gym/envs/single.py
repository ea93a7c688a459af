"""`WeakDoublePendulum-v0`: the task on one pendulum."""

import math
from functools import cached_property
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.rendering import RENDER_MODES, SIZE, Frame, Renderer
from nnm_gym.envs.settings import Changeable, Settings, require_changeable
from nnm_gym.envs.task import BEFORE_START, Tally, Task, Torques, Verdict, checked_action, either
from nnm_gym.physics.model import QUIET, physics_model, read_model, watched_fields, write_pendulum
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.physics.rig import RigLike
from nnm_gym.support.checks import Array, InputError, numbers, one_of


class MujocoSimulation:
    """One pendulum on MuJoCo, whose model a user may edit between steps."""

    def __init__(self, model: mujoco.MjModel, task: Task) -> None:
        self.model, self.data = model, mujoco.MjData(model)
        self.adopt(task)

    @property
    def state(self) -> Array:
        return np.concatenate([self.data.qpos, self.data.qvel])

    def move_to(self, state: Array) -> None:
        self.data.qpos, self.data.qvel = state.reshape(2, -1)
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

    def advance(self, torques: Torques, steps: int, tally: Tally) -> Verdict:
        """Hold the torques for some physics steps. If this raises, nothing has moved."""
        data = self.data
        qpos, qvel, time = data.qpos, data.qvel, data.time
        before = qpos.tolist() + qvel.tolist()
        if not math.isfinite(sum(before)):
            raise InputError(f"the state must be finite, got {before}")
        data.ctrl[:] = torques
        mujoco.mj_step(self.model, data, steps)
        after = qpos.tolist() + qvel.tolist()
        if steps and not sum(map(abs, after)) <= task.MAX_VALUE:
            data.time = time
            self.move_to(np.array(before))
            raise task.blow_up("the simulation", before)
        return self._judge(after, tally)

    def _judge(self, state: list[float], tally: Tally) -> Verdict:
        q1, q2, v1, v2 = state
        trig = math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)
        verdict = task.judge(self._coefficients, self._is_dense, tally, trig, v1, v2)
        return np.array((*trig, v1, v2)), *verdict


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
        backend: "mujoco", or "numba" for the same integrator on the closed-form dynamics. That is
            many times as fast, and has no `model` or `data`.

    Attributes:
        torques: The mean torques that acted in the last step, in N·m, as (shoulder, elbow).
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
        backend: str = "mujoco",
    ) -> None:
        self._task = task.make_task(
            torque_limit, frame_skip, time_limit, start, reset_noise_scale, reward, pendulum, rig
        )
        self._settings = Settings(self._task, time_limit is None)
        links = self._task.links
        self.observation_space = task.observation_space(links)
        self.action_space = task.action_space(links)
        one_of("render_mode", render_mode, [None, *RENDER_MODES])
        self.render_mode = render_mode
        self._renderer = Renderer(self._task.dt, width, height, overlay)
        self.metadata = {**self.metadata, "render_fps": 1 / self._task.dt}

        one_of("backend", backend, task.BACKENDS)
        self._backend = backend
        # Until a user asks for MuJoCo's model or data, a step need not look after either.
        self._is_shared = False
        self._controls = self._task.torque_limit  # the limits before the model's gears
        self._physics_steps, self._max_steps = self._task.frame_skip, self._task.max_steps
        self._tally = BEFORE_START
        self._action = self.torques = (0.0,) * links
        self._rig: Any = None
        if not self._task.rig.is_exact:
            from nnm_gym.envs.rig_state import RigState  # imported late, as it loads Numba

            self._rig = RigState(self._task.rig, 1, self._task.frame_skip)

    @property
    def task(self) -> Task:
        """The env's current settings."""
        self._follow_the_model()
        return self._task

    @property
    def model(self) -> Any:
        """The MuJoCo model. The env follows edits of the pendulum, the gears and the time step."""
        return self._shared().model

    @property
    def data(self) -> Any:
        """The MuJoCo data. After a step, `data.ctrl` is the mean torque that acted in that step."""
        return self._shared().data

    @property
    def dt(self) -> float:
        """The time from one action to the next, in s."""
        return self.task.dt

    @property
    def elapsed_steps(self) -> int:
        """The number of steps taken in this episode."""
        return max(round(self._tally[0]), 0)

    @property
    def state(self) -> Array:
        """The true state `[q1, q2, q̇1, q̇2]`, in rad and rad/s, with unwrapped angles.

        Assigning to it moves the pendulum without restarting the episode.
        """
        return self._simulation.state

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self._simulation.move_to(task.as_state(state, self.state.shape))

    def set_state(self, qpos: ArrayLike, qvel: ArrayLike) -> None:
        """Set the angles in rad and the speeds in rad/s, as in Gymnasium's MuJoCo envs."""
        shape = (self._task.links,)
        self.state = np.append(numbers("qpos", qpos, shape), numbers("qvel", qvel, shape))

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
        links = self._task.links
        state = task.requested_state(options, (2 * links,))
        self._follow_the_model()
        super().reset(seed=seed)
        if state is None:
            state = self._task.starts(self.np_random.uniform(-1, 1, 2 * links))
        self._simulation.restart(state)
        self._action = self.torques = none = (0.0,) * links
        observation, energy, _, self._tally = self._simulation.advance(none, 0, BEFORE_START)
        if self._rig is not None:
            if seed is not None:
                self._rig.seed(0, seed)
            observation = self._rig.restart([0], state[None])[0]
        if self.render_mode == "human":
            self.render()
        return observation, self._task.info(energy, self._tally, either)

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the torques `clip(action, −1, 1) · torque_limit` for `frame_skip` milliseconds."""
        if self._tally == BEFORE_START:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._is_shared:
            self._follow_the_model()
        clipped, torques = self._scaled(action)
        if self._rig is None:
            verdict = self._simulation.advance(torques, self._physics_steps, self._tally)
        else:
            verdict, torques = self._advance_behind_the_rig(torques)
        observation, energy, reward, self._tally = verdict
        self._action, self.torques = clipped, torques
        if self._is_shared:
            self._update_data()
        if self.render_mode == "human":
            self.render()
        truncated = self._tally[0] >= self._max_steps
        return observation, reward, False, truncated, self._task.info(energy, self._tally, either)

    def render(self) -> Frame | None:
        """Return a frame in "rgb_array" mode, or show it in a window in "human" mode."""
        shown = self.task.pendulum, self.state, self._action, self.elapsed_steps
        return self._renderer.render(self.render_mode, *shown)

    def close(self) -> None:
        """Free the OpenGL context or the window, if one was opened."""
        self._renderer.close()

    @cached_property
    def _simulation(self) -> Any:
        """It is made on first use, since many envs are only asked for their settings."""
        if self._backend == "mujoco":
            return MujocoSimulation(physics_model(self._task.pendulum), self._task)
        from nnm_gym.envs.numba_simulation import NumbaSimulation  # late, as it loads Numba

        return NumbaSimulation(self._task)

    def _scaled(self, action: Any) -> tuple[Torques, Torques]:
        """Validate an action, and return it clipped, and as torques."""
        a1, a2 = checked_action(action)
        if not (-1 <= a1 <= 1 and -1 <= a2 <= 1):
            a1, a2 = min(max(a1, -1.0), 1.0), min(max(a2, -1.0), 1.0)
        limit1, limit2 = self._controls
        return (a1, a2), (a1 * limit1, a2 * limit2)

    def _advance_behind_the_rig(self, commands: Torques) -> tuple[Verdict, Torques]:
        """Return the verdict with the measured observation, and the mean torques that acted."""
        before, steps = self.state, np.array([self._tally[0]], np.int64)
        torques = self._rig.drive(np.array([commands]), np.array([self._controls]), steps)
        try:
            for acting, length in self._rig.spans(torques):
                verdict = self._simulation.advance(acting[0].tolist(), length, self._tally)
        except FloatingPointError:
            self.state = before
            raise
        (observation,), (mean,) = self._rig.finish(torques, self.state[None], steps + 1)
        return (observation, *verdict[1:]), tuple(mean.tolist())

    def _get(self, name: str) -> Any:
        return getattr(self.task, name)

    def _set(self, name: str, value: Any) -> None:
        require_changeable(name)
        self._follow_the_model()
        settings = self._settings.changed(**{name: value})
        if name == "torque_limit":
            self._controls = settings.task.torque_limit
        if isinstance(self._simulation, MujocoSimulation):
            self._simulation.write(name, settings.task)
        self._adopt(settings)

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._task = settings, settings.task
        self._max_steps = self._task.max_steps
        self._simulation.adopt(self._task)

    def _shared(self) -> MujocoSimulation:
        if not isinstance(self._simulation, MujocoSimulation):
            raise AttributeError('only backend="mujoco" has model and data; use pendulum or state')
        if not self._is_shared:
            self._is_shared = True
            self._update_data()
        return self._simulation

    def _update_data(self) -> None:
        """Show the last step in MuJoCo's data, and count the gears in `torques`."""
        simulation = self._simulation
        simulation.data.ctrl[:] = self.torques
        simulation.forward()
        self.torques = tuple(simulation.data.qfrc_actuator.tolist())

    def _follow_the_model(self) -> None:
        """Take the settings from MuJoCo's model, if a user has edited it."""
        if self._is_shared and self._simulation.is_edited():
            pendulum, gears = read_model(self._simulation.model, self._task.pendulum)
            changes = {"pendulum": pendulum, "torque_limit": gears * self._controls}
            self._adopt(self._settings.changed(**changes, frame_skip=self._follow_the_time_step()))

    def _follow_the_time_step(self) -> int:
        """Return the milliseconds of an action, and convert the episode's counts to such steps."""
        new = round(self._physics_steps * self._simulation.model.opt.timestep / TIMESTEP, 9)
        if new != self._task.frame_skip:
            if not (new >= 1 and new.is_integer()) or self._rig is not None:
                raise InputError(
                    "model.opt.timestep can change only without a rig, and only so that an action "
                    "lasts whole milliseconds; undo the edit"
                )
            if self._tally != BEFORE_START:
                self._tally = task.rescale_tally(self._tally, self._task.frame_skip / new)
            self._renderer.dt, self.metadata["render_fps"] = new * TIMESTEP, 1 / (new * TIMESTEP)
        return int(new)
