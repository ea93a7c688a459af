"""Draw the figures that some results have data for."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, Locator, LogLocator, NullLocator

from nnm_gym import RUNGS
from nnm_gym.agents.rows import is_baseline, title_of
from nnm_gym.benchmark.conditions import DISTURBANCES, FAMILIES
from nnm_gym.benchmark.ladder import BUDGETS, STARTS, Standing
from nnm_gym.benchmark.report.tables import ranking
from nnm_gym.benchmark.summary import Board, Cell, Summary
from nnm_gym.planning.floor import power_floor
from nnm_gym.plots.rows import MOST_ROWS, chosen_rows, row_styles
from nnm_gym.plots.style import styled
from nnm_gym.support.spelling import limit_text

_COSTS = {"work": "mean work, J", "peak_speed": "mean peak joint speed, rad/s"}
_TIME = "median swing-up time, s"
_SPREAD = 1.3  # the ratio in x over which curves are spread, so that none hides another
# For a two-column paper: the widths of a column and a page in inches, and the font size in points.
_COLUMN, _PAGE, _FONT = 3.4, 7.0, 7.5
_THIN = {"lw": 1, "markersize": 3.5, "alpha": 0.9}
_STANDING_OUT = {"lw": 2.2, "markersize": 5.5, "zorder": 3}
_LONGEST_LABEL = 24  # characters

Rows = dict[str, list[Cell]]
Curves = dict[str, Any]  # each row's points: (x, y), or with their intervals (x, y, low, high)


class Picture(NamedTuple):
    name: str  # the stem of its file names
    title: str
    caption: str
    figure: Figure


def figures(results: Summary, rows: Sequence[str] | None = None) -> Iterator[Picture]:
    """Draw the figures one by one, with the given rows, or else with eight at most."""
    for picture in _Artist(results, rows).pictures():
        if not rows and len(results.settings.rows) > MOST_ROWS:
            more = "It shows eight rows at most; nnm-gym report --rows draws those that you name."
            picture = picture._replace(caption=f"{picture.caption} {more}")
        yield picture


class _Artist:
    """Draws the cells of the first start. The user's rows come first, and stand out."""

    def __init__(self, results: Summary, rows: Sequence[str] | None) -> None:
        self._results, self._start = results, results.settings.conditions[0].task.start
        self._asked, self._styles = rows, row_styles(results.settings.rows)
        cells = [cell for cell in results.cells if cell.condition.task.start == self._start]
        self._names = self._shown(dict.fromkeys(cell.controller for cell in cells))
        self._cells = [cell for name in self._names for cell in cells if cell.controller == name]

    def _shown(self, names: Collection[str]) -> list[str]:
        return (
            [name for name in self._asked if name in names] if self._asked else chosen_rows(names)
        )

    def pictures(self) -> Iterator[Picture]:
        results = self._results
        for suite, standings in results.standings.items():
            yield from self._ladder(suite, {each.name: each for each in standings})
        yield from self._experience(results.standings.get("ladder", ()))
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

    def _ladder(self, suite: str, rows: Mapping[str, Standing]) -> Iterator[Picture]:
        curves, scores = {}, {name: f": {row.score().value:.1f}" for name, row in rows.items()}
        for row in (row for name, row in rows.items() if name in self._shown(rows)):
            points = row.rung_scores()[:, list(map(RUNGS.index, row.times))]
            curves[row.name] = list(row.times), points.mean(0), points.min(0), points.max(0)
        if curves:
            with self._figure(_COLUMN, 2.8) as figure:
                axes = figure.add_subplot(ylabel=f"points from {STARTS[suite]}")
                _legend(figure, self._draw_with_intervals(axes, curves), scores)
                _torque_axis(axes, RUNGS)
                axes.set_ylim(bottom=-3)
            caption = "The bars span the training seeds. The legend has each row's score."
            yield Picture(suite, f"Points on each rung, from {STARTS[suite]}", caption, figure)

    def _experience(self, standings: Iterable[Standing]) -> Iterator[Picture]:
        curves = {}
        for row in standings:
            within = {steps: row.within(steps) for steps in sorted(row.env_steps.values())}
            if scores := [(steps / 1e6, *x.score()) for steps, x in within.items() if x.times]:
                curves[row.name] = np.transpose(scores)
        if curves := {name: curves[name] for name in curves if name in self._shown(curves)}:
            with self._figure(_COLUMN, 2.8) as figure:
                axes = figure.add_subplot(xscale="log", xlabel="million env steps", ylabel="score")
                _legend(figure, self._draw_with_intervals(axes, curves, drawstyle="steps-post"))
                for budget in BUDGETS:
                    axes.axvline(budget / 1e6, color="grey", lw=0.8, ls=":")
                axes.set_ylim(bottom=-1)
                _plain_ticks(axes.xaxis, LogLocator())
            caption = (
                "The score on the rungs whose agents have learned from at most so many env steps, "
                "with 95% intervals. It shows the model-free rows whose env steps were recorded."
            )
            yield Picture("experience", "Score against experience", caption, figure)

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
            with self._figure(_COLUMN, 2.8, left_out) as figure:
                axes = figure.add_subplot(ylabel=self._time_label(limits.pop()))
                self._draw_side_by_side(axes, curves)
            return Picture("times", "Swing-up time", caption, figure)
        if any(shoulder and elbow and shoulder != elbow for shoulder, elbow in limits):
            caption += " Unequal torque limits are plotted at their mean."
        with self._figure(_COLUMN, 3.6, left_out) as figure:
            axes = figure.add_subplot(yscale="log", ylabel=_TIME)
            if floor := _floor(cells):
                (line,) = axes.plot(list(floor), list(floor.values()), "--", c="grey", lw=1)
                caption += " Below the grey line, the motors cannot supply the energy."
            lines = self._draw_with_intervals(axes, curves)
            _legend(figure, lines | {"floor set by motor power": line} if floor else lines)
            _torque_axis(axes, set(map(_place, cells)))
            low, high = axes.get_ylim()
            _plain_ticks(axes.yaxis, LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
        return Picture("times", "Time against torque limit", caption, figure)

    def _draw_side_by_side(self, axes: Any, curves: Curves) -> None:
        """The times at a single torque limit, with the fastest row first."""
        order = sorted(curves, key=lambda name: curves[name][1, 0])
        self._draw_with_intervals(axes, {x: ([k], *curves[x][1:]) for k, x in enumerate(order)})
        axes.set(xlim=(-0.5, len(order) - 0.5), ylim=(0, None))
        slanted: Any = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(order)), map(_label, order), **slanted)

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
        left_out = [cell.controller for cell in at_limit[limit] if not _has_time(cell)]
        with self._figure(_COLUMN, 2.9, left_out) as figure:
            grid = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
            for axes, key in zip(grid, keys, strict=True):
                for cell in cells:  # the markers are hollow, so that all show
                    name, point = cell.controller, (cell.costs[key], cell.swing_up_time.value)
                    lines[name] = self._draw(axes, name, point, ls="", markersize=5.5, mfc="none")
                axes.set(xlabel=textwrap.fill(_COSTS[key], 22))
                axes.margins(0.1)
            longest = max(cell.swing_up_time.value for cell in cells)
            grid[0].set(ylim=(0, 1.1 * longest or None), ylabel=self._time_label(limit))
            _legend(figure, lines)
        caption = "Both costs are measured over whole episodes."
        return Picture("costs", "Time against work and speed", caption, figure)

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
        with self._figure(_PAGE, 1.7 * rows + 0.6) as figure:
            for place, (xlabel, panel) in enumerate(panels.items(), 1):
                axes = figure.add_subplot(rows, columns, place, xlabel=xlabel, ylabel=ylabel)
                for name, (x, y) in panel.items():
                    # Each row is offset a little, or else its markers are, so that none is hidden.
                    offset = self._names.index(name) / len(self._names)
                    if are_sweeps:
                        x = np.multiply(x, _SPREAD ** (offset + 0.5 / len(self._names) - 0.5))
                    marked = None if are_sweeps else (0.15 * offset, 0.15)
                    lines[name] = self._draw(axes, name, (x, y), markevery=marked)
                if are_sweeps:
                    axes.set(xscale="log", ylim=(-5, 105))
                    sizes = sorted({size for x, _ in panel.values() for size in x})
                    _plain_ticks(axes.xaxis, FixedLocator(sizes), "{x:.2g}")
            _legend(figure, lines, columns=4)
        return figure

    @contextmanager
    def _figure(self, width: float, height: float, failing: Sequence[str] = ()) -> Iterator[Figure]:
        """A figure that notes any change to the suite's task, and the rows that it cannot draw."""
        notes = [f"Changed from the suite: {text}."] if (text := self._results.changes) else []
        if names := ", ".join(map(title_of, failing)):
            notes.append(f"Not drawn, as half or more of the episodes fail: {names}.")
        with styled(width, height, _FONT) as figure:
            if notes:
                figure.suptitle(textwrap.fill(" ".join(notes), round(18 * width)), fontsize=6)
            yield figure

    def _draw(self, axes: Any, name: str, curve: Any, **style: Any) -> Any:
        stands_out = not is_baseline(name) and any(map(is_baseline, self._styles))
        usual = self._styles[name] | (_STANDING_OUT if stands_out else _THIN)
        return axes.plot(*curve[:2], **usual | style)[0]

    def _draw_with_intervals(self, axes: Any, curves: Curves, **style: Any) -> dict[str, Any]:
        """An infinite value has no bar, and the bar of an infinite interval is cut at the top."""
        lines, bars = {}, {}
        for name, (x, y, low, high) in curves.items():
            lines[name] = self._draw(axes, name, (x, y), **style)
            bars[name] = np.array([x, low, high])[:, np.isfinite(y) & ~np.isnan(high)]
        ends = np.hstack([each[1:].ravel() for each in bars.values()])
        ends, (bottom, top) = ends[np.isfinite(ends)], axes.get_ylim()
        _, top = axes.set_ylim((ends / 1.05).min(initial=bottom), (ends * 1.05).max(initial=top))
        for name, (x, low, high) in bars.items():
            axes.vlines(x, low, high.clip(max=top), colors=[lines[name].get_color()], lw=0.6)
        return lines

    def _time_label(self, limit: tuple[float, float]) -> str:
        return f"{_TIME}\nfrom {self._start} at {limit_text(limit)} N·m"


def _label(name: str) -> str:
    text, half = title_of(name), _LONGEST_LABEL // 2
    text = f" {text}" if text.startswith("_") else text  # or Matplotlib 3.8 would leave it out
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def _legend(
    figure: Figure, lines: Mapping[str, Any], endings: Mapping[str, str] = {}, columns: int = 2
) -> None:
    labels = [_label(name) + endings.get(name, "") for name in lines]
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns)


def _torque_axis(axes: Any, limits: Collection[float]) -> None:
    """The motors get weaker from left to right, as in the tables."""
    axes.set(xscale="log", xlim=(max(limits) * 1.2, min(limits) / 1.2), xlabel="torque limit, N·m")
    _plain_ticks(axes.xaxis, FixedLocator(sorted(limits)))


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
    task = first.task
    if first.is_altered or task.start != "hanging" or task.rig.torque_noise or task.links > 2:
        return {}
    lowest = dict(sorted(((_place(x), power_floor(x.condition.task)) for x in cells), reverse=True))
    return {place: floor for place, floor in lowest.items() if floor > 0}


def _plain_ticks(axis: Any, ticks: Locator, form: str = "{x:g}") -> None:
    axis.set_major_locator(ticks)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(form)
