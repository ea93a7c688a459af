"""Choose the figures that a summary has data for, and collect the data of each."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from statistics import fmean
from typing import NamedTuple

from matplotlib.figure import Figure

from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.benchmark.report.changes import changes
from nnm_gym.benchmark.report.tables import leaderboards, ranking
from nnm_gym.benchmark.summary import Cell, Summary, cells_on
from nnm_gym.planning.floor import power_floor
from nnm_gym.plots import comparison
from nnm_gym.plots.comparison import Curve
from nnm_gym.support.spelling import limit_text

_COSTS = {"work": "mean work, J", "peak_speed": "mean peak joint speed, rad/s"}


class Picture(NamedTuple):
    name: str  # the stem of its file names
    title: str
    caption: str
    draw: Callable[[], Figure]
    left_out: Sequence[str] = ()  # the rows whose median time is infinite


def figures(results: Summary) -> Iterator[Picture]:
    """Yield the figures, all for the first start. Each notes any change to the suite's task."""
    start = results.settings.conditions[0].task.start
    names, note = list(map(results.title, results.settings.rows)), changes(results)
    robots = [robot for each, robot in leaderboards(results) if each == start]
    limits = dict.fromkeys(
        x.task.torque_limit for x in results.settings.conditions if x.disturbance
    )
    pictures = chain(
        *(_robot_figures(results, start, robot, names) for robot in robots),
        *(_robustness(results, start, names, limit, k) for k, limit in enumerate(limits)),
        _trajectories(results, start, names),
    )
    for picture in pictures:
        yield picture._replace(draw=partial(_annotated, picture, note))


def _annotated(picture: Picture, changed: str) -> Figure:
    notes = [f"Changed from the suite: {changed}."] if changed else []
    if left_out := ", ".join(picture.left_out):
        notes.append(f"Not drawn, as half or more of the episodes fail: {left_out}.")
    return comparison.annotated(picture.draw(), " ".join(notes))


def _mean_limit(cell: Cell) -> float:
    """A cell's position on the torque axis: the mean of its nonzero torque limits."""
    return fmean(limit for limit in cell.condition.task.torque_limit if limit)


def _floor(cells: list[Cell]) -> Curve:
    """The lower bound on swing-up time at each limit, or an empty curve if it may not hold."""
    for condition in (cell.condition for cell in cells):
        task = condition.task
        if condition.is_altered or task.start != "hanging" or task.rig.torque_noise:
            return Curve([], [])
    floors = sorted(((_mean_limit(x), power_floor(x.condition.task)) for x in cells), reverse=True)
    lowest = {place: floor for place, floor in dict(floors).items() if floor > 0}
    return Curve([*lowest], [*lowest.values()])


def _robot_figures(results: Summary, start: str, robot: str, names: list[str]) -> Iterator[Picture]:
    every_row = {
        results.title(name): cells_on(results, name, start, robot)
        for name in chain(*ranking(results, start, robot).values())
    }
    rows = {
        name: cells
        for name, cells in every_row.items()
        if any(math.isfinite(cell.swing_up_time.value) for cell in cells)
    }
    if not rows:
        return
    ending, suffix = (f"-{robot}", f", {robot}") if robot else ("", "")
    # The costs are plotted at the limit where the most rows swing up; in a tie, at the strongest.
    at_limit: dict[tuple[float, float], dict[str, Cell]] = defaultdict(dict)
    for name, cells in rows.items():
        for cell in (each for each in cells if math.isfinite(each.swing_up_time.value)):
            at_limit[cell.condition.task.torque_limit][name] = cell
    limit = max(at_limit, key=lambda each: (len(at_limit[each]), sum(each)))
    where = f"from {start} at {limit_text(limit)} N·m"

    times = {
        name: Curve(
            [_mean_limit(cell) for cell in cells],
            *zip(*(cell.swing_up_time for cell in cells), strict=True),
        )
        for name, cells in rows.items()
    }
    caption = (
        f"From {start}, with 95% intervals. A failure counts as an infinite time: an infinite "
        "median is not drawn, and an infinite interval runs off the top."
    )
    title, draw = "Swing-up time", partial(comparison.time_by_name, names, times, where)
    if len({x for curve in times.values() for x in curve.x}) > 1:
        floor = _floor([*chain(*rows.values())])
        title = "Time against torque limit"
        draw = partial(comparison.time_against_limit, names, times, floor)
        caption += (
            " Unequal torque limits are plotted at their mean. The curves are shifted slightly "
            "sideways, so that all are visible."
        )
        caption += " Below the grey line, the motors cannot supply the energy." * bool(floor.x)
    left_out = [name for name, cells in every_row.items() if cells and name not in rows]
    yield Picture(f"times{ending}", title + suffix, caption, draw, left_out)

    panels = {
        label: {
            x: Curve([c.costs[key]], [c.swing_up_time.value]) for x, c in at_limit[limit].items()
        }
        for key, label in _COSTS.items()
        if not all(math.isnan(cell.costs[key]) for cell in at_limit[limit].values())
    }
    caption = f"Episodes {where}. Work and peak speed are measured over whole episodes."
    if panels:
        draw_costs = partial(comparison.time_against_costs, names, panels, where)
        left_out = [
            name
            for name, cells in every_row.items()
            if name not in at_limit[limit]
            and any(cell.condition.task.torque_limit == limit for cell in cells)
        ]
        title = f"Time against work and speed{suffix}"
        yield Picture(f"costs{ending}", title, caption, draw_costs, left_out)


def _robustness(
    results: Summary, start: str, names: list[str], limit: tuple[float, float], place: int
) -> Iterator[Picture]:
    sweeps: dict[str, dict[str, Curve]] = defaultdict(dict)
    for disturbance, sweep in DISTURBANCES.items():
        for name in results.settings.rows:
            cells = results.select(name, start, disturbance)
            if cells := [each for each in cells if each.condition.task.torque_limit == limit]:
                sizes = [cell.condition.size for cell in cells]
                rates = [100 * cell.success.value for cell in cells]
                sweeps[f"{disturbance}, {sweep.unit}"][results.title(name)] = Curve(sizes, rates)
    if sweeps:
        caption = (
            f"At {limit_text(limit)} N·m. The controllers keep the nominal model. The curves are "
            "shifted slightly sideways, so that all are visible."
        )
        draw = partial(comparison.panels, names, sweeps, "success, %", sweeps=True)
        ending = f"-{limit_text(limit).replace(':', '_')}" * (place > 0)
        yield Picture(
            f"robustness{ending}", f"Robustness at {limit_text(limit)} N·m", caption, draw
        )


def _trajectories(results: Summary, start: str, names: list[str]) -> Iterator[Picture]:
    climbs: dict[str, dict[str, Curve]] = defaultdict(dict)
    for cell in results.cells:
        task, trace = cell.condition.task, results.traces.get((cell.controller, cell.condition))
        if trace and task.start == start:
            label = f"time at {limit_text(task.torque_limit)} N·m, s"
            climbs[label][results.title(cell.controller)] = Curve(trace["time"], trace["energy"])
    if climbs:
        caption = "The energy in the episode of seed 0, until a little after the swing-up."
        draw = partial(comparison.panels, names, climbs, "energy, J", sweeps=False)
        yield Picture("trajectories", "Sample trajectories", caption, draw)
