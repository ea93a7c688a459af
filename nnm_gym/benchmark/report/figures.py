"""Choose the figures that a summary has data for, and collect the data of each."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from statistics import fmean
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nnm_gym.benchmark.conditions import DISTURBANCES, FAMILIES
from nnm_gym.benchmark.ladder import RUNGS
from nnm_gym.benchmark.report.tables import has_scores, ranking
from nnm_gym.benchmark.summary import Board, Cell, Summary
from nnm_gym.controllers import BASELINES
from nnm_gym.planning.floor import power_floor
from nnm_gym.plots import comparison
from nnm_gym.plots.comparison import Curve, Legend
from nnm_gym.support.spelling import limit_text

_COSTS = {"work": "mean work, J", "peak_speed": "mean peak joint speed, rad/s"}
_MOST_ROWS = 8  # beyond this, the user's rows are drawn among only these baselines:
_CHOSEN = ("mpc", "nnm-mode2", "ppo-curriculum", "ppo-no-aids", "ppo-sparse", "ppo-stock")


class Picture(NamedTuple):
    name: str  # the stem of its file names
    title: str
    caption: str
    draw: Callable[[], Figure]
    left_out: Sequence[str] = ()  # the rows whose median time is infinite


def figures(results: Summary) -> Iterator[Picture]:
    """Yield the figures, all for the first start. Each notes any change to the suite's task."""
    conditions, names = results.settings.conditions, _legend(results)
    start = conditions[0].task.start
    boards = dict.fromkeys(Board.of(each) for each in conditions if each.task.start == start)
    limits = dict.fromkeys(each.task.torque_limit for each in conditions if each.disturbance)
    pictures = chain(
        _ladder(results, names),
        *(_board_figures(results, board, names) for board in boards),
        *(_robustness(results, start, names, limit, k) for k, limit in enumerate(limits)),
        _trajectories(results, start, names),
    )
    return (x._replace(draw=partial(_annotated, x, results.changes)) for x in pictures)


def _legend(results: Summary) -> Legend:
    """The rows to draw, with the user's first."""
    rows = list(results.settings.rows)
    own = [name for name in rows if name.partition("+")[0] not in BASELINES]
    others = [name for name in rows if name not in own]
    if own and len(rows) > _MOST_ROWS:
        others = [name for name in others if name in _CHOSEN] or others
    return Legend([results.title(name) for name in own + others], len(own) if others else 0)


def _ladder(results: Summary, names: Legend) -> Iterator[Picture]:
    curves, labels = {}, {}
    for standing in sorted(results.standings.values(), key=lambda each: -each.score().value):
        if (title := results.title(standing.name)) in names.rows:
            scores = standing.rung_scores()
            labels[title] = f": {scores.mean():.1f}"
            is_played = np.isin(RUNGS, list(standing.times))
            scores = scores[:, is_played]
            rungs = np.compress(is_played, RUNGS)
            curves[title] = Curve(rungs, scores.mean(0), scores.min(0), scores.max(0))
    if curves and has_scores(results):
        caption = (
            "The bars span the training seeds. The legend has each row's score, in which a rung "
            "without an agent counts as zero."
        )
        draw = partial(comparison.points_against_limit, names, curves, labels, RUNGS)
        yield Picture("ladder", "Points on each rung", caption, draw)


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


def _has_time(cell: Cell) -> bool:
    return math.isfinite(cell.swing_up_time.value)


def _where(start: str, limit: tuple[float, float]) -> str:
    return f"from {start} at {limit_text(limit)} N·m"


def _board_figures(results: Summary, board: Board, names: Legend) -> Iterator[Picture]:
    rows = {
        results.title(name): results.cells_on(name, board)
        for name in chain(*ranking(results, board).values())
        if results.title(name) in names.rows
    }
    if not any(map(_has_time, chain(*rows.values()))):
        return
    which = board.robot or ("friction" if board.family == FAMILIES[1] else "")
    for picture in chain([_times(rows, board.start, names)], _costs(rows, board.start, names)):
        name, title = f"{picture.name}-{which}", f"{picture.title}, {which}"
        yield picture._replace(name=name, title=title) if which else picture


