"""Single episodes for a person to look at, and datasets of many."""

import base64
import tempfile
import warnings
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import gymnasium as gym

from nnm_gym import controllers
from nnm_gym.agents.rows import entrant_of, entrants_of
from nnm_gym.agents.world import make_world, task_with_default_time
from nnm_gym.recording.showing import Showing
from nnm_gym.support.checks import InputError, whole

__all__ = ["Clip", "watch"]


@dataclass(frozen=True)
class Clip:
    """One episode, which a notebook shows inline as its video and its plot.

    Attributes:
        verdict: One line on how the episode ended.
        plot: The plot, as the bytes of a PNG file.
        video: The video, as the bytes of an MP4 file, or None.
    """

    verdict: str
    plot: bytes = field(repr=False)
    video: bytes | None = field(repr=False)

    def _repr_html_(self) -> str:
        parts = [f"<p>{escape(self.verdict)}</p>"]
        if self.video:
            source = _embedded("video/mp4", self.video)
            parts.append(f'<video width="360" controls autoplay muted src="{source}"></video>')
        source = _embedded("image/png", self.plot)
        return "\n".join([*parts, f'<img width="560" alt="the episode" src="{source}">'])


def watch(agent: Any, *, seed: int = 0, video: bool = True, **settings: Any) -> Clip:
    """Play one episode on MuJoCo, to be looked at in a notebook.

    Args:
        agent: A controller's name, or one agent of any kind that `benchmark.run` takes.
        seed: The seed of the episode.
        video: Whether to film it, which needs OpenGL and takes some seconds.
        **settings: Arguments of the env, such as `torque_limit`.

    Returns:
        The episode. Leave it as the last value of a cell.
    """
    task = task_with_default_time(settings.pop("torque_limit", 0.5), **settings)
    is_named = isinstance(agent, str) and controllers.is_known(agent)
    entrants = [entrant_of(agent)] if is_named else entrants_of({"the agent": agent})
    if len(entrants) > 1:
        raise InputError(f"watch takes one agent, got {len(entrants)}")
    showing = Showing(entrants[0], task, make_world(None, ()), whole("seed", seed, 0))
    with tempfile.TemporaryDirectory() as folder:
        plot, film = Path(folder, "plot.png"), Path(folder, "video.mp4")
        showing.write_plot(plot)
        footage = None
        try:
            if video:
                showing.write_video(film)
                footage = film.read_bytes()
        except gym.error.DependencyNotInstalled as error:
            warnings.warn(f"there is no video: {error}", stacklevel=2)
        return Clip(showing.verdict, plot.read_bytes(), footage)


def _embedded(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
