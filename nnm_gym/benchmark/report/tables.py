"""The tables of a summary, as plain strings. Every output format shows these same tables."""

import math
from collections.abc import Callable, Iterator, Sequence

from nnm_gym.benchmark import paper
from nnm_gym.benchmark.changes import changes
from nnm_gym.benchmark.conditions import DISTURBANCES, SPEED_NOISE, Condition
from nnm_gym.benchmark.entries import Entry
from nnm_gym.benchmark.ladder import RUNGS, Standing, condition_of
from nnm_gym.benchmark.pairing import compare
from nnm_gym.benchmark.report.scores import HEADINGS, OWN, score_tables
from nnm_gym.benchmark.standings import standings
from nnm_gym.benchmark.statistics import FEWEST_STARTS, Estimate
from nnm_gym.benchmark.summary import (
    RELIABLE,
    Board,
    Cell,
    Summary,
    cells_on,
    reliable_limits,
    reliable_prefix,
)
from nnm_gym.physics.rig import rig_text
from nnm_gym.support.spelling import limit_text
from nnm_gym.support.table import Table

ABSENT = "n/a"
_PUBLISHED = " †"
MIN_EPISODES_TO_RANK = 10  # with fewer in a cell, "nine in ten" has no meaning
_DIGITS = {"work": 1, "effort": 3, "roughness": 3, "return": 0, "peak_speed": 1, "action_us": 0}


def overview(results: Summary, brief: bool = False) -> Iterator[Table]:
    """Yield any scores, a leaderboard for each start and robot, and any robustness tables.

    A `brief` leaderboard gives the success rate in place of the counts, and only under 100%.
    """
    if results.settings.suite == "paper":
        for start in dict.fromkeys(each.task.start for each in results.settings.conditions):
            yield _captioned(results, _paper_comparison(results, start))
        return
    if has_scores(results):
        marks = {name: _mark(results, _cells_of(results, name)) for name in results.settings.rows}
        for table in score_tables(standings(results)[0], marks):
            yield _captioned(results, table)
    for board in leaderboards(results):
        yield _captioned(results, _leaderboard(results, board, brief))
        for limit in _limits(results, board) if has_sweeps(results) else ():
            yield _captioned(results, _robustness(results, board, limit))


def has_scores(results: Summary) -> bool:
    """Whether the run was one of the ladder, or its folder has grown to hold all the rungs."""
    settings = results.settings
    is_whole = all(settings.index_of(condition_of(rung)) is not None for rung in RUNGS)
    return settings.suite == "ladder" or is_whole


def leaderboards(results: Summary) -> list[Board]:
    return list(dict.fromkeys(map(Board.of, results.settings.conditions)))


def _start(condition: Condition) -> str:
    return ", ".join(filter(None, (condition.task.start, condition.family)))


def leaderboard(entries: Sequence[Entry]) -> Iterator[Table]:
    """Yield the tables of scores, with a column that says who ran each row."""
    sources = {x.name: "run by us" if x.is_ours else "self-reported" for x in entries}
    for table in score_tables([entry.standing for entry in entries]):
        rows = [[*row, sources[row[0]]] if row[1:] else row for row in table.rows]
        yield table._replace(header=[*table.header, "source"], rows=rows)


def rung_points(rows: Sequence[Standing]) -> Table:
    points = [
        [x.name, *(f"{x.points(rung).mean():.0f}" if rung in x.times else ABSENT for rung in RUNGS)]
        for x in sorted(rows, key=lambda each: -each.score().value)
    ]
    return Table("Points on each rung", "", ["N·m", *(f"{rung:g}" for rung in RUNGS)], points)


def details(results: Summary) -> list[Table]:
    return [_metrics(results), *training_seeds(results)]


