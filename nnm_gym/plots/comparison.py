"""Curves that compare controllers. A name keeps its colour from one figure to the next."""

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

_MARKERS = "osD^vP<>Xhp"


class Curve(NamedTuple):
    """Values with their intervals. Points that are not finite are left out."""

    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()


def time_against_limit(
    names: Sequence[str], curves: Mapping[str, Curve], published: Mapping[str, Curve]
) -> Figure:
    """Settle time over torque limit, log-log, with the paper's points as hollow stars."""
    with styled(7.2, 4.4) as figure:
        axes = figure.add_subplot(xscale="log", yscale="log")
        drawn = {name: _draw(axes, names, name, curve) for name, curve in curves.items()}
        for name, curve in published.items():
            star: Any = {"marker": "*", "markersize": 12, "fillstyle": "none", "linestyle": "none"}
            drawn[f"published {name}"] = _draw(axes, names, name, curve, **star)
        _mark(axes, {x for curve in curves.values() for x in curve.x})
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set(xlabel="torque limit, N·m", ylabel="median settle time, s")
        figure.legend(drawn.values(), drawn.keys(), loc="outside right upper")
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
                drawn[name] = _draw(axes, names, name, curve, **({} if sweeps else {"marker": ""}))
            if sweeps:
                axes.set(xscale="log", ylim=(-5, 105))
                _mark(axes, {x for curve in panel.values() for x in curve.x}, "{x:.2g}")
        figure.legend(drawn.values(), drawn.keys(), loc="outside upper center", ncols=5)
    return figure


def _draw(axes: Axes, names: Sequence[str], name: str, curve: Curve, **style: Any) -> Line2D:
    place = names.index(name)
    colour = colormaps["tab10"](place % 10)
    style = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4, **style}
    (line,) = axes.plot(curve.x, curve.y, color=colour, alpha=0.9, **style)
    if len(curve.low):
        x, low, high = np.array([curve.x, curve.low, curve.high])[:, np.isfinite(curve.high)]
        axes.vlines(x, low, high, colors=[colour])
    return line


def _mark(axes: Axes, ticks: set[float], form: str = "{x:g}") -> None:
    axes.set_xticks(sorted(ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(StrMethodFormatter(form))
