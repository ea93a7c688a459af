"""Draw the figures that some results have data for. A row has one colour and marker in all."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Sized
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, Locator, LogLocator, NullLocator

from nnm_gym.agents.rows import is_baseline
from nnm_gym.benchmark.conditions import DISTURBANCES, FAMILIES
from nnm_gym.benchmark.ladder import RUNGS
from nnm_gym.benchmark.report.tables import has_scores, ranking
from nnm_gym.benchmark.summary import Board, Cell, Summary
from nnm_gym.planning.floor import power_floor
from nnm_gym.plots.style import styled
from nnm_gym.support.spelling import limit_text

_COSTS = {"work": "mean work, J", "peak_speed": "mean peak joint speed, rad/s"}
_TIME = "median swing-up time, s"
_MOST_ROWS = 8  # beyond this, the user's rows are drawn among only these baselines:
_CHOSEN = ("mpc", "nnm-mode2", "ppo-curriculum", "ppo-no-aids", "ppo-sparse", "ppo-stock")
_MARKERS = "osD^vP<>Xhp*dH8x+1234|_"
# With one colour fewer than markers, there are 506 distinct pairs.
_COLOURS = [*TABLEAU_COLORS, "slategrey", "navy", "gold", "darkred", "lime", "magenta", "teal"]
_COLOURS += ["tan", "skyblue", "indigo", "darkgreen", "salmon"]
_SPREAD = 1.3  # the ratio in x over which curves are spread, so that none hides another
# For a two-column paper: the widths of a column and a page in inches, and the font size in points.
_COLUMN, _PAGE, _FONT = 3.4, 7.0, 7.5
_THIN = {"lw": 0.8, "markersize": 3}
_STANDING_OUT = {"lw": 2.2, "markersize": 5.5, "alpha": 1, "zorder": 3}

Rows = dict[str, list[Cell]]
Curves = dict[str, Any]  # each row's points: (x, y), or with their intervals (x, y, low, high)


class Picture(NamedTuple):
    name: str  # the stem of its file names
    title: str
    caption: str
    figure: Figure
    left_out: Sequence[str] = ()  # the rows whose median time is infinite


def figures(results: Summary) -> Iterator[Picture]:
    """Draw the figures one by one. Each notes any change to the suite's task."""
    for picture in _Artist(results).pictures():
        notes = [f"Changed from the suite: {results.changes}."] if results.changes else []
        if left_out := ", ".join(map(results.title, picture.left_out)):
            notes.append(f"Not drawn, as half or more of the episodes fail: {left_out}.")
        if notes:
            lines = textwrap.fill(" ".join(notes), round(18 * picture.figure.get_figwidth()))
            picture.figure.suptitle(lines, fontsize=6, parse_math=False)
        yield picture


