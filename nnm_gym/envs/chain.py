"""`WeakPendulumChain-v0`: the task on a chain of any number of links."""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.rendering import RENDER_MODES, SIZE, Frame, Renderer
from nnm_gym.envs.settings import Changeable, Settings, require_changeable
from nnm_gym.envs.task import BEFORE_START, Task
from nnm_gym.physics.chain import Chain
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.model import QUIET, chain_model, watched_fields
from nnm_gym.support.checks import Array, InputError, numbers, one_of, whole


class WeakPendulumChainEnv(Changeable, gym.Env[Array, ArrayLike]):
    """Swing up a chain of the paper's links, each with a weak motor, and balance it upright.

    The observation is the cosine and sine of each joint's angle, and then the speeds. The reward,
    `info` and the other arguments are those of `WeakDoublePendulumEnv`.

    Args:
        links: The number of links, from 2 to 10.
        torque_limit: The limit in N·m, as one number or as one for each joint.

    Attributes:
        model: The MuJoCo model, which must not be edited.
        data: The MuJoCo data.
        torques: The torques of the last step, in N·m.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        links: int = 3,
        torque_limit: ArrayLike = 0.5,
        frame_skip: int = 20,
        time_limit: float | None = None,
        start: str = "hanging",
        reset_noise_scale: float = 0.01,
        reward: str = "dense",
        render_mode: str | None = None,
        width: int = SIZE,
        height: int = SIZE,
        overlay: bool = True,
    ) -> None:
        self._chain = Chain(links=whole("links", links, 2))
        settings = torque_limit, frame_skip, time_limit, start, reset_noise_scale, reward
        self._adopt(Settings(task.make_task(*settings, links=links), time_limit is None))
        self.observation_space = task.observation_space(links)
        self.action_space = task.action_space(links)
        one_of("render_mode", render_mode, [None, *RENDER_MODES])
        self.render_mode = render_mode
        self._renderer = Renderer(self.dt, width, height, overlay)
        self.metadata = {**self.metadata, "render_fps": 1 / self.dt}
        self.model = chain_model(links)
        self.data, self._unedited = mujoco.MjData(self.model), watched_fields(self.model)
        self._tally = BEFORE_START
        self._action = self.torques = np.zeros(links)

    @property
    def task(self) -> Task:
        """The env's current settings."""
        return self._settings.task

    @property
    def links(self) -> int:
        """The number of links."""
        return self._chain.links

    @property
    def dt(self) -> float:
        """The time from one action to the next, in s."""
        return self.task.dt

    @property
    def elapsed_steps(self) -> int:
        """The number of steps taken in this episode."""
        return max(self._tally[0], 0)

    @property
    def state(self) -> Array:
        """The unwrapped angles in rad, and then the speeds. Assigning to it moves the chain."""
        return np.concatenate([self.data.qpos, self.data.qvel])

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self.data.qpos, self.data.qvel = task.as_state(state, (2 * self.links,)).reshape(2, -1)
        mujoco.mj_forward(self.model, self.data)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given."""
        state = task.requested_state(options, (2 * self.links,))
        super().reset(seed=seed)
        if state is None:
            state = self.task.starts(self.np_random.uniform(-1, 1, 2 * self.links))
        mujoco.mj_resetData(self.model, self.data)
        self.data.warning.number[:] = QUIET
        self.state, self._tally = state, BEFORE_START
        self._action = self.torques = np.zeros(self.links)
        observation, _, info = self._judge()
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the torques `clip(action, −1, 1) · torque_limit` for `frame_skip` milliseconds."""
        if self._tally == BEFORE_START:
            raise gym.error.ResetNeeded("call reset() before step()")
        if watched_fields(self.model) != self._unedited:
            raise InputError("a chain's env cannot follow an edit of its model; undo it")
        before, time = self.state, self.data.time
        self._action = numbers("action", action, (self.links,)).clip(-1, 1)
        self.data.ctrl = self.torques = self._action * self.task.torque_limit
        mujoco.mj_step(self.model, self.data, self.task.frame_skip)
        if not np.abs(self.state).sum() <= task.MAX_VALUE:
            self.state, self.data.time = before, time
            raise task.blow_up("the simulation", before)
        mujoco.mj_forward(self.model, self.data)
        observation, reward, info = self._judge()
        return observation, reward, False, self._tally[0] >= self._max_steps, info

    def render(self) -> Frame | None:
        """Return a frame in "rgb_array" mode, or show it in a window in "human" mode."""
        shown = self._chain, self.state, self._action, self.elapsed_steps
        return self._renderer.render(self.render_mode, *shown)

    def close(self) -> None:
        """Free the OpenGL context or the window, if one was opened."""
        self._renderer.close()

    def _judge(self) -> tuple[Array, float, dict[str, Any]]:
        """Count and show the present state, and return its observation, reward and `info`."""
        state, top = self.state, self._chain.max_energy
        q, v = state.reshape(2, -1)
        potential, kinetic = map(float, self._chain.energies(state))
        upright, lean = task.all_upright(q), wrap(np.append(q[0] - np.pi, q[1:]))
        settled = bool(max(lean @ lean, v @ v) < task.SETTLED**2)
        self._tally = task.tallied(self._tally, upright, settled)
        dense = task.dense_reward(potential / top, kinetic / top, upright)
        if self.render_mode == "human":
            self.render()
        observation = np.append(np.column_stack([np.cos(q), np.sin(q)]), v)
        info = self.task.info(potential + kinetic, self._tally, task.either)
        return observation, dense if self.task.reward == "dense" else float(upright), info

    def _get(self, name: str) -> Any:
        return getattr(self.task, name)

    def _set(self, name: str, value: Any) -> None:
        require_changeable(name)
        if name == "pendulum":
            raise InputError("a chain has the paper's links, and takes no other pendulum")
        self._adopt(self._settings.changed(**{name: value}))

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._max_steps = settings, settings.task.max_steps