def _metrics(results: Summary) -> Table:
    """Every metric of every undisturbed cell."""
    header = ["controller", "start", "N·m"]
    header += ["success, %", "swing-up, s", "settle, s", "× the plan"]
    header += ["work, J", "∫τ², N²m²s", "roughness", "return", "peak speed, rad/s", "µs an action"]
    rows = [
        [
            results.title(cell.controller) + _mark(results, [cell]),
            _start(cell.condition),
            limit_text(cell.condition.task.torque_limit),
            _interval(Estimate(*(100 * x for x in cell.success)), 0),
            _interval(cell.swing_up_time, 2),
            _interval(cell.settle_time, 2),
            _number(cell.best_known_multiple, 2),
            *(_number(cell.costs[key], digits) for key, digits in _DIGITS.items()),
        ]
        for cell in results.cells
        if cell.condition.disturbance is None
    ]
    note = (
        f"On {_simulator(results)}. Brackets are exact 95% intervals, and a failure's time counts "
        "as ∞. The last six columns are means over whole episodes."
    )
    if any(cell.success_by_agent[1:] for cell in results.cells):
        note += " For a row of several agents, the intervals also cover the spread between them."
    if any(condition.seeds < FEWEST_STARTS for condition in results.settings.conditions):
        note += f" Fewer than {FEWEST_STARTS} episodes are too few for an interval on the median."
    return _captioned(results, Table("All metrics", note, header, rows))


def training_seeds(results: Summary) -> Iterator[Table]:
    """Yield a table of each agent's own results, if any row has several agents."""
    cells = [x for x in results.cells if x.success_by_agent[1:] and not x.condition.disturbance]
    if not cells:
        return
    most = max(len(cell.success_by_agent) for cell in cells)
    rows = []
    for cell in cells:
        task, n = cell.condition.task, cell.condition.seeds
        pairs = zip(cell.swing_up_time_by_agent, cell.success_by_agent, strict=True)
        texts = [f"{_number(time.value, 2)} ({round(rate * n)}/{n})" for time, rate in pairs]
        name = results.title(cell.controller) + _mark(results, [cell])
        rows.append([name, _start(cell.condition), limit_text(task.torque_limit), *texts])
        rows[-1] += [ABSENT] * (most - len(texts))
    header = ["controller", "start", "N·m", *(f"agent {k}" for k in range(most))]
    note = f"Median swing-up time in s (successes/episodes) on {_simulator(results)}."
    yield _captioned(results, Table("Each training seed", note, header, rows))


def versus(results: Summary, other: str) -> Table:
    """Compare every other row with the row `other`, on the same starts."""
    rows = [
        [
            results.title(name) + _mark(results, _cells_of(results, name)),
            _start(each.condition),
            limit_text(each.condition.task.torque_limit),
            f"{each.faster}, {each.slower} of {each.starts}",
            _interval(each.difference, 2),
            f"{each.p_value:.2g}",
        ]
        for name in results.settings.rows
        for each in compare(results, name, other)
        if name != other and not each.condition.disturbance
    ]
    header = ["controller", "start", "N·m", "faster, slower", "time difference, s", "p"]
    note = (
        f"From how many starts a row is faster and slower than {other}, the median difference of "
        "their swing-up times with its exact 95% interval, and the p-value of the sign test. A "
        "failure's time counts as ∞. For a row of several agents, the counts are for their median "
        "time, and p is the larger of that test's and of Welch's test over the training seeds. "
        f"On {_simulator(results)}."
    )
    return _captioned(results, Table(f"Against {other}", note, header, rows))


def _captioned(results: Summary, table: Table) -> Table:
    """Add to a table's note any change to the task, and the meaning of the mark †."""
    note = table.note
    if changed := changes(results):
        note += f" Changed from the {results.settings.suite} suite: {changed}."
    releases = ", ".join(sorted({x.published for x in results.cells if x.published}))
    if any(text.endswith(_PUBLISHED) for row in (table.header, *table.rows) for text in row):
        note += f"{_PUBLISHED} marks the published episodes of nnm-gym {releases}, not run again."
    elif _are_published(results.cells):
        note += f" All are the published episodes of nnm-gym {releases}, not run again."
    return table._replace(note=note)


def is_published(results: Summary, name: str) -> bool:
    """Whether a row has only published episodes."""
    return _are_published(_cells_of(results, name))


def _are_published(cells: list[Cell]) -> bool:
    return bool(cells) and all(cell.published for cell in cells)


