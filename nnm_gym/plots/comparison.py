"""Curves that compare controllers. A name keeps its colour and marker in every figure."""

import textwrap
from collections.abc import Mapping, Sequence, Sized
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from nnm_gym.plots.style import styled

_MARKERS = "osD^vP<>Xhp*dH8x+1234|_"
_COLOURS = [
    *(colormaps["tab10"](k) for k in range(10)),
    *("black", "navy", "gold", "darkred", "lime", "magenta", "teal", "tan", "skyblue", "indigo"),
    *("darkgreen", "salmon"),
]  # one fewer than the markers, so that 506 rows have 506 pairs
_FAN = 1.3  # the ratio in x over which curves are spread, so that none hides another
_COLUMN, _PAGE, _PAPER_FONT = 3.4, 7.0, 7.5  # inches and points, for a paper of two columns
_THIN: Any = {"lw": 0.8, "markersize": 3}
_TIME = "median swing-up time, s"


class Curve(NamedTuple):
    """Values with their intervals. Infinite points are left out, and an open interval runs off."""

    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()


def time_against_limit(names: Sequence[str], curves: Mapping[str, Curve], floor: Curve) -> Figure:
    """Swing-up time over torque limit, log-log, above the `floor` that motor power sets."""
    limits = sorted({x for curve in curves.values() for x in curve.x})
    nearest = min(b / a for a, b in pairwise(limits)) if limits[1:] else _FAN
    fanned = {
        name: _shifted(curve, place, len(curves), min(_FAN, nearest**0.6))
        for place, (name, curve) in enumerate(curves.items())
    }
    with styled(_COLUMN, 3.1 + _legend_height(curves), _PAPER_FONT) as figure:
        axes = figure.add_subplot(xscale="log", yscale="log")
        drawn = {name: _draw(axes, names, name, x, **_THIN) for name, x in fanned.items()}
        if floor.x:
            (drawn["floor set by motor power"],) = axes.plot(
                floor.x, floor.y, "--", color="grey", lw=1
            )
        _draw_intervals(axes, names, fanned)
        _mark(axes, set(limits))
        axes.set_xlim(limits[0] / 1.2, limits[-1] * 1.2)
        _plain_log(axes.yaxis)
        axes.set(xlabel="torque limit, N·m", ylabel=_TIME)
        _legend_below(figure, drawn)
    return figure


def time_by_name(names: Sequence[str], curves: Mapping[str, Curve]) -> Figure:
    """The same for curves of one point each: a column for each name, from the fastest on."""
    order = sorted(curves, key=lambda name: curves[name].y[0])
    placed = {name: curves[name]._replace(x=[k]) for k, name in enumerate(order)}
    with styled(_COLUMN, 2.8, _PAPER_FONT) as figure:
        axes = figure.add_subplot(ylabel=_TIME, xlim=(-0.5, len(order) - 0.5))
        for name, curve in placed.items():
            _draw(axes, names, name, curve)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        _draw_intervals(axes, names, placed)
        labels = map(_short, order)
        axes.set_xticks(range(len(order)), labels, rotation=50, ha="right", rotation_mode="anchor")
    return figure


def time_against_costs(
    names: Sequence[str], points: Mapping[str, Mapping[str, Curve]], where: str
) -> Figure:
    """A panel for each x label in `points`. The markers are hollow, so that none hides another."""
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
    """With a line of small print on top, if there is one."""
    if note:
        lines = textwrap.fill(note, round(18 * figure.get_figwidth()))
        figure.suptitle(lines, fontsize=6, parse_math=False)
    return figure


def panels(
    names: Sequence[str], curves: Mapping[str, Mapping[str, Curve]], ylabel: str, sweeps: bool
) -> Figure:
    """A panel for each x label in `curves`: marked points on a log axis for sweeps, else lines."""
    columns = min(len(curves), 2)
    rows = ceil(len(curves) / columns)
    with styled(_PAGE, 1.7 * rows + 0.6, _PAPER_FONT) as figure:
        drawn = {}
        for place, (xlabel, panel) in enumerate(curves.items(), 1):
            axes = figure.add_subplot(rows, columns, place, xlabel=xlabel, ylabel=ylabel)
            for name, curve in panel.items():
                if sweeps:
                    curve = _shifted(curve, names.index(name), len(names), _FAN)
                # Lines that meet still show by their markers, each of which has its own phase.
                spaced = {"markevery": (0.15 * names.index(name) / len(names), 0.15)}
                drawn[name] = _draw(axes, names, name, curve, **_THIN, **{} if sweeps else spaced)
            if sweeps:
                axes.set(xscale="log", ylim=(-5, 105))
                _mark(axes, {x for curve in panel.values() for x in curve.x}, "{x:.2g}")
        figure.legend(drawn.values(), map(_short, drawn), loc="outside lower center", ncols=5)
    return figure


def _shifted(curve: Curve, place: int, count: int, fan: float) -> Curve:
    """On a logarithmic axis, to its own place among `count` curves that span the ratio `fan`."""
    return curve._replace(x=[x * fan ** ((place + 0.5) / count - 0.5) for x in curve.x])


def _short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"


def _legend_height(rows: Sized) -> float:
    return 0.14 * ceil(len(rows) / 2)


def _legend_below(figure: Figure, drawn: Mapping[str, Line2D]) -> None:
    figure.legend(drawn.values(), map(_short, drawn), loc="outside lower center", ncols=2)


def _plain_log(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _colour(names: Sequence[str], name: str) -> Any:
    return _COLOURS[names.index(name) % len(_COLOURS)]


def _draw(axes: Axes, names: Sequence[str], name: str, curve: Curve, **style: Any) -> Line2D:
    style = {"marker": _MARKERS[names.index(name) % len(_MARKERS)], "markersize": 4, **style}
    (line,) = axes.plot(curve.x, curve.y, color=_colour(names, name), alpha=0.9, **style)
    return line


def _draw_intervals(axes: Axes, names: Sequence[str], curves: Mapping[str, Curve]) -> None:
    bars = {}
    for name, curve in curves.items():
        columns = np.array([curve.x, curve.low, curve.high])
        bars[name] = columns[:, np.isfinite(curve.y) & ~np.isnan(curve.high)]
    ends = np.hstack([each[1:].ravel() for each in bars.values()])
    ends, (bottom, top) = ends[np.isfinite(ends)], axes.get_ylim()
    bottom, top = axes.set_ylim((ends / 1.05).min(initial=bottom), (ends * 1.05).max(initial=top))
    for name, (x, low, high) in bars.items():
        axes.vlines(x, low, high.clip(max=top), colors=[_colour(names, name)], lw=0.8)


def _mark(axes: Axes, ticks: set[float], form: str = "{x:g}") -> None:
    axes.set_xticks(sorted(ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(StrMethodFormatter(form))
