"""Learning curves, with a band over the training seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from nnm_gym.controllers.learned.policies import MODEL_FREE
from nnm_gym.curves import Point
from nnm_gym.curves.sb3_logs import IN_TRAINING
from nnm_gym.plots.rows import chosen_rows, row_styles
from nnm_gym.plots.style import styled
from nnm_gym.support.checks import Array

_PANELS = {
    "success": ("success, %", 100),
    "mean_return": ("mean return", 1),
    "swing_up_time": ("median swing-up time, s", 1),
}
_SAME_LENGTH = 0.98  # a run that ends at this fraction of another has only been rounded otherwise


def runs_of(points: Sequence[Point]) -> list[list[Point]]:
    """Split the points of one method at one limit by seed, and sort them by their env steps.

    Where a resumed run was validated twice at the same step, the later line counts.
    """
    runs: dict[int, dict[int, Point]] = {}
    for point in points:
        runs.setdefault(point.seed, {})[point.env_steps] = point
    return [[run[steps] for steps in sorted(run)] for run in runs.values()]


def band(runs: Sequence[Sequence[Point]], metric: str) -> tuple[Array, ...]:
    """Return env steps from when all runs have a score, and the median, least and most at each.

    Between two validations, a run keeps the earlier score. After its last, it no longer counts.
    """
    first = max(run[0].env_steps for run in runs)
    steps = np.unique([x.env_steps for run in runs for x in run if x.env_steps >= first])
    values = np.empty((len(runs), len(steps)))
    for row, run in zip(values, runs, strict=True):
        latest = np.searchsorted([point.env_steps for point in run], steps, "right") - 1
        row[:] = [getattr(run[k], metric) for k in latest]
    ends = np.array([run[-1].env_steps for run in runs])
    columns = [values[ends >= _SAME_LENGTH * step, k] for k, step in enumerate(steps)]
    return steps, *(np.array([f(x) for x in columns]) for f in (np.median, np.min, np.max))


def learning_curves(points: Sequence[Point], limits: Sequence[str]) -> Figure:
    """A column of panels for each torque limit. The baselines make room for the user's methods."""
    names = dict.fromkeys(each.method for each in points if each.torque_limit in limits)
    looks, shown = row_styles(names), {*chosen_rows(names), *(names.keys() - MODEL_FREE)}
    curves: dict[str, dict[str, list[Point]]] = {}
    styles = {}
    for point in (x for x in points if x.torque_limit in limits and x.method in shown):
        curves.setdefault(_label(point), {}).setdefault(point.torque_limit, []).append(point)
        line = "--" if point.changes == IN_TRAINING else "-"
        styles[_label(point)] = looks[point.method] | {"ls": line}

    with styled(max(2.7 * len(limits), 5.5), 6.6) as figure:
        grid = figure.subplots(len(_PANELS), len(limits), sharex="col", squeeze=False)
        drawn: dict[str, Line2D] = {}
        for column, limit in zip(grid.T, limits, strict=True):
            runs = {label: runs_of(each[limit]) for label, each in curves.items() if limit in each}
            for axes, metric in zip(column, _PANELS, strict=True):
                lines = _draw_panel(axes, metric, runs, styles)
                axes.set_ylabel(_PANELS[metric][0] if limit == limits[0] else "")
            drawn |= {f"{label}, {_seeds_text(runs[label])}": lines[label] for label in runs}
            column[0].set_title(f"{limit} N·m")
            _label_steps(column[-1])
        title = "Validation: the median and the range of the training seeds"
        place: Any = {"loc": "outside upper center", "ncols": min(len(limits) + 1, 3)}
        figure.legend(drawn.values(), drawn.keys(), title=title, **place)
    return figure


def _label(point: Point) -> str:
    if point.changes == IN_TRAINING:
        return f"{point.method} (training episodes)"
    others = point.changes.replace(" ", ", ")
    return f"{point.method} (other {others})" if others else point.method


def _seeds_text(runs: Sequence[Sequence[Point]]) -> str:
    ends = np.array([run[-1].env_steps for run in runs])
    whole = np.count_nonzero(ends >= _SAME_LENGTH * ends.max())
    text = "1 seed" if len(runs) == 1 else f"{len(runs)} seeds"
    return text if whole == len(runs) else f"{text}, {whole} to the end"


def _draw_panel(
    axes: Axes, metric: str, runs: Mapping[str, list[list[Point]]], styles: Mapping[str, Any]
) -> dict[str, Line2D]:
    scale, lines = _PANELS[metric][1], {}
    bands = {label: band(each, metric) for label, each in runs.items()}
    medians = scale * np.hstack([[], *(median for _, median, _, _ in bands.values())])
    finite = medians[np.isfinite(medians)]
    top = 104 if metric == "success" else 1.2 * finite.max(initial=0) or 1
    for label, (steps, *values) in bands.items():
        median, low, high = scale * np.array(values)
        (lines[label],) = axes.plot(steps / 1e6, median, ms=2.5, **styles[label])
        edges = low.clip(max=2 * top), high.clip(max=2 * top)  # ∞ runs off the top
        axes.fill_between(steps / 1e6, *edges, color=styles[label]["color"], alpha=0.18, lw=0)
    axes.set(xscale="log", ylim=(-0.04 * top, top))
    if not finite.size:
        text = "not recorded" if np.isnan(medians).all() else "most episodes fail"
        axes.set_yticks([])
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
    return lines


def _label_steps(axes: Axes) -> None:
    low, high = axes.get_xlim()
    ticks = LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5))
    axes.xaxis.set(
        major_locator=ticks if high > 5 * low else MaxNLocator(4),
        major_formatter="{x:g}",
        minor_formatter=NullFormatter(),
    )
    axes.set_xlabel("million env steps of 20 ms")
