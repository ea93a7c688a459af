"""Pictures of the pendulum, with its goal, its torques, the time and the energy.

This calls MuJoCo's renderer directly. `mujoco.Renderer` and Gymnasium's `MujocoRenderer` both fail
without a display unless MUJOCO_GL is set, and closing one of the latter spoils the others' frames.
"""

import atexit
import importlib
import os
import time
import warnings
import weakref
from itertools import pairwise
from typing import Any, TypeAlias

import glfw
import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.task import all_upright
from nnm_gym.physics.chain import total_energy
from nnm_gym.physics.model import fit_scene, scene_model
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, describe, one_of, whole
from nnm_gym.support.limits import PIXELS, require_at_most

Frame: TypeAlias = NDArray[np.uint8]

RENDER_MODES = ["rgb_array", "human"]
SIZE = 480  # pixels, by default

_WINDOW_FPS = 60  # faster envs skip frames, so that the window keeps up with real time
_MOST_GEOMS = 5000
_ARC_RADIUS = 0.1  # m
_FULL_ARC = 1.5 * np.pi  # rad that a torque arrow sweeps at the limit
_LEAST_ARC = 0.02  # of the limit; the arrow of a smaller torque would be only its head
_ARC_PIECES = 14
_ARC_COLOUR = np.array([1.0, 0.25, 0.3, 1.0], np.float32)
_HIDDEN_GROUP = 5  # a group of geoms that MuJoCo does not draw
_GOAL_OPACITY = {False: 0.25, True: 0.9}  # by whether the pendulum is upright

# The open contexts of each process that has drawn. A fork inherits its parent's entry, but not the
# driver's threads, so that it would hang if it drew a frame or freed a context.
_contexts: dict[int, dict[Any, mujoco.MjrContext]] = {}


class RenderingUnavailable(gym.error.DependencyNotInstalled, OSError):
    """OpenGL is not available. The message says what to install or set."""


def has_display() -> bool:
    with warnings.catch_warnings(action="ignore"):
        return bool(glfw.init())


class Renderer:
    """Renders an env's frames. The first frame opens an OpenGL context, which copies leave out."""

    def __init__(self, dt: float, width: int = SIZE, height: int = SIZE, overlay: bool = True):
        one_of("overlay", overlay, (True, False))
        self.dt, self._overlay = dt, overlay
        self._width = require_at_most("width", whole("width", width), PIXELS)
        self._height = require_at_most("height", whole("height", height), PIXELS)
        self._canvases: dict[str, _PendulumCanvas] = {}
        self._next_frame = 0.0  # when the window should show its next frame
        self._closed_by_user = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self.dt, self._width, self._height, self._overlay)

    def render(
        self, mode: str | None, pendulum: Pendulum, state: Array, action: Any, steps: int
    ) -> Frame | None:
        """Draw `state` under `action`, after `steps` steps of the episode."""
        if mode is None:
            gym.logger.warn('render() needs the env to be made with render_mode="rgb_array"')
            return None
        stride = max(round(1 / (_WINDOW_FPS * self.dt)), 1)
        if mode == "human" and (self._closed_by_user or steps % stride):
            return None
        if _contexts.keys() - {os.getpid()}:
            raise RenderingUnavailable(
                'a forked worker cannot draw once its parent has; start it with context="spawn"'
            )
        if mode not in self._canvases:
            size = self._width, self._height
            self._canvases[mode] = _PendulumCanvas(len(action), *size, self._overlay, mode)
        canvas = self._canvases[mode]
        canvas.draw(pendulum, state, action, steps * self.dt)
        if mode == "rgb_array":
            return canvas.pixels()

        time.sleep(max(self._next_frame - time.monotonic(), 0))
        self._next_frame = max(self._next_frame, time.monotonic() - self.dt) + stride * self.dt
        if not canvas.gl.show():
            self._closed_by_user = True
            self.close()
        return None

    def close(self) -> None:
        while self._canvases:
            self._canvases.popitem()[1].free()


class _Window:
    """A visible window, with the methods of MuJoCo's `GLContext`."""

    def __init__(self, width: int, height: int) -> None:
        if not has_display():
            raise RenderingUnavailable('render_mode="human" needs a display; use "rgb_array"')
        glfw.window_hint(glfw.VISIBLE, True)
        self.handle = glfw.create_window(width, height, "nnm-gym", None, None)

    def make_current(self) -> None:
        glfw.make_context_current(self.handle)

    def show(self) -> bool:
        """Show the rendered frame. Returns False once the user has closed the window."""
        glfw.swap_buffers(self.handle)
        glfw.poll_events()
        return not glfw.window_should_close(self.handle)

    def free(self) -> None:
        glfw.destroy_window(self.handle)


def _offscreen(width: int, height: int) -> Any:
    backend = os.environ.get("MUJOCO_GL") or ("glfw" if has_display() else "egl")
    try:
        return importlib.import_module(f"mujoco.{backend.lower()}").GLContext(width, height)
    except Exception as error:  # each driver and binding fails with a type of its own
        raise RenderingUnavailable(
            "rendering needs OpenGL: install EGL (apt install libegl1 libgl1-mesa-dri), or OSMesa "
            f"(libosmesa6) and set MUJOCO_GL=osmesa. {backend} gave {describe(error)}"
        ) from error


