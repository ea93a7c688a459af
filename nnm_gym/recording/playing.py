"""Play episodes in real time in MuJoCo's viewer, by the keys or by a controller."""

import threading
import time
from typing import Any

import glfw
import mujoco
import mujoco.viewer
import numpy as np

from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import Entrant
from nnm_gym.agents.episodes import run_episode
from nnm_gym.agents.scorecard import Step
from nnm_gym.agents.world import World
from nnm_gym.benchmark.ladder import REFERENCE_TIMES
from nnm_gym.envs.rendering import has_display
from nnm_gym.envs.task import Task, make_env, make_task
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.model import fit_scene, scene_model
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError

_FRAME = 1 / 60  # s between two pictures
_LONGEST_LAG = 0.25  # s behind real time that the episode makes up for
_HARDEST_PULL = 2.0  # times the peak gravity torque
_SHOULDER_KEYS = {glfw.KEY_RIGHT: 1, glfw.KEY_LEFT: -1, glfw.KEY_SPACE: 0}
_ELBOW_KEYS = {glfw.KEY_UP: 1, glfw.KEY_DOWN: -1, glfw.KEY_SPACE: 0}
_KEYS_HELP = "left, right: shoulder\nup, down: elbow\nspace: motors off\n"
_MOUSE_HELP = "enter: start again\ndouble click: choose a link\nCtrl + right drag: pull it"


class _Keys:
    """The policy of a person at the keyboard. A motor keeps its torque until another key is hit."""

    def __init__(self) -> None:
        self.action, self.wants_restart = np.zeros(2), False

    def press(self, key: int) -> None:
        for joint, keys in enumerate((_SHOULDER_KEYS, _ELBOW_KEYS)):
            self.action[joint] = keys.get(key, self.action[joint])
        self.wants_restart |= key == glfw.KEY_ENTER

    def predict(self, *arguments: Any) -> tuple[Array, None]:
        return self.action.copy(), None


class _Window:
    """MuJoCo's viewer, which shows a model of its own that only follows the env."""

    def __init__(self, pendulum: Pendulum, keys: _Keys) -> None:
        if not has_display():
            raise InputError("play needs a display; without one, use nnm-gym run --video")
        self._model = scene_model()
        fit_scene(self._model, pendulum)
        self._data, self._pendulum = mujoco.MjData(self._model), pendulum
        others = set(threading.enumerate())
        options = {"key_callback": keys.press, "show_left_ui": False, "show_right_ui": False}
        try:
            self.viewer = mujoco.viewer.launch_passive(self._model, self._data, **options)
        except RuntimeError as error:  # macOS needs its own launcher
            raise InputError(f"{error}, as in: mjpython -m nnm_gym play") from None
        self._threads = set(threading.enumerate()) - others
        with self.viewer.lock():
            camera = self.viewer.cam
            camera.azimuth, camera.elevation, camera.distance = 90, 0, 3.2
            outer = self._model.body("link2")
            self.viewer.perturb.select, self.viewer.perturb.localpos = outer.id, outer.ipos

    def show(self, state: Array, lines: dict[str, str], help_text: str) -> Array:
        """Draw a state, and return the joint torques of the mouse's pull in N·m."""
        model, data = self._model, self._data
        with self.viewer.lock():
            data.qpos, data.qvel = state[:2], state[2:]
            mujoco.mj_forward(model, data)
        corners = mujoco.mjtGridPos
        status = None, corners.mjGRID_TOPLEFT, "\n".join(lines), "\n".join(lines.values())
        self.viewer.set_texts([status, (None, corners.mjGRID_BOTTOMLEFT, help_text, None)])
        self.viewer.sync()
        pull = np.zeros(2)
        for body, wrench in enumerate(data.xfrc_applied):
            mujoco.mj_applyFT(model, data, wrench[:3], wrench[3:], data.xipos[body], body, pull)
        # The viewer's model has the paper's masses, so its pull is scaled to this pendulum's.
        shares = (pull / Pendulum().peak_gravity_torque).clip(-_HARDEST_PULL, _HARDEST_PULL)
        return shares * self._pendulum.peak_gravity_torque

    def close(self) -> None:
        self.viewer.close()
        for thread in self._threads:  # it would crash if Python ended first
            thread.join(2)


