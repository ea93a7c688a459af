"""Pictures of the pendulum, with its goal, its torques, the time and the energy."""

import atexit
import os
import time
import weakref
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import gymnasium as gym
import mujoco
import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.forked_rendering import DrawingProcess
from nnm_gym.envs.opengl import open_offscreen, open_window
from nnm_gym.envs.task import is_upright
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.model import JOINTS, fit_scene, scene_model
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError, one_of, whole
from nnm_gym.support.limits import PIXELS, require_at_most
from nnm_gym.support.processes import is_forked

Frame: TypeAlias = NDArray[np.uint8]

RENDER_MODES = ["rgb_array", "human"]
PICTURE_SETTINGS = ("render_mode", "width", "height", "overlay")  # the env's rendering arguments
SIZE = 480  # pixels, by default

_WINDOW_FPS = 60  # faster envs skip frames, so that the window keeps up with real time
_ARC_RADIUS = 0.1  # m
_FULL_ARC = 1.5 * np.pi  # rad that a torque arrow sweeps at the limit
_ARC_PIECES = 14
_ARC_COLOUR = np.array([1.0, 0.25, 0.3, 1.0], np.float32)
_HIDDEN_GROUP = 5  # a group of geoms that MuJoCo does not draw
_GOAL_OPACITY = {False: 0.25, True: 0.9}  # by whether the pendulum is upright


class Renderer:
    """Renders an env's frames. The first frame opens an OpenGL context, which copies leave out."""

    def __init__(self, mode: str | None, dt: float, width: int, height: int, overlay: bool) -> None:
        one_of("render_mode", mode, [None, *RENDER_MODES])
        if not isinstance(overlay, bool | np.bool_):
            raise InputError(f"overlay must be True or False, got {overlay!r}")
        self.mode, self.dt, self._overlay = mode, dt, bool(overlay)
        self._size = (
            require_at_most("width", whole("width", width), PIXELS),
            require_at_most("height", whole("height", height), PIXELS),
        )
        self._canvas: Any = None  # a `_Canvas`, or in a forked process a `DrawingProcess`
        self._owner = 0  # the ID of the process that created the canvas
        self._next_frame = 0.0  # when the window should show its next frame
        self._closed_by_user = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self.mode, self.dt, *self._size, self._overlay)

    def in_mode(self, mode: str | None) -> "Renderer":
        """Close this renderer, and return one with the same settings in another render mode."""
        successor = Renderer(mode, self.dt, *self._size, self._overlay)
        self.close()
        return successor

    def render(
        self, pendulum: Pendulum, state: Array, action: Sequence[float], clock: float
    ) -> Frame | None:
        """Draw `state` under `action`, `clock` seconds into the episode."""
        if self.mode is None:
            gym.logger.warn('render() needs the env to be made with render_mode="rgb_array"')
            return None
        stride = max(round(1 / (_WINDOW_FPS * self.dt)), 1)
        if self.mode == "human" and (self._closed_by_user or round(clock / self.dt) % stride):
            return None
        if self._canvas is None or self._owner != os.getpid():
            self._open()
        if isinstance(self._canvas, DrawingProcess):
            return self._canvas.render(pendulum, state, action, clock)
        self._canvas.draw(pendulum, state, action, clock)
        if self.mode == "rgb_array":
            return self._canvas.pixels()

        time.sleep(max(self._next_frame - time.monotonic(), 0))
        self._next_frame = max(self._next_frame, time.monotonic() - self.dt) + stride * self.dt
        if not self._canvas.gl.show():
            self._closed_by_user = True
            self.close()
        return None

    def close(self) -> None:
        if self._canvas is not None and self._owner == os.getpid():
            self._canvas.free()
            atexit.unregister(self._canvas.free)
            self._canvas = None

    def _open(self) -> None:
        if is_forked():
            self._canvas = DrawingProcess(self)
        else:
            self._canvas = _Canvas(self._size, self._overlay, self.mode == "human")
        self._owner = os.getpid()


