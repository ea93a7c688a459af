"""Choose the figures that some results have data for, and collect the data of each."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from statistics import fmean
from typing import NamedTuple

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

Rows = dict[str, list[Cell]]  # the cells that may be drawn, by the title of their row


class Picture(NamedTuple):
    name: str  # the stem of its file names
    title: str
    caption: str
    draw: Callable[[], Figure]
    left_out: Sequence[str] = ()  # the rows whose median time is infinite


def figures(results: Summary) -> Iterator[Picture]:
    """Yield the figures, all for the first start. Each notes any change to the suite's task."""
    names, start = _legend(results), results.settings.conditions[0].task.start
    rows: Rows = {title: [] for title in names.rows}
    for cell in results.cells:
        if cell.condition.task.start == start and results.title(cell.controller) in rows:
            rows[results.title(cell.controller)].append(cell)
    boards = dict.fromkeys(Board.of(cell.condition) for cell in chain(*rows.values()))
    pictures = chain(
        _ladder(results, names),
        *(_board_figures(results, board, names) for board in boards),
        _robustness(rows, names),
        _trajectories(results, rows, names),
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


def _annotated(picture: Picture, changed: str) -> Figure:
    notes = [f"Changed from the suite: {changed}."] if changed else []
    if left_out := ", ".join(picture.left_out):
        notes.append(f"Not drawn, as half or more of the episodes fail: {left_out}.")
    return comparison.annotated(picture.draw(), " ".join(notes))


def _ladder(results: Summary, names: Legend) -> Iterator[Picture]:
    curves, labels = {}, {}
    for row in sorted(results.standings.values(), key=lambda each: -each.score().value):
        if (title := results.title(row.name)) in names.rows:
            scores = row.rung_scores()[:, list(map(RUNGS.index, row.times))]
            curves[title] = Curve(list(row.times), scores.mean(0), scores.min(0), scores.max(0))
            labels[title] = f": {row.score().value:.1f}"
    if curves and has_scores(results):
        caption = "The bars span the training seeds. The legend has each row's score."
        draw = partial(comparison.points_against_limit, names, curves, labels, RUNGS)
        yield Picture("ladder", "Points on each rung", caption, draw)


def _board_figures(results: Summary, board: Board, names: Legend) -> Iterator[Picture]:
    ranked = {results.title(name): name for name in chain(*ranking(results, board).values())}
    rows = {x: results.cells_on(name, board) for x, name in ranked.items() if x in names.rows}
    which = board.robot or ("friction" if board.family == FAMILIES[1] else "")
    if any(map(_has_time, chain(*rows.values()))):
        for picture in (_times(rows, board.start, names), _costs(rows, board.start, names)):
            name, title = f"{picture.name}-{which}", f"{picture.title}, {which}"
            yield picture._replace(name=name, title=title) if which else picture


def _has_time(cell: Cell) -> bool:
    return math.isfinite(cell.swing_up_time.value)


def _place(cell: Cell) -> float:
    """A cell's position on the torque axis: the mean of its nonzero torque limits."""
    return fmean(limit for limit in cell.condition.task.torque_limit if limit)


def _times(rows: Rows, start: str, names: Legend) -> Picture:
    drawn = {name: cells for name, cells in rows.items() if any(map(_has_time, cells))}
    left_out = [name for name, cells in rows.items() if cells and name not in drawn]
    times = {
        name: Curve(list(map(_place, cells)), *zip(*(x.swing_up_time for x in cells), strict=True))
        for name, cells in drawn.items()
    }
    caption = (
        f"From {start}, with 95% intervals. A failure counts as an infinite time: an infinite "
        "median is not drawn, and an infinite interval runs off the top."
    )
    cells = [*chain(*drawn.values())]
    if len(limits := {cell.condition.task.torque_limit for cell in cells}) == 1:
        where = f"from {start} at {limit_text(limits.pop())} N·m"
        draw = partial(comparison.time_by_name, names, times, where)
        return Picture("times", "Swing-up time", caption, draw, left_out)
    if any(shoulder and elbow and shoulder != elbow for shoulder, elbow in limits):
        caption += " Unequal torque limits are plotted at their mean."
    if floor := _floor(cells):
        caption += " Below the grey line, the motors cannot supply the energy."
    draw = partial(comparison.time_against_limit, names, times, floor)
    return Picture("times", "Time against torque limit", caption, draw, left_out)


def _floor(cells: list[Cell]) -> Curve | None:
    """The lower bound on swing-up time at each limit, if it holds."""
    first = cells[0].condition
    if first.is_altered or first.task.start != "hanging" or first.task.rig.torque_noise:
        return None
    lowest = dict(sorted(((_place(x), power_floor(x.condition.task)) for x in cells), reverse=True))
    places = [place for place, floor in lowest.items() if floor > 0]
    return Curve(places, [lowest[place] for place in places]) if places else None


def _costs(rows: Rows, start: str, names: Legend) -> Picture:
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
        if not all(math.isnan(x.costs[key]) for x in drawn.values())  # older formats lack a cost
    }
    where = f"from {start} at {limit_text(limit)} N·m"
    caption = f"Episodes {where}. Work and peak speed are measured over whole episodes."
    draw = partial(comparison.time_against_costs, names, panels, where)
    left_out = [name for name in at_limit[limit] if name not in drawn]
    return Picture("costs", "Time against work and speed", caption, draw, left_out)


def _robustness(rows: Rows, names: Legend) -> Iterator[Picture]:
    sweeps: dict[str, dict[str, dict[str, Curve]]] = defaultdict(lambda: defaultdict(dict))
    for title, cells in rows.items():
        for cell in cells:
            if kind := cell.condition.disturbance:
                panels = sweeps[limit_text(cell.condition.task.torque_limit)]
                panel = panels[f"{kind}, {DISTURBANCES[kind].unit}"]
                curve = panel.setdefault(title, Curve([], []))
                curve.x.append(cell.condition.size)
                curve.y.append(100 * cell.success.value)
    for place, (limit, panels) in enumerate(sweeps.items()):
        caption = "The controllers keep the nominal model. Curves are shifted a little sideways."
        draw = partial(comparison.panels, names, panels, "success, %", sweeps=True)
        name = f"robustness-{limit.replace(':', '_')}" if place else "robustness"
        yield Picture(name, f"Robustness at {limit} N·m", caption, draw)


def _trajectories(results: Summary, rows: Rows, names: Legend) -> Iterator[Picture]:
    climbs: dict[str, dict[str, Curve]] = defaultdict(dict)
    for title, cells in rows.items():
        for cell in cells:
            if trace := results.traces.get((cell.controller, cell.condition)):
                label = f"time at {limit_text(cell.condition.task.torque_limit)} N·m, s"
                label += f" ({cell.condition.family})" if cell.condition.family else ""
                climbs[label][title] = Curve(trace["time"], trace["energy"])
    if climbs:
        caption = "The energy in the episode of seed 0, until a little after the swing-up."
        draw = partial(comparison.panels, names, climbs, "energy, J", sweeps=False)
        yield Picture("trajectories", "Sample trajectories", caption, draw)