class _Game:
    """Keeps one episode to real time, and connects it to the window."""

    def __init__(
        self, window: _Window, keys: _Keys, env: Any, policy: Any, record: float | None
    ) -> None:
        self._window, self._keys, self._env, self._policy = window, keys, env.unwrapped, policy
        self._record, self._pull = record, np.zeros(2)
        self._due = self._next_picture = time.monotonic()
        self.upright_at = np.inf

    def after(self, step: Step) -> bool:
        """Show a step, and return whether the player has ended the episode."""
        env, dt = self._env, self._env.dt
        self.upright_at = min(self.upright_at, step.info["swing_up_time"])
        if time.monotonic() >= self._next_picture:
            help_text = (_KEYS_HELP if self._policy is self._keys else "") + _MOUSE_HELP
            self._pull = self._window.show(step.states, self._lines(step), help_text)
            # Counted from the end of drawing, so that a slow screen costs pictures and not time.
            self._next_picture = time.monotonic() + _FRAME
        if self._pull.any():
            state = env.state
            mass = mass_matrix(env.pendulum.coefficients, state[1])
            state[2:] += np.linalg.solve(mass, self._pull) * dt
            env.state = state
        self._due = max(self._due + dt, time.monotonic() - _LONGEST_LAG)
        time.sleep(max(self._due - time.monotonic(), 0))
        return self._keys.wants_restart or not self._window.viewer.is_running()

    def _lines(self, step: Step) -> dict[str, str]:
        lines = {
            "time": f"{self._env.elapsed_steps * self._env.dt:.1f} s",
            "energy": f"{step.info['energy'] / self._env.pendulum.max_energy:.1%}",
            "shoulder": f"{step.torques[0]:+.3f} Nm",
            "elbow": f"{step.torques[1]:+.3f} Nm",
        }
        if stage := getattr(self._policy, "stage", None):
            lines["stage"] = str(stage)
        lines["upright at"] = f"{self.upright_at:.2f} s" if self.upright_at < np.inf else "not yet"
        return lines | ({"the record": f"{self._record:.2f} s"} if self._record else {})


def play(entrant: Entrant | None, task: Task, world: World, seed: int) -> None:
    """Play episodes until the window is closed. Without an entrant, the keys drive."""
    if entrant is not None:
        admit(entrant, task)
    keys, record = _Keys(), _record_of(task, world)
    window = _Window(world.pendulum or task.pendulum, keys)
    try:
        while window.viewer.is_running():
            keys.action[:], keys.wants_restart = 0, False
            policy = keys if entrant is None else entrant.policy(make_env(task), seed)
            env = world.env(task)
            game = _Game(window, keys, env, policy, record)
            view = None if entrant is None else entrant.view(task)
            if error := run_episode(env, policy, seed, view=view, until=game.after).error:
                raise InputError(f"the controller failed {error}")
            at = game.upright_at
            outcome = f"Upright at {at:g} s" if at < np.inf else "Not upright"
            print(f"{outcome}. The record is {record:g} s." if record else f"{outcome}.")
            seed += 1
    finally:
        window.close()


def _record_of(task: Task, world: World) -> float | None:
    """The ladder's reference time, if the task is one of its rungs but for the time limit."""
    rung = max(task.torque_limit)
    is_plain = world.pendulum in (None, task.pendulum) and not world.wrappers
    is_rung = is_plain and task == make_task(rung, time_limit=task.time_limit)
    return REFERENCE_TIMES.get(rung) if is_rung else None