def _cells_of(results: Summary, name: str) -> list[Cell]:
    return [cell for cell in results.cells if cell.controller == name]


def _mark(results: Summary, cells: list[Cell]) -> str:
    """The mark † if any of `cells` is published, unless the note says that all results are."""
    is_marked = any(cell.published for cell in cells) and not _are_published(results.cells)
    return _PUBLISHED if is_marked else ""


def _row_mark(results: Summary, name: str) -> str:
    """A row that is published as a whole has the mark on its name, and not on each cell."""
    return _mark(results, _cells_of(results, name)) if is_published(results, name) else ""


def episodes_text(n: int) -> str:
    return f"{n} episode{'s' * (n != 1)}"


def has_sweeps(results: Summary) -> bool:
    return any(condition.disturbance for condition in results.settings.conditions)


def ranking(results: Summary, board: Board) -> dict[str, list[str]]:
    """The names in each group, sorted by the weakest motor that works, then by mean log time."""

    def rank(name: str) -> tuple[float, ...]:
        if not (cells := cells_on(results, name, board)):
            return (1,)
        passed, success = reliable_prefix(cells), min(cells[0].success.value, RELIABLE)
        times = [math.log(cell.swing_up_time.value + 1e-3) for cell in passed or cells[:1]]
        weakest = sum(passed[-1].condition.task.torque_limit) if passed else math.inf
        return 0, weakest, -success, sum(times) / len(times)

    groups: dict[str, list[str]] = {group: [] for group in HEADINGS}
    for name in sorted(results.settings.rows, key=rank):
        groups.setdefault(results.settings.groups.get(name, OWN), []).append(name)
    return {group: names for group, names in groups.items() if names}


def _grouped(
    results: Summary, board: Board, entries: Callable[[str], list[str]]
) -> list[list[str]]:
    """A row for each name, under the headings of the groups if there are several."""
    groups = ranking(results, board)
    has_headings = len(groups) > 1
    rows = []
    for group, names in groups.items():
        if has_headings:
            rows.append([group])
        for name in names:
            title = name if has_headings else results.title(name)
            rows.append([title + _row_mark(results, name), *entries(name)])
    return rows


def _leaderboard(results: Summary, board: Board, brief: bool) -> Table:
    limits = _limits(results, board)
    episodes = min(
        (x.condition.seeds for x in results.cells if Board.of(x.condition) == board), default=0
    )
    shows_weakest = episodes >= MIN_EPISODES_TO_RANK and not has_scores(results)

    def entries(name: str) -> list[str]:
        cells = {x.condition.task.torque_limit: x for x in cells_on(results, name, board)}
        texts = [_outcome(results, cells.get(limit), "swing_up_time", brief) for limit in limits]
        if shows_weakest:
            texts.append(_weakest(reliable_limits(results, name, board), len(cells)))
        return texts

    counts = "(success rate, if under 100%)" if brief else "(successes/episodes)"
    note = (
        f"Median swing-up time in s {counts} on {_simulator(results)} at {_rate(results)}, "
        "for each torque limit in N·m."
    )
    unit = "" if brief else " N·m"
    header = ["controller", *(limit_text(limit) + unit for limit in limits)]
    if shows_weakest:
        header.append("weakest")
        note += (
            " The last column is the weakest motor down to which nine in ten episodes succeed, "
            "with ≤ if no weaker one was run."
        )
    elif episodes < MIN_EPISODES_TO_RANK:
        note += f" With only {episodes_text(episodes)} in a cell, the ranking is unreliable."
    return Table(board.title, note, header, _grouped(results, board, entries))


def _weakest(passed: list[Cell], tried: int) -> str:
    if not passed:
        return "none" if tried else ABSENT
    limit = limit_text(passed[-1].condition.task.torque_limit)
    return f"≤ {limit}" if len(passed) == tried else limit


