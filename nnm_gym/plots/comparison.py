"""Curves that compare controllers. A name keeps its colour and marker in every figure."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from nnm_gym.plots.style import styled

_MARKERS = "osD^vP<>Xhp*dH8x+1234"
_COLOURS = [
    *(colormaps["tab10"](k) for k in range(10)),
    *("black", "navy", "gold", "darkred", "lime", "magenta", "teal", "tan", "skyblue", "indigo"),
]  # one fewer than the markers, so that 420 rows have 420 pairs
_FAN = 1.3  # the ratio in x over which a sweep's curves are spread, so that none hides another


class Curve(NamedTuple):
    """Values with their intervals. Infinite points are left out, and an open interval runs off."""

    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()


def time_against_limit(names: Sequence[str], curves: Mapping[str, Curve]) -> Figure:
    """Swing-up time over torque limit, log-log."""
    with styled(7.2, 4.4) as figure:
        axes = figure.add_subplot(xscale="log", yscale="log")
        drawn = {name: _draw(axes, names, name, curve) for name, curve in curves.items()}
        _draw_intervals(axes, names, curves)
        _mark(axes, limits := {x for curve in curves.values() for x in curve.x})
        axes.set_xlim(min(limits) / 1.15, max(limits) * 1.15)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set(xlabel="torque limit, N·m", ylabel="median swing-up time, s")
        figure.legend(drawn.values(), drawn.keys(), loc="outside right upper")
    return figure


def time_by_name(names: Sequence[str], curves: Mapping[str, Curve]) -> Figure:
    """The same for curves of one point each: a column for each name, from the fastest on."""
    order = sorted(curves, key=lambda name: curves[name].y[0])
    placed = {name: curves[name]._replace(x=[k]) for k, name in enumerate(order)}
    with styled(7.2, 3.6) as figure:
        axes = figure.add_subplot(ylabel="median swing-up time, s", xlim=(-0.5, len(order) - 0.5))
        for name, curve in placed.items():
            _draw(axes, names, name, curve, markersize=6)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        _draw_intervals(axes, names, placed)
        axes.set_xticks(range(len(order)), order, rotation=30, ha="right", rotation_mode="anchor")
    return figure


def panels(
    names: Sequence[str], curves: Mapping[str, Mapping[str, Curve]], ylabel: str, sweeps: bool
) -> Figure:
    """A panel for each x label in `curves`: marked points on a log axis for sweeps, else lines."""
    columns = min(len(curves), 2)
    rows = ceil(len(curves) / columns)
    with styled(7.2, 2.1 * rows + 0.9) as figure:
        drawn = {}
        for place, (xlabel, panel) in enumerate(curves.items(), 1):
            axes = figure.add_subplot(rows, columns, place, xlabel=xlabel, ylabel=ylabel)
            for name, curve in panel.items():
                if sweeps:
                    shift = _FAN ** ((names.index(name) + 0.5) / len(names) - 0.5)
                    curve = curve._replace(x=[x * shift for x in curve.x])
                drawn[name] = _draw(axes, names, name, curve, **({} if sweeps else {"marker": ""}))
            if sweeps:
                axes.set(xscale="log", ylim=(-5, 105))
                axes.tick_params("x", labelsize="x-small")
                _mark(axes, {x for curve in panel.values() for x in curve.x}, "{x:.2g}")
        figure.legend(drawn.values(), drawn.keys(), loc="outside upper center", ncols=5)
    return figure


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
        axes.vlines(x, low, high.clip(max=top), colors=[_colour(names, name)])


def _mark(axes: Axes, ticks: set[float], form: str = "{x:g}") -> None:
    axes.set_xticks(sorted(ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(StrMethodFormatter(form))
