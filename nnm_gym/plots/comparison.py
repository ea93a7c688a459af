"""Curves that compare controllers. A name keeps its colour and marker within a report."""

import textwrap
from collections.abc import Mapping, Sequence, Sized
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, Locator, LogLocator, NullLocator

from nnm_gym.plots.style import styled

_MARKERS = "osD^vP<>Xhp*dH8x+1234|_"
# With one colour fewer than markers, there are 506 distinct pairs.
_COLOURS = [*TABLEAU_COLORS, "slategrey", "navy", "gold", "darkred", "lime", "magenta", "teal"]
_COLOURS += ["tan", "skyblue", "indigo", "darkgreen", "salmon"]
_SPREAD = 1.3  # the ratio in x over which curves are spread, so that none hides another
# For a two-column paper: the widths of a column and a page in inches, and the font size in points.
_COLUMN, _PAGE, _PAPER_FONT = 3.4, 7.0, 7.5
_THIN: Any = {"lw": 0.8, "markersize": 3}
_STANDING_OUT: Any = {"lw": 2.2, "markersize": 5.5, "alpha": 1, "zorder": 3}
_TIME = "median swing-up time, s"


class Curve(NamedTuple):
    """Values with their intervals. Infinite values are left out, and open intervals are cut."""

    x: Any
    y: Any
    low: Any = ()
    high: Any = ()


class Legend(NamedTuple):
    """The rows of all figures. The first `own` are the user's, and are drawn to stand out."""

    rows: Sequence[str]
    own: int = 0


def points_against_limit(
    names: Legend, curves: Mapping[str, Curve], endings: Mapping[str, str], rungs: Sequence[float]
) -> Figure:
    """Plot the points on each rung, from the strongest motor down. `endings` follow the names."""
    with styled(_COLUMN, 2.3 + _legend_height(curves), _PAPER_FONT) as figure:
        axes = figure.add_subplot(xscale="log", xlabel="torque limit, N·m", ylabel="points")
        drawn = {name: _draw(axes, names, name, curve, **_THIN) for name, curve in curves.items()}
        _draw_intervals(axes, names, curves)
        _plain_ticks(axes.xaxis, FixedLocator(rungs))
        axes.set(xlim=(max(rungs) * 1.2, min(rungs) / 1.2), ylim=(-3, None))
        labels = [_short(name, 18) + endings[name] for name in drawn]
        figure.legend(drawn.values(), labels, loc="outside lower center", ncols=2)
    return figure


