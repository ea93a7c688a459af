"""Plot one episode, with the same panels as the paper's figure of its experiments."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnm_gym.physics.dynamics import wrap
from nnm_gym.plots.style import JOINT_COLOURS, styled
from nnm_gym.support.checks import Array

_JOINTS = ("shoulder", "elbow")
_STAGE_TINTS = {"Bootstrap": "#f6d5d5", "Hold": "#d9f0dc", "Catch": "#d9f0dc", "Search": "#eeeeee"}


def plot_episode(
    title: str,
    times: Array,
    states: Array,
    energies: Array,
    torques: Array,
    max_energy: float,
    stabiliser: Array | None = None,
    stages: Sequence[str] = (),
    arrivals: Array | None = None,
) -> Figure:
    """Plot the angles, the speeds, the commanded torques and the energy against time.

    `stabiliser` is the stabiliser's torque, which only the NNM controllers have. If it is given,
    the figure also shows the phase along the mode, and the energy against that phase. `arrivals`
    adds the times at which a planner expected to be upright. `stabiliser`, `arrivals`, `torques`
    and `stages` have one row fewer than the other arrays.
    """
    labels = ["angle, rad", "speed, rad/s", "torque, N·m", "energy, J"]
    if stabiliser is not None:
        labels.append("phase, rad")
    if arrivals is not None:
        labels.append("predicted arrival, s")
    widths = (2.3,) if stabiliser is None else (2.3, 1)
    with styled(3.65 * sum(widths), 1.6 * len(labels)) as figure:
        figure.suptitle(title)
        grid = figure.add_gridspec(len(labels), len(widths), width_ratios=widths)
        panes = [
            figure.add_subplot(grid[row, 0], xlim=(0, times[-1]), ylabel=label)
            for row, label in enumerate(labels)
        ]
        angle, speed, torque, energy = panes[:4]
        for joint, (name, colour) in enumerate(zip(_JOINTS, JOINT_COLOURS, strict=True)):
            angle.plot(times, states[:, joint], color=colour, label=name)
            speed.plot(times, states[:, 2 + joint], color=colour)
            pale = 1 if stabiliser is None else 0.35
            torque.step(times[:-1], torques[:, joint], colour, where="post", alpha=pale, lw=0.9)
            if stabiliser is not None:
                torque.step(times[:-1], stabiliser[:, joint], colour, where="post", lw=0.9)
        energy.plot(times, energies, "k")
        energy.axhline(max_energy, color="grey", linestyle="--", lw=0.8)
        if stabiliser is not None:
            torque.set_title(
                "pale: the whole torque; solid: the stabiliser's share", loc="left", size=8
            )
            polar = figure.add_subplot(grid[:, 1], projection="polar")
            _draw_phase(panes[4], polar, times, states, energies, max_energy)
        if arrivals is not None:
            _draw_arrivals(panes[-1], times[:-1], arrivals)

        for pane in panes:
            pane.tick_params(labelbottom=pane is panes[-1])
            _tint_stages(pane, times, stages)
        panes[-1].set_xlabel("time, s")
        figure.align_ylabels(panes)
        entries = dict(zip(*angle.get_legend_handles_labels()[::-1], strict=True))
        angle.legend(
            entries.values(), entries.keys(), ncols=4, loc="lower left", bbox_to_anchor=(0, 1)
        )
    return figure


def _draw_phase(
    pane: Axes, polar: Axes, times: Array, states: Array, energies: Array, max_energy: float
) -> None:
    phases = np.arctan2(states[:, 2], wrap(states[:, 0]))
    jumps = np.abs(np.diff(phases, prepend=0)) > np.pi
    pane.plot(times, np.where(jumps, np.nan, phases), "k", lw=0.8)
    polar.plot(np.unwrap(phases), energies, "k", lw=0.7)
    polar.plot(np.linspace(0, 2 * np.pi, 200), np.full(200, max_energy), "--", c="grey", lw=0.8)
    polar.set_title("energy in J over the phase atan2(q̇1, q1)")


def _draw_arrivals(pane: Axes, times: Array, arrivals: Array) -> None:
    planned = np.isfinite(arrivals)
    found = np.flatnonzero(np.diff(planned.astype(int), prepend=0) > 0)
    pane.step(times, arrivals, "k", where="post")
    pane.plot(times[found], arrivals[found], "o", color="C3", clip_on=False)
    title = f"dot: a plan was found, first at {times[found[0]]:g} s" if len(found) else "no plan"
    pane.set_title(title, loc="left", size=8)


def _tint_stages(pane: Axes, times: Array, stages: Sequence[str]) -> None:
    first = 0
    for stage, run in groupby(stages):
        last = first + len(list(run))
        if stage in _STAGE_TINTS:
            pane.axvspan(times[first], times[last], color=_STAGE_TINTS[stage], lw=0, label=stage)
        first = last
