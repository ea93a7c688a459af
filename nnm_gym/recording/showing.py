"""One episode for a person to look at: as a plot, a video, a window or a CSV file."""

from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import Entrant
from nnm_gym.agents.episodes import run_episode
from nnm_gym.agents.scorecard import Trajectory
from nnm_gym.agents.world import World
from nnm_gym.envs.rendering import SIZE, Renderer
from nnm_gym.envs.task import Task, make_env
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array
from nnm_gym.support.files import write_text
from nnm_gym.support.progress import progress_bar
from nnm_gym.support.spelling import limit_text

Axes: TypeAlias = Any  # Matplotlib takes long to import, so only the methods that draw do that

_VIDEO_FPS = 25
# The plot and the video end at this multiple of the swing-up time, plus this many s.
_SHOWN_SHARE, _SHOWN_AFTER = 1.05, 2.0
_REPORTED_EVERY = 30_000  # steps, which take some seconds; a shorter episode reports no progress
_CSV_HEADER = "time,pos_meas1,pos_meas2,vel_meas1,vel_meas2,tau_con1,tau_con2"
_STAGE_TINTS = {"Bootstrap": "#f6d5d5", "Hold": "#d9f0dc", "Catch": "#d9f0dc", "Search": "#eeeeee"}


class Showing:
    """Plays an episode. Its plot and its video end soon after the swing-up, unless `whole`."""

    def __init__(
        self, entrant: Entrant, task: Task, world: World, seed: int, whole: bool = False, **env: Any
    ) -> None:
        admit(entrant, task)
        policy: Any = entrant.policy(make_env(task), seed)
        self._stages: list[str] = []
        self._arrivals: list[float] = []
        self._stabilisers: list[Array] = []
        self._observations: list[Array] = []

        def after_step() -> None:
            if hasattr(policy, "time_to_go"):
                self._arrivals.append(len(self._stages) * task.dt + policy.time_to_go)
            if hasattr(policy, "torque_parts"):
                self._stabilisers.append(policy.torque_parts["stabiliser"])
            self._stages.append(getattr(policy, "stage", ""))
            if len(self._stages) % _REPORTED_EVERY == 0:
                report(len(self._stages) / task.max_steps)

        logged = gym.wrappers.TransformObservation(world.env(task, **env), self._logged, None)
        with logged, progress_bar("Running") as report:
            self.run = run = run_episode(logged, policy, seed, after_step, view=entrant.view(task))
        self.verdict = f"{entrant.name} at {limit_text(task.torque_limit)} N·m: {_outcome(run)}"
        last = np.inf if whole else _SHOWN_SHARE * run.info["swing_up_time"] + _SHOWN_AFTER
        self._end = int(min(last / task.dt, len(run.torques)))

    def write_csv(self, path: Path) -> None:
        """Write what a real pendulum's log would hold. The last state has no torque of its own."""
        states, seen = self.run.states.copy(), np.array(self._observations)
        if not self.run.task.rig.is_exact:
            states[:, :2] += wrap(np.arctan2(seen[:, 1:4:2], seen[:, 0:4:2]) - states[:, :2])
            states[:, 2:] = seen[:, 4:]
        torques = np.vstack([self.run.commands, [0, 0]])
        write_text(path, _csv_text(np.column_stack([self.run.times, states, torques])))

    def write_video(self, path: Path) -> None:
        from nnm_gym.plots.style import write_video

        task = self.run.task
        stride, limit = max(round(1 / _VIDEO_FPS / task.dt), 1), np.array(task.torque_limit)
        actions = np.vstack([0 * limit, self.run.commands]) / np.where(limit > 0, limit, 1)
        steps = range(1, self._end + 1, stride) or range(1)  # it may have failed at its start

        def frames() -> Iterator[Any]:
            for done, step in enumerate(steps):
                state = self.run.states[step]
                yield renderer.render("rgb_array", task.pendulum, state, actions[step], step)
                report(done / len(steps))

        with closing(Renderer(task.dt)) as renderer, progress_bar("Filming") as report:
            write_video(path, frames(), SIZE, 1 / (stride * task.dt))

    def write_plot(self, path: Path) -> None:
        """Plot the paper's panels. An NNM controller adds its phase, and a planner its forecast."""
        from nnm_gym.plots.style import JOINT_COLOURS, save, styled

        labels = ["angle, rad", "speed, rad/s", "torque, N·m", "energy, J"]
        if self._stabilisers:
            labels.append("phase, rad")
        if self._arrivals:
            labels.append("predicted arrival, s")
        times, widths = self.run.times[: self._end + 1], (2.3, 1) if self._stabilisers else (2.3,)
        with styled(3.65 * sum(widths), 1.6 * len(labels)) as figure:
            figure.suptitle(self.verdict, wrap=True)
            grid = figure.add_gridspec(len(labels), len(widths), width_ratios=widths)
            panes = [figure.add_subplot(grid[row, 0], ylabel=x) for row, x in enumerate(labels)]
            self._draw_motion(times, panes, [*JOINT_COLOURS, *(f"C{k}" for k in range(2, 10))])
            if self._stabilisers:
                self._draw_phase(times, panes[4], figure.add_subplot(grid[:, 1], polar=True))
            if self._arrivals:
                _draw_arrivals(panes[-1], times[:-1], np.array(self._arrivals[: self._end]))
            for pane in panes:
                pane.set_xlim(0, max(times[-1], self.run.task.dt))
                pane.tick_params(labelbottom=pane is panes[-1])
                _tint_stages(pane, times, self._stages[: self._end])
            panes[-1].set_xlabel("time, s")
            figure.align_ylabels(panes)
            handles, names = panes[0].get_legend_handles_labels()
            once = dict(zip(names, handles, strict=True))
            panes[0].legend(once.values(), once, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
        save(figure, path)

    def _logged(self, observation: Array) -> Array:
        self._observations.append(observation.copy())
        return observation

    def _draw_motion(self, t: Array, panes: list[Axes], colours: list[str]) -> None:
        angle, speed, torque, energy = panes[:4]
        states, commands = self.run.states[: len(t)], self.run.commands[: self._end]
        shares, pale = np.array(self._stabilisers[: self._end]), 0.35 if self._stabilisers else 1
        for joint, colour in enumerate(colours[: self.run.task.links]):
            name = ("shoulder", "elbow")[joint] if joint < 2 else f"joint {joint + 1}"
            angle.plot(t, states[:, joint], colour, label=name)
            speed.plot(t, states[:, self.run.task.links + joint], colour)
            torque.step(t[:-1], commands[:, joint], colour, where="post", alpha=pale, lw=0.9)
            if self._stabilisers:
                torque.step(t[:-1], shares[:, joint], colour, where="post", lw=0.9)
                title = "pale: the whole torque; solid: the stabiliser's share"
                torque.set_title(title, loc="left", size=8)
        energy.plot(t, self.run.energies[: len(t)], "k")
        energy.axhline(self.run.task.pendulum.max_energy, color="grey", linestyle="--", lw=0.8)

    def _draw_phase(self, times: Array, pane: Axes, polar: Axes) -> None:
        states, top = self.run.states[: len(times)], self.run.task.pendulum.max_energy
        phases = np.arctan2(states[:, 2], wrap(states[:, 0]))
        jumps = np.abs(np.diff(phases, prepend=0)) > np.pi
        pane.plot(times, np.where(jumps, np.nan, phases), "k", lw=0.8)
        polar.plot(np.unwrap(phases), self.run.energies[: len(times)], "k", lw=0.7)
        polar.plot(np.linspace(0, 2 * np.pi, 200), np.full(200, top), "--", c="grey", lw=0.8)
        polar.set_title("energy in J over the phase atan2(q̇1, q1)")


def _draw_arrivals(pane: Axes, times: Array, arrivals: Array) -> None:
    found = np.flatnonzero(np.diff(np.isfinite(arrivals).astype(int), prepend=0) > 0)
    pane.step(times, arrivals, "k", where="post")
    pane.plot(times[found], arrivals[found], "o", color="C3", clip_on=False)
    title = f"dot: a plan was found, first at {times[found[0]]:g} s" if len(found) else "no plan"
    pane.set_title(title, loc="left", size=8)


def _tint_stages(pane: Axes, times: Array, stages: list[str]) -> None:
    first = 0
    for stage, run in groupby(stages):
        last = first + len(list(run))
        if stage in _STAGE_TINTS:
            pane.axvspan(times[first], times[last], color=_STAGE_TINTS[stage], lw=0, label=stage)
        first = last


def _csv_text(rows: Array) -> str:
    line = "%.3f" + ",%.17g" * 6 + "\n"
    return f"{_CSV_HEADER}\n" + "".join(line % tuple(row) for row in rows)


def is_own_csv(path: Path) -> bool:
    """Whether a file has our very digits. The header alone may be that of a lab's recording."""
    try:
        text = path.read_text("ascii")
        rows = np.array([line.split(",") for line in text.splitlines()[1:]], float)
    except ValueError:
        return False
    return rows.shape[1:] == (7,) and not rows[-1, 5:].any() and text == _csv_text(rows)


def _outcome(run: Trajectory) -> str:
    if run.error:
        return f"failed {run.error}"
    if not run.info["is_success"]:
        highest, needed = run.energies.max(), run.task.pendulum.max_energy
        energies = f"at most {highest:.4g} J, of {needed:.4g} J upright"
        return f"no success in {run.times[-1]:g} s: it {run.failure} ({energies})"
    settled = "but never at rest to within 0.001 rad and rad/s"
    if run.info["settle_time"] < np.inf:
        settled = f"settled at {run.info['settle_time']:g} s"
    return f"success, upright from {run.info['swing_up_time']:g} s, {settled}"
