"""One episode for a person to look at: as a plot, a video, a window or a CSV file."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym.adapters import Entrant
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.world import World
from nnm_gym.envs.making import Env, make_env
from nnm_gym.envs.rendering import SIZE, Renderer
from nnm_gym.envs.task import Task
from nnm_gym.episodes.admission import admit
from nnm_gym.episodes.episode import Episode, run_episode
from nnm_gym.physics.dynamics import wrap
from nnm_gym.plots.episode import plot_episode
from nnm_gym.plots.style import require_picture_path, save
from nnm_gym.plots.video import require_video_path, write_video
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import require_own, write_text
from nnm_gym.support.progress import progress_bar
from nnm_gym.support.spelling import limit_text

_VIDEO_FPS = 25
# The plot and the video end at this multiple of the swing-up time, plus this many s.
_SHOWN_SHARE, _SHOWN_AFTER = 1.05, 2.0
_CSV_HEADER = "time,pos_meas1,pos_meas2,vel_meas1,vel_meas2,tau_con1,tau_con2"


class _SensorLog(gym.Wrapper[Any, Any, Any, Any]):
    """Records the sensor readings, as the log of a real pendulum would."""

    def __init__(self, env: Env, keeps: bool) -> None:
        super().__init__(env)
        self._keeps, self._observations = keeps, list[Array]()

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self._observations = [result[0]]
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if self._keeps:
            self._observations.append(result[0])
        return result

    def measured(self, states: Array) -> Array:
        """Returns the readings of these true `states`, with the angles unwrapped to match them."""
        seen, angles = np.array(self._observations), states[:, :2]
        errors = wrap(np.arctan2(seen[:, 1:4:2], seen[:, 0:4:2]) - angles)
        return np.hstack([angles + errors, seen[:, 4:]])


def show_episode(
    entrant: Entrant,
    task: Task,
    world: World,
    seed: int,
    plot: Path | None,
    video: Path | None,
    csv: Path | None,
    window: bool,
    whole: bool = False,
) -> tuple[Episode, str]:
    """Run an episode, and write the requested files. Returns the episode and a one-line summary.

    The plot and the video end soon after the swing-up, unless `whole` is set.
    """
    checks = (require_picture_path, require_video_path, _require_csv_path)
    for path, check in zip((plot, video, csv), checks, strict=True):
        if path is not None:
            check(path)
    if csv in (plot, video) and csv is not None:
        raise InputError(f"{csv} is named for two outputs")
    if video and window:
        raise InputError("--video and --window cannot be used together")
    admit(entrant, task)
    policy = entrant.policy(make_env(task), seed)
    stages: list[str] = []
    arrivals: list[float] = []
    stabilisers = []

    with ExitStack() as stack:
        mode = "human" if window else None
        true_env = world.applied_to(Condition(task, 1)).true_env(seed, render_mode=mode)
        env = stack.enter_context(_SensorLog(world.around(true_env), keeps=csv is not None))
        report = stack.enter_context(progress_bar("Running"))

        def after_step() -> None:
            if hasattr(policy, "time_to_go"):
                arrivals.append(len(stages) * task.dt + policy.time_to_go)
            stages.append(getattr(policy, "stage", ""))
            if plot and hasattr(policy, "torque_parts"):
                stabilisers.append(policy.torque_parts["stabiliser"])
            if task.max_steps > 100_000:
                report(len(stages) / task.max_steps)

        episode = run_episode(env, policy, seed, after_step, view=entrant.view(task))

    verdict = f"{entrant.name} at {limit_text(task.torque_limit)} N·m: {_outcome(episode)}"
    if csv:
        # The last state has no torque of its own.
        states = episode.states if task.rig.is_exact else env.measured(episode.states)
        rows = np.column_stack([episode.times, states, np.vstack([episode.commands, [0, 0]])])
        write_text(csv, _csv_text(rows))
    last = np.inf if whole else _SHOWN_SHARE * episode.info["swing_up_time"] + _SHOWN_AFTER
    end = int(min(last / task.dt, len(episode.torques)))
    if plot:
        times, states, energies = episode.times, episode.states, episode.energies
        motion = times[: end + 1], states[: end + 1], energies[: end + 1], episode.commands[:end]
        share, planned = (np.array(x[:end]) if x else None for x in (stabilisers, arrivals))
        top = episode.task.pendulum.max_energy
        save(plot_episode(verdict, *motion, top, share, stages[:end], planned), plot)
    if video:
        _write_video(episode, end, video)
    return episode, verdict


def _write_video(episode: Episode, end: int, path: Path) -> None:
    """Render the first `end` steps to a video.

    This runs after the episode, because only then is the swing-up time, and so `end`, known.
    """
    task = episode.task
    stride, limit = max(round(1 / _VIDEO_FPS / task.dt), 1), np.array(task.torque_limit)
    actions = episode.commands / np.where(limit > 0, limit, 1)

    def frames() -> Iterator[Any]:
        for step in range(0, end, stride):
            state, time = episode.states[step + 1], (step + 1) * task.dt
            yield renderer.render(task.pendulum, state, tuple(actions[step]), time)
            report(step / end)

    with (
        closing(Renderer("rgb_array", task.dt, SIZE, SIZE, True)) as renderer,
        progress_bar("Filming") as report,
    ):
        write_video(path, frames(), SIZE, 1 / (stride * task.dt))


def _csv_text(rows: Array) -> str:
    line = "%.3f" + ",%.17g" * 6 + "\n"
    return f"{_CSV_HEADER}\n" + "".join(line % tuple(row) for row in rows)


def _is_own_csv(path: Path) -> bool:
    """Whether a file has our very digits. The header alone may be that of a lab's recording."""
    try:
        text = path.read_text("ascii")
        rows = np.array([line.split(",") for line in text.splitlines()[1:]], float)
    except ValueError:
        return False
    return rows.shape[1:] == (7,) and not rows[-1, 5:].any() and text == _csv_text(rows)


def _require_csv_path(path: Path) -> None:
    require_own(path, _is_own_csv)


def _outcome(episode: Episode) -> str:
    info = episode.info
    if episode.error:
        return f"failed {episode.error}"
    if not info["is_success"]:
        highest, needed = episode.energies.max(), episode.task.pendulum.max_energy
        return (
            f"no success in {episode.times[-1]:g} s: it {episode.failure} "
            f"(at most {highest:.4g} J, of {needed:.4g} J upright)"
        )
    settled = "but never at rest to within 0.001"
    if info["settle_time"] < np.inf:
        settled = f"settled at {info['settle_time']:g} s"
    return f"success, upright from {info['swing_up_time']:g} s, {settled}"