def time_against_limit(
    names: Legend, curves: Mapping[str, Curve], floor: Curve | None = None
) -> Figure:
    """Plot swing-up time against torque limit, log-log, with the lower bound `floor`."""
    limits = sorted({x for curve in curves.values() for x in curve.x})
    with styled(_COLUMN, 3.1 + _legend_height(curves), _PAPER_FONT) as figure:
        axes = figure.add_subplot(xscale="log", yscale="log")
        drawn = {name: _draw(axes, names, name, x, **_THIN) for name, x in curves.items()}
        if floor is not None:
            (drawn["floor set by motor power"],) = axes.plot(*floor[:2], "--", c="grey", lw=1)
        _draw_intervals(axes, names, curves)
        _plain_ticks(axes.xaxis, FixedLocator(limits))
        axes.set(xlim=(limits[0] / 1.2, limits[-1] * 1.2), xlabel="torque limit, N·m", ylabel=_TIME)
        low, high = axes.get_ylim()
        _plain_ticks(axes.yaxis, LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
        _legend_below(figure, drawn)
    return figure


def time_by_name(names: Legend, curves: Mapping[str, Curve], where: str) -> Figure:
    """Plot the swing-up times of curves with one point each, side by side and fastest first."""
    order = sorted(curves, key=lambda name: curves[name].y[0])
    placed = {name: curves[name]._replace(x=[k]) for k, name in enumerate(order)}
    with styled(_COLUMN, 2.8, _PAPER_FONT) as figure:
        axes = figure.add_subplot(ylabel=f"{_TIME}\n{where}", xlim=(-0.5, len(order) - 0.5))
        for name, curve in placed.items():
            _draw(axes, names, name, curve)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        _draw_intervals(axes, names, placed)
        labels = map(_short, order)
        axes.set_xticks(range(len(order)), labels, rotation=50, ha="right", rotation_mode="anchor")
    return figure


def time_against_costs(
    names: Legend, points: Mapping[str, Mapping[str, Curve]], where: str
) -> Figure:
    """Plot a panel for each x label in `points`. The markers are hollow, so that all show."""
    height = 2.4 + _legend_height(next(iter(points.values())))
    with styled(_COLUMN, height, _PAPER_FONT) as figure:
        grid, drawn = figure.subplots(1, len(points), sharey=True, squeeze=False)[0], {}
        for axes, (xlabel, panel) in zip(grid, points.items(), strict=True):
            for name, point in panel.items():
                drawn[name] = _draw(axes, names, name, point, ls="", markersize=5.5, mfc="none")
            axes.set(xlabel=textwrap.fill(xlabel, 22))
            axes.margins(0.1)
        grid[0].set_ylim(bottom=0)
        grid[0].set_ylabel(f"{_TIME}\n{where}")
        _legend_below(figure, drawn)
    return figure


def annotated(figure: Figure, note: str) -> Figure:
    """Add `note` in small print at the top of the figure, unless it is empty."""
    if note:
        lines = textwrap.fill(note, round(18 * figure.get_figwidth()))
        figure.suptitle(lines, fontsize=6, parse_math=False)
    return figure


def panels(
    names: Legend, curves: Mapping[str, Mapping[str, Curve]], ylabel: str, sweeps: bool
) -> Figure:
    """Plot a panel for each x label in `curves`. With `sweeps`, the x axes are logarithmic."""
    columns = min(len(curves), 2)
    rows = ceil(len(curves) / columns)
    with styled(_PAGE, 1.7 * rows + 0.6, _PAPER_FONT) as figure:
        drawn = {}
        for place, (xlabel, panel) in enumerate(curves.items(), 1):
            axes = figure.add_subplot(rows, columns, place, xlabel=xlabel, ylabel=ylabel)
            for name, curve in panel.items():
                # Each row is offset a little, or else its markers are, so that none is hidden.
                offset = names.rows.index(name) / len(names.rows)
                shift = _SPREAD ** (offset + 0.5 / len(names.rows) - 0.5) if sweeps else 1
                marked = None if sweeps else (0.15 * offset, 0.15)
                shifted = Curve(np.multiply(curve.x, shift), curve.y)
                drawn[name] = _draw(axes, names, name, shifted, markevery=marked, **_THIN)
            if sweeps:
                axes.set(xscale="log", ylim=(-5, 105))
                sizes = sorted({x for curve in panel.values() for x in curve.x})
                _plain_ticks(axes.xaxis, FixedLocator(sizes), "{x:.2g}")
        _legend_below(figure, drawn, columns=5)
    return figure


def _short(name: str, most: int = 24) -> str:
    name = f" {name}" if name.startswith("_") else name  # or Matplotlib 3.8 would leave it out
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _legend_height(rows: Sized) -> float:
    return 0.14 * ceil(len(rows) / 2)


def _legend_below(figure: Figure, drawn: Mapping[str, Line2D], columns: int = 2) -> None:
    figure.legend(drawn.values(), map(_short, drawn), loc="outside lower center", ncols=columns)


def _plain_ticks(axis: Any, ticks: Locator, form: str = "{x:g}") -> None:
    axis.set_major_locator(ticks)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(form)


def _colour(names: Legend, name: str) -> Any:
    place = names.rows.index(name)
    return "black" if names.own and not place else _COLOURS[place % len(_COLOURS)]


def _draw(axes: Axes, names: Legend, name: str, curve: Curve, **style: Any) -> Line2D:
    place = names.rows.index(name)
    style = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4, **style}
    style |= _STANDING_OUT if place < names.own else {"alpha": 0.65 if names.own else 0.9}
    (line,) = axes.plot(curve.x, curve.y, color=_colour(names, name), **style)
    return line


def _draw_intervals(axes: Axes, names: Legend, curves: Mapping[str, Curve]) -> None:
    bars = {}
    for name, curve in curves.items():
        columns = np.array([curve.x, curve.low, curve.high])
        bars[name] = columns[:, np.isfinite(curve.y) & ~np.isnan(curve.high)]
    ends = np.hstack([each[1:].ravel() for each in bars.values()])
    ends, (bottom, top) = ends[np.isfinite(ends)], axes.get_ylim()
    bottom, top = axes.set_ylim((ends / 1.05).min(initial=bottom), (ends * 1.05).max(initial=top))
    for name, (x, low, high) in bars.items():
        axes.vlines(x, low, high.clip(max=top), colors=[_colour(names, name)], lw=0.8)