class _Canvas:
    """The scene and the OpenGL context that it is drawn in."""

    def __init__(self, size: tuple[int, int], overlay: bool, on_screen: bool) -> None:
        self._size, self._overlay, self._on_screen = size, overlay, on_screen
        self.model = model = scene_model()
        model.vis.global_.offwidth, model.vis.global_.offheight = width, height = size
        if width < height:  # the field of view is vertical, and the swing must fit sideways too
            half = np.tan(np.radians(model.cam_fovy / 2)) * height / width
            model.cam_fovy = 2 * np.degrees(np.arctan(half))
        if not overlay:
            model.geom("goal").group = model.geom("post").group = _HIDDEN_GROUP
        self._data = mujoco.MjData(self.model)
        self._scene = mujoco.MjvScene(self.model, maxgeom=100)
        self._camera = mujoco.MjvCamera()
        self._camera.type = mujoco.mjtCamera.mjCAMERA_FIXED
        self._camera.fixedcamid = self.model.camera("front").id

        self.gl: Any = open_window(*size) if on_screen else open_offscreen(*size)
        self.gl.make_current()
        self._context = mujoco.MjrContext(self.model, mujoco.mjtFontScale.mjFONTSCALE_100)
        buffers = mujoco.mjtFramebuffer
        target = buffers.mjFB_WINDOW if on_screen else buffers.mjFB_OFFSCREEN
        mujoco.mjr_setBuffer(target, self._context)
        self.free = weakref.finalize(self, _free, self.gl, self._context, os.getpid())
        # atexit runs handlers in reverse order, so this one runs before OpenGL shuts down.
        atexit.register(self.free)

    def draw(self, pendulum: Pendulum, state: Array, action: Sequence[float], clock: float) -> None:
        model, data, trig = self.model, self._data, trig_of(*state[:2])
        fit_scene(model, pendulum)
        data.qpos = state[:2]
        model.material("goal").rgba[3] = _GOAL_OPACITY[bool(is_upright(trig))]
        mujoco.mj_forward(model, data)
        options, everything = mujoco.MjvOption(), mujoco.mjtCatBit.mjCAT_ALL
        mujoco.mjv_updateScene(model, data, options, None, self._camera, everything, self._scene)
        for joint, angle, fraction in zip(JOINTS, np.cumsum(state[:2]), action, strict=True):
            self._add_torque_arrow(data.joint(joint).xanchor, angle, fraction * self._overlay)

        self.gl.make_current()
        view = mujoco.MjrRect(0, 0, *(self.gl.size() if self._on_screen else self._size))
        mujoco.mjr_render(view, self._scene, self._context)
        if not self._overlay:
            return
        share = energy(pendulum.coefficients, trig, *state[2:]) / pendulum.max_energy
        font, corner = mujoco.mjtFont.mjFONT_NORMAL, mujoco.mjtGridPos.mjGRID_TOPLEFT
        values = f"{clock:.2f} s\n{share:.1%}"
        mujoco.mjr_overlay(font, corner, view, "time\nenergy", values, self._context)

    def pixels(self) -> Frame:
        frame = np.empty((*self._size[::-1], 3), np.uint8)
        mujoco.mjr_readPixels(frame, None, mujoco.MjrRect(0, 0, *self._size), self._context)
        return frame[::-1].copy()

    def _add_torque_arrow(self, anchor: Array, link_angle: float, fraction: float) -> None:
        """Draw a curved arrow around a joint, with a length proportional to torque / limit."""
        if abs(fraction) < 0.02:
            return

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


_inherited: list[Any] = []  # a parent process's contexts, kept because freeing them would hang


def _free(gl: Any, context: mujoco.MjrContext, owner: int) -> None:
    if owner != os.getpid():
        _inherited.append((gl, context))
        return
    # MuJoCo frees its buffers in whichever OpenGL context is current, maybe another env's.
    gl.make_current()
    context.free()
    gl.free()