class _Artist:
    """Draws the cells of the first start. The user's rows come first, and stand out."""

    def __init__(self, results: Summary) -> None:
        self._results, self._start = results, results.settings.conditions[0].task.start
        own = [name for name in results.settings.rows if not is_baseline(name)]
        others = list(filter(is_baseline, results.settings.rows))
        if own and len(results.settings.rows) > _MOST_ROWS:
            others = [name for name in others if name in _CHOSEN] or others
        self._names, self._standing_out = own + others, own if others else []
        cells = [cell for cell in results.cells if cell.condition.task.start == self._start]
        self._cells = [cell for name in self._names for cell in cells if cell.controller == name]

    def pictures(self) -> Iterator[Picture]:
        results = self._results
        if has_scores(results) and results.standings.keys() & self._names:
            yield self._ladder()
        for board in dict.fromkeys(Board.of(cell.condition) for cell in self._cells):
            ranked = chain(*ranking(results, board).values())
            rows = {name: results.cells_on(name, board) for name in ranked if name in self._names}
            which = board.robot or ("friction" if board.family == FAMILIES[1] else "")
            for draw in (self._times, self._costs) if any(map(_swings_up, rows.values())) else ():
                picture = draw(rows)
                name, title = f"{picture.name}-{which}", f"{picture.title}, {which}"
                yield picture._replace(name=name, title=title) if which else picture
        yield from self._robustness()
        yield from self._trajectories()

    def _ladder(self) -> Picture:
        curves, labels = {}, []
        for row in sorted(self._results.standings.values(), key=lambda each: -each.score().value):
            if row.name in self._names:
                points = row.rung_scores()[:, list(map(RUNGS.index, row.times))]
                curves[row.name] = list(row.times), points.mean(0), points.min(0), points.max(0)
                labels.append(f"{self._label(row.name, 18)}: {row.score().value:.1f}")
        with styled(_COLUMN, 2.3 + _legend_height(curves), _FONT) as figure:
            axes = figure.add_subplot(xscale="log", xlabel="torque limit, N·m", ylabel="points")
            lines = [self._draw(axes, name, curve, **_THIN) for name, curve in curves.items()]
            self._draw_intervals(axes, curves)
            _plain_ticks(axes.xaxis, FixedLocator(RUNGS))
            axes.set(xlim=(max(RUNGS) * 1.2, min(RUNGS) / 1.2), ylim=(-3, None))
            figure.legend(lines, labels, loc="outside lower center", ncols=2)
        caption = "The bars span the training seeds. The legend has each row's score."
        return Picture("ladder", "Points on each rung", caption, figure)

    def _times(self, rows: Rows) -> Picture:
        curves = {
            name: np.transpose([(_place(cell), *cell.swing_up_time) for cell in cells])
            for name, cells in rows.items()
            if _swings_up(cells)
        }
        left_out = [name for name, cells in rows.items() if cells and name not in curves]
        caption = (
            f"From {self._start}, with 95% intervals. A failure counts as an infinite time: an "
            "infinite median is not drawn, and an infinite interval runs off the top."
        )
        cells = [cell for name in curves for cell in rows[name]]
        if len(limits := {cell.condition.task.torque_limit for cell in cells}) == 1:
            figure = self._side_by_side(curves, limits.pop())
            return Picture("times", "Swing-up time", caption, figure, left_out)
        if any(shoulder and elbow and shoulder != elbow for shoulder, elbow in limits):
            caption += " Unequal torque limits are plotted at their mean."
        with styled(_COLUMN, 3.1 + _legend_height(curves), _FONT) as figure:
            axes = figure.add_subplot(xscale="log", yscale="log", ylabel=_TIME)
            lines = {name: self._draw(axes, name, curve, **_THIN) for name, curve in curves.items()}
            if floor := _floor(cells):
                (line,) = axes.plot(list(floor), list(floor.values()), "--", c="grey", lw=1)
                lines["floor set by motor power"] = line
                caption += " Below the grey line, the motors cannot supply the energy."
            self._draw_intervals(axes, curves)
            places = sorted(set(map(_place, cells)))
            _plain_ticks(axes.xaxis, FixedLocator(places))
            axes.set(xlim=(places[0] / 1.2, places[-1] * 1.2), xlabel="torque limit, N·m")
            low, high = axes.get_ylim()
            _plain_ticks(axes.yaxis, LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
            self._legend(figure, lines)
        return Picture("times", "Time against torque limit", caption, figure, left_out)

    def _side_by_side(self, curves: Curves, limit: tuple[float, float]) -> Figure:
        """The times at a single torque limit, with the fastest row first."""
        order = sorted(curves, key=lambda name: curves[name][1, 0])
        placed = {name: ([k], *curves[name][1:]) for k, name in enumerate(order)}
        with styled(_COLUMN, 2.8, _FONT) as figure:
            ylabel = f"{_TIME}\n{self._where(limit)}"
            axes = figure.add_subplot(ylabel=ylabel, xlim=(-0.5, len(order) - 0.5))
            for name, point in placed.items():
                self._draw(axes, name, point)
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
            self._draw_intervals(axes, placed)
            slanted: Any = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
            axes.set_xticks(range(len(order)), map(self._label, order), **slanted)
        return figure

    def _costs(self, rows: Rows) -> Picture:
        """The figure is for the limit where the most rows swing up; in a tie, for the strongest."""
        at_limit = defaultdict(list)
        for cell in chain(*rows.values()):
            at_limit[cell.condition.task.torque_limit].append(cell)
        timed = {limit: list(filter(_has_time, cells)) for limit, cells in at_limit.items()}
        limit = max(timed, key=lambda each: (len(timed[each]), sum(each)))
        cells, lines = timed[limit], {}
        # Older formats lack a cost.
        keys = [key for key in _COSTS if not all(math.isnan(cell.costs[key]) for cell in cells)]
        with styled(_COLUMN, 2.4 + _legend_height(cells), _FONT) as figure:
            grid = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
            for axes, key in zip(grid, keys, strict=True):
                for cell in cells:  # the markers are hollow, so that all show
                    name, point = cell.controller, (cell.costs[key], cell.swing_up_time.value)
                    lines[name] = self._draw(axes, name, point, ls="", markersize=5.5, mfc="none")
                axes.set(xlabel=textwrap.fill(_COSTS[key], 22))
                axes.margins(0.1)
            grid[0].set(ylim=(0, None), ylabel=f"{_TIME}\n{self._where(limit)}")
            self._legend(figure, lines)
        caption = f"Episodes {self._where(limit)}. Both costs are measured over whole episodes."
        left_out = [cell.controller for cell in at_limit[limit] if not _has_time(cell)]
        return Picture("costs", "Time against work and speed", caption, figure, left_out)

    def _robustness(self) -> Iterator[Picture]:
        sweeps: dict[str, dict[str, Curves]] = defaultdict(lambda: defaultdict(dict))
        for cell in self._cells:
            if kind := cell.condition.disturbance:
                panels = sweeps[limit_text(cell.condition.task.torque_limit)]
                panel = panels[f"{kind}, {DISTURBANCES[kind].unit}"]
                sizes, rates = panel.setdefault(cell.controller, ([], []))
                sizes.append(cell.condition.size)
                rates.append(100 * cell.success.value)
        caption = "The controllers keep the nominal model. Curves are shifted a little sideways."
        for place, (limit, panels) in enumerate(sweeps.items()):
            name = f"robustness-{limit.replace(':', '_')}" if place else "robustness"
            figure = self._panels(panels, "success, %", are_sweeps=True)
            yield Picture(name, f"Robustness at {limit} N·m", caption, figure)

    def _trajectories(self) -> Iterator[Picture]:
        panels: dict[str, Curves] = defaultdict(dict)
        for cell in self._cells:
            if trace := self._results.traces.get((cell.controller, cell.condition)):
                label = f"time at {limit_text(cell.condition.task.torque_limit)} N·m, s"
                label += f" ({cell.condition.family})" if cell.condition.family else ""
                panels[label][cell.controller] = trace["time"], trace["energy"]
        if panels:
            caption = "The energy in the episode of seed 0, until a little after the swing-up."
            figure = self._panels(panels, "energy, J", are_sweeps=False)
            yield Picture("trajectories", "Sample trajectories", caption, figure)

    def _panels(self, panels: Mapping[str, Curves], ylabel: str, are_sweeps: bool) -> Figure:
        """Draw a panel for each x label. Sweeps have logarithmic x axes."""
        rows, columns, lines = math.ceil(len(panels) / 2), min(len(panels), 2), {}
        with styled(_PAGE, 1.7 * rows + 0.6, _FONT) as figure:
            for place, (xlabel, panel) in enumerate(panels.items(), 1):
                axes = figure.add_subplot(rows, columns, place, xlabel=xlabel, ylabel=ylabel)
                for name, (x, y) in panel.items():
                    # Each row is offset a little, or else its markers are, so that none is hidden.
                    offset = self._names.index(name) / len(self._names)
                    if are_sweeps:
                        x = np.multiply(x, _SPREAD ** (offset + 0.5 / len(self._names) - 0.5))
                    marked = None if are_sweeps else (0.15 * offset, 0.15)
                    lines[name] = self._draw(axes, name, (x, y), markevery=marked, **_THIN)
                if are_sweeps:
                    axes.set(xscale="log", ylim=(-5, 105))
                    sizes = sorted({size for x, _ in panel.values() for size in x})
                    _plain_ticks(axes.xaxis, FixedLocator(sizes), "{x:.2g}")
            self._legend(figure, lines, columns=5)
        return figure

    def _draw(self, axes: Any, name: str, curve: Any, **style: Any) -> Any:
        marker = _MARKERS[self._names.index(name) % len(_MARKERS)]
        usual = {"marker": marker, "markersize": 4, "alpha": 0.65 if self._standing_out else 0.9}
        style = usual | style | (_STANDING_OUT if name in self._standing_out else {})
        return axes.plot(*curve[:2], color=self._colour(name), **style)[0]

    def _draw_intervals(self, axes: Any, curves: Curves) -> None:
        """An infinite value has no bar, and the bar of an infinite interval is cut at the top."""
        bars = {}
        for name, (x, y, low, high) in curves.items():
            bars[name] = np.array([x, low, high])[:, np.isfinite(y) & ~np.isnan(high)]
        ends = np.hstack([each[1:].ravel() for each in bars.values()])
        ends, (bottom, top) = ends[np.isfinite(ends)], axes.get_ylim()
        _, top = axes.set_ylim((ends / 1.05).min(initial=bottom), (ends * 1.05).max(initial=top))
        for name, (x, low, high) in bars.items():
            axes.vlines(x, low, high.clip(max=top), colors=[self._colour(name)], lw=0.8)

    def _colour(self, name: str) -> str:
        place = self._names.index(name)
        return "black" if self._standing_out and not place else _COLOURS[place % len(_COLOURS)]

    def _label(self, name: str, most: int = 24) -> str:
        text = self._results.title(name)
        text = f" {text}" if text.startswith("_") else text  # or Matplotlib 3.8 would leave it out
        return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"

    def _legend(self, figure: Figure, lines: Mapping[str, Any], columns: int = 2) -> None:
        labels = map(self._label, lines)
        figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns)

    def _where(self, limit: tuple[float, float]) -> str:
        return f"from {self._start} at {limit_text(limit)} N·m"


def _has_time(cell: Cell) -> bool:
    return math.isfinite(cell.swing_up_time.value)


def _swings_up(cells: list[Cell]) -> bool:
    return any(map(_has_time, cells))


def _place(cell: Cell) -> float:
    """A cell's position on the torque axis: the mean of its nonzero torque limits."""
    return fmean(limit for limit in cell.condition.task.torque_limit if limit)


def _floor(cells: list[Cell]) -> dict[float, float]:
    """The lower bound on swing-up time at each place, if it holds."""
    first = cells[0].condition
    if first.is_altered or first.task.start != "hanging" or first.task.rig.torque_noise:
        return {}
    lowest = dict(sorted(((_place(x), power_floor(x.condition.task)) for x in cells), reverse=True))
    return {place: floor for place, floor in lowest.items() if floor > 0}


def _legend_height(rows: Sized) -> float:
    return 0.14 * math.ceil(len(rows) / 2)


def _plain_ticks(axis: Any, ticks: Locator, form: str = "{x:g}") -> None:
    axis.set_major_locator(ticks)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(form)
