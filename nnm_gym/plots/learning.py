"""Learning curves, with a band over the training seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from nnm_gym.curves import Point
from nnm_gym.plots.style import styled
from nnm_gym.support.checks import Array, InputError

_PANELS = {
    "success": ("success, %", 100),
    "mean_return": ("mean return", 1),
    "swing_up_time": ("median swing-up time, s", 1),
}
_LINES = ("-", "--", "-.", ":")


class Band(NamedTuple):
    """A curve over env steps: the median, the minimum and the maximum over the training seeds."""

    steps: Array
    median: Array
    low: Array
    high: Array


def band(points: Sequence[Point], metric: str) -> Band:
    """Summarise the seeds of one method at one limit, over the steps that all of them have reached.

    Between two validations, a seed keeps the earlier score.
    """
    runs: dict[int, list[Point]] = {}
    for point in points:
        run = runs.setdefault(point.seed, [])
        if run and point.env_steps < run[-1].env_steps:
            raise InputError(
                f"{point.method!r} has two runs with the seed {point.seed} at "
                f"{point.torque_limit} N·m; give each run its own seed"
            )
        run.append(point)
    first = max(run[0].env_steps for run in runs.values())
    last = max(min(run[-1].env_steps for run in runs.values()), first)
    steps = np.unique([point.env_steps for point in points if first <= point.env_steps <= last])
    values = [
        np.array([getattr(point, metric) for point in run])[
            np.searchsorted([point.env_steps for point in run], steps, "right") - 1
        ]
        for run in runs.values()
    ]
    return Band(steps, np.median(values, axis=0), np.min(values, axis=0), np.max(values, axis=0))


def learning_curves(points: Sequence[Point], limits: Sequence[str]) -> Figure:
    """A column of panels for each torque limit, and a colour for each method."""
    curves: dict[str, dict[str, list[Point]]] = {}
    for point in (each for each in points if each.torque_limit in limits):
        label = point.method + f" (other {point.changes.replace(' ', ', ')})" * bool(point.changes)
        curves.setdefault(label, {}).setdefault(point.torque_limit, []).append(point)

    with styled(max(2.7 * len(limits), 5.5), 6.6) as figure:
        grid = figure.subplots(len(_PANELS), len(limits), sharex="col", squeeze=False)
        drawn = {}
        for column, limit in zip(grid.T, limits, strict=True):
            for axes, (metric, (name, scale)) in zip(column, _PANELS.items(), strict=True):
                bands = {
                    x: band(each[limit], metric) for x, each in curves.items() if limit in each
                }
                shown = np.hstack([each.median for each in bands.values()] or [np.empty(0)]) * scale
                top = 1.06 * shown[np.isfinite(shown)].max(initial=0)
                top = 104 if metric == "success" else 1.15 * top or 1
                for label, (steps, *values) in bands.items():
                    k, (median, low, high) = list(curves).index(label), scale * np.array(values)
                    style = {"color": f"C{k}", "ls": _LINES[k % 4], "marker": ".", "ms": 3}
                    (line,) = axes.plot(steps / 1e6, median, **style)
                    edges = low.clip(max=2 * top), high.clip(max=2 * top)  # ∞ runs off the top
                    axes.fill_between(steps / 1e6, *edges, color=f"C{k}", alpha=0.18, lw=0)
                    seeds = len({point.seed for point in curves[label][limit]})
                    drawn[f"{label}, {seeds} seed{'s' * (seeds > 1)}"] = line
                axes.set(xscale="log", ylim=(-0.04 * top, top), ylabel=name * (limit == limits[0]))
                if not np.isfinite(shown).any():
                    axes.set_yticks([])
                    axes.text(0.5, 0.5, "most episodes fail", ha="center", transform=axes.transAxes)
            column[0].set_title(f"{limit} N·m")
            low, high = column[-1].get_xlim()
            ticks = LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5))
            column[-1].xaxis.set(
                major_locator=ticks if high > 5 * low else MaxNLocator(4),
                major_formatter="{x:g}",
                minor_formatter=NullFormatter(),
            )
            column[-1].set_xlabel("million env steps of 20 ms")
        figure.legend(
            drawn.values(),
            drawn.keys(),
            title="Validation: the median and the range of the training seeds",
            loc="outside upper center",
            ncols=min(len(limits) + 1, 3),
        )
    return figure
