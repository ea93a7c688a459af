"""OpenGL contexts for MuJoCo: off screen with or without a display, or in a window."""

import importlib
import os
import sys
import warnings
from typing import Any

import gymnasium as gym


class RenderingUnavailable(gym.error.DependencyNotInstalled, OSError):
    """OpenGL is not available. The message says what to install or set."""


class Window:
    """A GLFW window, with the methods of MuJoCo's `GLContext`."""

    def __init__(self, width: int, height: int, visible: bool) -> None:
        import glfw

        self._glfw, self._window = glfw, None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", glfw.GLFWError)
            if glfw.init():
                glfw.window_hint(glfw.VISIBLE, visible)
                self._window = glfw.create_window(width, height, "nnm-gym", None, None)
        if not self._window:
            raise RuntimeError("GLFW cannot open a window")

    def make_current(self) -> None:
        self._glfw.make_context_current(self._window)

    def size(self) -> tuple[int, int]:
        return self._glfw.get_framebuffer_size(self._window)

    def show(self) -> bool:
        """Show the rendered frame. Returns False once the user has closed the window."""
        self._glfw.swap_buffers(self._window)
        self._glfw.poll_events()
        return not self._glfw.window_should_close(self._window)

    def free(self) -> None:
        self._glfw.destroy_window(self._window)


def open_window(width: int, height: int) -> Window:
    """Open a visible window."""
    try:
        return Window(width, height, visible=True)
    except (ImportError, RuntimeError) as error:
        raise RenderingUnavailable(
            f'render_mode="human" needs a display ({error}): set DISPLAY, or use "rgb_array"'
        ) from error


def open_offscreen(width: int, height: int) -> Any:
    """Open an off-screen context with the back end in MUJOCO_GL, or else the first that works."""
    failures = []
    for backend in _backends():
        try:
            if backend == "glfw":
                return Window(width, height, visible=False)
            return importlib.import_module(f"mujoco.{backend}").GLContext(width, height)
        except Exception as error:  # each driver and binding fails with a type of its own
            failures.append(f"{backend}: {' '.join(str(error).split())[:100]}")
    raise RenderingUnavailable(
        "rendering needs OpenGL: install EGL (apt install libegl1 libgl1-mesa-dri), or OSMesa "
        f"(libosmesa6) and set MUJOCO_GL=osmesa. Tried {'; '.join(failures)}"
    )


def _backends() -> list[str]:
    chosen = os.environ.get("MUJOCO_GL", "").strip().lower()
    if chosen in ("glx", "wgl"):
        return ["glfw"]
    if chosen not in ("", "1", "on", "true", "enable", "enabled"):
        return [chosen]
    if sys.platform == "linux":
        has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        return ["glfw", "egl"] if has_display else ["egl"]
    return ["cgl", "glfw"] if sys.platform == "darwin" else ["glfw"]
