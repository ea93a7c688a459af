"""Draw the pictures of the README, the tutorial and the method page.

python scripts/pictures.py
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from pages import DOCS

from nnm_gym import ENV_ID, Pendulum, cli, controllers, modes
from nnm_gym.plots.style import JOINT_COLOURS, save, styled
from nnm_gym.support.checks import Array

IMAGES = DOCS / "images"
RACERS = {"nnm-mode2": "NNM controller", "mpc": "MPC", "ppo-no-aids": "PPO, without a model"}
RACE_SECONDS, STRIDE, TRAIL = 8.0, 2, 20  # the last two in env steps
MODE_FIGURES = ("cartesian", "generators", "periods", "multipliers")
FREE_ENERGY = 11.0  # J


def joints_of(states: Array) -> Array:
    """The shoulder, the elbow and the tip, (n, 3, 2), in m."""
    angles = np.cumsum(states[:, :2], axis=1)
    links = np.stack([np.sin(angles), -np.cos(angles)], axis=2) * np.c_[list(Pendulum().length)]
    return np.cumsum(np.concatenate([0 * links[:, :1], links], axis=1), axis=1)


def episode(name: str, start: Array | None = None, **settings: Any) -> tuple[Array, float]:
    """The joints' places, and the swing-up time."""
    env: Any = gym.make(ENV_ID, **settings)
    policy, memory, truncated = controllers.make(name, env), None, False
    observation, info = env.reset(seed=0, options={"state": start})
    states = [env.unwrapped.state]
    while not truncated:
        action, memory = policy.predict(observation, memory)
        observation, _, _, truncated, info = env.step(action)
        states.append(env.unwrapped.state)
    return joints_of(np.array(states)), info["swing_up_time"]


def draw_pendulum(axes: Axes, title: str, path: Array, now: Array) -> None:
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect=1, title=title)
    axes.set_axis_off()
    axes.plot(*path[:, 2].T, color="0.7", lw=0.8)
    for link, colour in enumerate(JOINT_COLOURS):
        axes.plot(*now[link : link + 2].T, color=colour, lw=4, solid_capstyle="round")
    axes.plot(*now[:2].T, "ko", markersize=4)


def race() -> None:
    runs = {title: episode(name) for name, title in RACERS.items()}
    with styled(7.5, 2.9, 11) as figure:
        panels, writer = figure.subplots(1, len(runs)), PillowWriter(fps=50 // STRIDE)
        with writer.saving(figure, IMAGES / "race.gif", dpi=90):
            for step in range(0, round(50 * RACE_SECONDS), STRIDE):
                for axes, (title, (joints, time)) in zip(panels, runs.items(), strict=True):
                    axes.clear()
                    draw_pendulum(
                        axes, title, joints[max(step - TRAIL, 0) : step + 1], joints[step]
                    )
                    is_up = step / 50 >= time
                    clock = f"upright after {time:.1f} s" if is_up else f"{step / 50:.1f} s"
                    axes.text(0, -1.25, clock, ha="center", color="green" if is_up else "0.3")
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would shift with the text


def on_and_off_a_mode() -> None:
    """A mode is unstable, so each is shown for one period, and the other start for several."""
    with styled(7.5, 2.7) as figure:
        panels = figure.subplots(1, 3)
        for axes, mode in zip(panels, map(modes.load, (1, 2)), strict=False):
            start = np.append(mode.generator(FREE_ENERGY), [0, 0])
            joints, _ = episode("zero", start, time_limit=mode.period(FREE_ENERGY), frame_skip=2)
            draw_pendulum(axes, f"on mode {mode.mode}: periodic", joints, joints[0])
        straight = np.array([np.arccos(1 - 2 * FREE_ENERGY / Pendulum().max_energy), 0, 0, 0])
        joints, _ = episode("zero", straight, time_limit=15, frame_skip=2)
        draw_pendulum(panels[2], "off the modes: chaotic", joints, joints[0])
    save(figure, IMAGES / "on-and-off-a-mode.png")


def command(line: str, *more: object) -> None:
    if code := cli.main([*line.split(), *map(str, more)]):
        raise SystemExit(code)


def from_commands(scratch: Path) -> None:
    command("run nnm-mode2 --torque-limit 0.2 --plot", IMAGES / "episode.png")
    command("modes --plot", scratch)
    (IMAGES / "modes").mkdir(exist_ok=True)
    for name in MODE_FIGURES:
        shutil.copyfile(scratch / f"{name}.png", IMAGES / "modes" / f"{name}.png")


if __name__ == "__main__":
    race()
    on_and_off_a_mode()
    with tempfile.TemporaryDirectory() as folder:
        from_commands(Path(folder))