def _times(rows: dict[str, list[Cell]], start: str, names: Legend) -> Picture:
    drawn = {name: cells for name, cells in rows.items() if any(map(_has_time, cells))}
    left_out = [name for name, cells in rows.items() if cells and name not in drawn]
    times = {
        name: Curve(
            [_mean_limit(cell) for cell in cells],
            *zip(*(cell.swing_up_time for cell in cells), strict=True),
        )
        for name, cells in drawn.items()
    }
    caption = (
        f"From {start}, with 95% intervals. A failure counts as an infinite time: an infinite "
        "median is not drawn, and an infinite interval runs off the top."
    )
    cells = [*chain(*drawn.values())]
    limits = {cell.condition.task.torque_limit for cell in cells}
    if len(limits) == 1:
        draw = partial(comparison.time_by_name, names, times, _where(start, *limits))
        return Picture("times", "Swing-up time", caption, draw, left_out)
    floor = _floor(cells)
    if any(shoulder and elbow and shoulder != elbow for shoulder, elbow in limits):
        caption += " Unequal torque limits are plotted at their mean."
    if floor.x:
        caption += " Below the grey line, the motors cannot supply the energy."
    draw = partial(comparison.time_against_limit, names, times, floor)
    return Picture("times", "Time against torque limit", caption, draw, left_out)


def _costs(rows: dict[str, list[Cell]], start: str, names: Legend) -> Iterator[Picture]:
    """The figure is for the limit where the most rows swing up; in a tie, for the strongest."""
    at_limit: dict[tuple[float, float], dict[str, Cell]] = defaultdict(dict)
    for name, cells in rows.items():
        for cell in cells:
            at_limit[cell.condition.task.torque_limit][name] = cell
    limit = max(at_limit, key=lambda x: (sum(map(_has_time, at_limit[x].values())), sum(x)))
    drawn = {name: cell for name, cell in at_limit[limit].items() if _has_time(cell)}
    panels = {
        label: {name: Curve([x.costs[key]], [x.swing_up_time.value]) for name, x in drawn.items()}
        for key, label in _COSTS.items()
        if not all(math.isnan(cell.costs[key]) for cell in drawn.values())
    }
    if panels:
        where = _where(start, limit)
        caption = f"Episodes {where}. Work and peak speed are measured over whole episodes."
        draw = partial(comparison.time_against_costs, names, panels, where)
        left_out = [name for name in at_limit[limit] if name not in drawn]
        yield Picture("costs", "Time against work and speed", caption, draw, left_out)


def _robustness(
    results: Summary, start: str, names: Legend, limit: tuple[float, float], place: int
) -> Iterator[Picture]:
    sweeps: dict[str, dict[str, Curve]] = defaultdict(dict)
    for disturbance, sweep in DISTURBANCES.items():
        for name in (x for x in results.settings.rows if results.title(x) in names.rows):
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


def _trajectories(results: Summary, start: str, names: Legend) -> Iterator[Picture]:
    climbs: dict[str, dict[str, Curve]] = defaultdict(dict)
    for cell in results.cells:
        task, trace = cell.condition.task, results.traces.get((cell.controller, cell.condition))
        if trace and task.start == start and results.title(cell.controller) in names.rows:
            label = f"time at {limit_text(task.torque_limit)} N·m, s"
            label += f" ({cell.condition.family})" if cell.condition.family else ""
            climbs[label][results.title(cell.controller)] = Curve(trace["time"], trace["energy"])
    if climbs:
        caption = "The energy in the episode of seed 0, until a little after the swing-up."
        draw = partial(comparison.panels, names, climbs, "energy, J", sweeps=False)
        yield Picture("trajectories", "Sample trajectories", caption, draw)