def _paper_comparison(results: Summary, start: str) -> Table:
    """For each mode, the paper's times and then those of the rows that follow that mode."""
    conditions = [each for each in results.settings.conditions if each.task.start == start]
    cells = {(cell.controller, cell.condition.task): cell for cell in results.cells}
    columns = [["N·m", *(limit_text(each.task.torque_limit) for each in conditions)]]
    for mode in (*paper.TIMES, None):
        names = [name for name in results.settings.rows if paper.MODES.get(name) == mode]
        if names and mode is not None:
            times = (paper.published_time(mode, each.task) for each in conditions)
            columns.append([f"the paper, mode {mode}", *map(_published, times)])
        for name in names:
            found = (cells.get((name, each.task)) for each in conditions)
            texts = (_outcome(results, cell, "settle_time", brief=True) for cell in found)
            columns.append([results.title(name) + _row_mark(results, name), *texts])
    header, *rows = zip(*columns, strict=True)
    task = conditions[0].task
    noise = (
        f"with noise of {task.reset_noise_scale:g}" if task.reset_noise_scale else "at exact rest"
    )
    note = (
        f"Settle time in s on {_simulator(results)} at {_rate(results)}, from {task.start} "
        f"{noise}, beside t_end in Table II of Sachtler et al. The columns nnm-paper are their "
        "controller as published, and nnm-mode1 and nnm-mode2 are our improved version."
    )
    title = "The paper's experiment" + ("" if start == "hanging" else f", but from {start}")
    return Table(title, note, header, rows)


def _robustness(results: Summary, board: Board, limit: tuple[float, float]) -> Table:
    def breaks(name: str, disturbance: str) -> str:
        cells = results.select(name, board.start) + results.select(name, board.start, disturbance)
        cells = [cell for cell in cells if cell.condition.task.torque_limit == limit]
        passed = len(reliable_prefix(cells))
        if len(cells) <= len(DISTURBANCES[disturbance].levels):
            return ABSENT
        if passed == len(cells):
            return f"> {cells[-1].condition.size:.2g}"
        return f"{cells[passed].condition.size:.2g}"

    note = (
        "The smallest tested disturbance at which fewer than nine in ten episodes succeed. 0 means "
        "that this happens even without the disturbance, and > that it happened at no tested size. "
        f"On {_simulator(results)}. "
        f"Each mrad of sensor noise comes with {SPEED_NOISE / 1000:g} rad/s on the speeds. The "
        "encoder step is part of the rig, which the controllers are told about."
    )
    header = ["controller", *(f"{name}, {sweep.unit}" for name, sweep in DISTURBANCES.items())]
    rows = _grouped(results, board, lambda name: [breaks(name, x) for x in DISTURBANCES])
    return Table(f"Where each controller breaks, at {limit_text(limit)} N·m", note, header, rows)


def _limits(results: Summary, board: Board) -> list[tuple[float, float]]:
    limits = {
        x.task.torque_limit: None for x in results.settings.conditions if Board.of(x) == board
    }
    return sorted(limits, key=sum, reverse=True)


def _simulator(results: Summary) -> str:
    name = "MuJoCo" if results.settings.backend == "mujoco" else "the numba back end"
    rig = results.settings.conditions[0].task.rig
    return name if rig.is_exact else f"{name} behind {rig_text(rig)}"


def _rate(results: Summary) -> str:
    return f"{1 / results.settings.conditions[0].task.dt:.4g} Hz"


def _outcome(results: Summary, cell: Cell | None, time: str, brief: bool) -> str:
    if cell is None:
        return ABSENT
    text = _number(getattr(cell, time).value, 2)
    if not brief:
        text += f" ({cell.successes}/{cell.episodes})"
    elif cell.successes < cell.episodes:
        text += f" ({100 * cell.successes // cell.episodes}%)"
    return text if is_published(results, cell.controller) else text + _mark(results, [cell])


def _published(time: float | None) -> str:
    return ABSENT if time is None else "fails" if math.isinf(time) else f"{time:g}"


def _number(value: float, digits: int) -> str:
    return ABSENT if math.isnan(value) else f"{value:.{digits}f}".replace("inf", "∞")


def _interval(estimate: Estimate, digits: int) -> str:
    value, low, high = (_number(x, digits) for x in estimate)
    return f"{value} [too few]" if math.isnan(estimate.low) else f"{value} [{low}, {high}]"