def _free(gl: Any) -> None:
    if context := _contexts.get(os.getpid(), {}).pop(gl, None):
        gl.make_current()  # MuJoCo frees its buffers in whichever context is current
        context.free()
        gl.free()


class Canvas:
    """The scene of any model, and the OpenGL context that it is drawn in."""

    def __init__(self, model: Any, width: int, height: int, mode: str = "rgb_array") -> None:
        model.vis.global_.offwidth, model.vis.global_.offheight = width, height
        self._model, self._view = model, mujoco.MjrRect(0, 0, width, height)
        self._data, self._scene = mujoco.MjData(model), mujoco.MjvScene(model, _MOST_GEOMS)
        self.camera, self.options = mujoco.MjvCamera(), mujoco.MjvOption()

        self.gl: Any = (_Window if mode == "human" else _offscreen)(width, height)
        self.gl.make_current()
        self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100)
        if mode != "human":
            mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self._context)
        _contexts.setdefault(os.getpid(), {})[self.gl] = self._context
        self.free = weakref.finalize(self, _free, self.gl)
        atexit.register(self.free)  # handlers run in reverse, so this precedes OpenGL's shutdown

    def pose(self, qpos: Array) -> None:
        model, data, everything = self._model, self._data, mujoco.mjtCatBit.mjCAT_ALL
        data.qpos = qpos
        mujoco.mj_forward(model, data)
        mujoco.mjv_updateScene(
            model, data, self.options, None, self.camera, everything, self._scene
        )

    def paint(self, labels: str, values: str) -> None:
        """Render the scene, with any text in its corner."""
        self.gl.make_current()
        if isinstance(self.gl, _Window):
            self._view.width, self._view.height = glfw.get_framebuffer_size(self.gl.handle)
        mujoco.mjr_render(self._view, self._scene, self._context)
        if labels:
            font, corner = mujoco.mjtFont.mjFONT_NORMAL, mujoco.mjtGridPos.mjGRID_TOPLEFT
            mujoco.mjr_overlay(font, corner, self._view, labels, values, self._context)

    def pixels(self) -> Frame:
        frame = np.empty((self._view.height, self._view.width, 3), np.uint8)
        mujoco.mjr_readPixels(frame, None, self._view, self._context)
        return frame[::-1].copy()


class _PendulumCanvas(Canvas):
    def __init__(self, links: int, width: int, height: int, overlay: bool, mode: str) -> None:
        model, self._overlay = scene_model(links), overlay
        if width < height:  # the field of view is vertical, and the swing must fit sideways too
            half = np.tan(np.radians(model.cam_fovy / 2)) * height / width
            model.cam_fovy = 2 * np.degrees(np.arctan(half))
        if not overlay:
            model.geom("goal").group = model.geom("post").group = _HIDDEN_GROUP
        super().__init__(model, width, height, mode)
        self.camera.type = mujoco.mjtCamera.mjCAMERA_FIXED
        self.camera.fixedcamid = model.camera("front").id

    def draw(self, pendulum: Pendulum, state: Array, action: Any, clock: float) -> None:
        q = state[: len(action)]
        fit_scene(self._model, pendulum)
        self._model.material("goal").rgba[3] = _GOAL_OPACITY[all_upright(q)]
        self.pose(q)
        for anchor, angle, fraction in zip(self._data.xanchor, np.cumsum(q), action, strict=True):
            if self._overlay and abs(fraction) >= _LEAST_ARC:
                self._add_torque_arrow(anchor, angle, fraction)
        share = total_energy(pendulum, state) / pendulum.max_energy
        self.paint("time\nenergy" if self._overlay else "", f"{clock:.2f} s\n{share:.1%}")

    def _add_torque_arrow(self, anchor: Array, link_angle: float, fraction: float) -> None:
        """Draw a curved arrow around a joint, with a length proportional to torque / limit."""

        def point(angle: float, radius: float = _ARC_RADIUS) -> Array:
            return anchor + np.array([radius * np.sin(angle), -0.12, -radius * np.cos(angle)])

        angles = link_angle + np.linspace(0, fraction * _FULL_ARC, _ARC_PIECES)
        barbs = [point(angles[-1] - 0.4 * np.sign(fraction), _ARC_RADIUS * k) for k in (0.8, 1.3)]
        lines = [*pairwise(map(point, angles)), *((barb, point(angles[-1])) for barb in barbs)]
        capsule, zeros = mujoco.mjtGeom.mjGEOM_CAPSULE, np.zeros(3)
        for start, end in lines:
            geom = self._scene.geoms[self._scene.ngeom]
            mujoco.mjv_initGeom(geom, capsule, zeros, zeros, np.zeros(9), _ARC_COLOUR)
            mujoco.mjv_connector(geom, capsule, 0.008, start, end)
            geom.emission = 0.5
            self._scene.ngeom += 1
