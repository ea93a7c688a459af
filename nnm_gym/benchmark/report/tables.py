"""The tables and the remarks of some results, as plain strings, which every format shows."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from nnm_gym import RUNGS
from nnm_gym.agents.admission import DIVISIONS, TRIVIAL
from nnm_gym.agents.rows import title_of
from nnm_gym.agents.world import rate_advice
from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import DISTURBANCES, SPEED_NOISE, Condition
from nnm_gym.benchmark.entries import Entry
from nnm_gym.benchmark.ladder import BUDGET_MARGIN, BUDGETS, Standing, ranked
from nnm_gym.benchmark.statistics import FEWEST_STARTS
from nnm_gym.benchmark.summary import RELIABLE, Board, Cell, Summary, reliable_prefix, scored
from nnm_gym.physics.rig import rig_text
from nnm_gym.support.spelling import limit_text
from nnm_gym.support.table import Table

ABSENT = "n/a"
_OWN = "your own"  # the heading for rows whose division is unknown
_HEADINGS = (_OWN, *DIVISIONS.values(), TRIVIAL)
_FEWEST_TO_RANK = 10  # episodes in a cell; with fewer, "nine in ten" has no meaning
_DIGITS = {"work": 1, "effort": 3, "roughness": 3, "return": 0, "peak_speed": 1, "action_us": 0}
_SCORE_NOTE = (
    "The mean points on the eight rungs from 4 to 0.02 N·m, where a rung's record time gives 100 "
    "and a failure 0. The 95% interval covers the episodes, and any training seeds. The mean "
    "return is in % of the most possible. Experience is in millions of env steps an agent, or in "
    "seconds if it learns within the episode."
)
_BUDGET_NOTE = (
    "The same score, counting only the rungs whose agents have learned from at most {:,} env "
    f"steps, or {BUDGET_MARGIN:.0%} more to finish a rollout."
)


def overview(results: Summary, brief: bool = False) -> Iterator[Table]:
    """Yield the scores, and then the outcomes that they come from."""
    for standings in results.standings.values():
        yield from (_captioned(results, x) for x in _boards(standings, partial(_title, results)))
    yield from outcomes(results, brief)


def outcomes(results: Summary, brief: bool = False) -> Iterator[Table]:
    """Yield the times for each start and robot, any returns, and any robustness tables.

    A `brief` table gives the success rate in place of the counts, and only under 100%.
    """
    conditions = results.settings.conditions
    if results.settings.suite == "paper":
        starts = dict.fromkeys(each.task.start for each in conditions)
        yield from (_captioned(results, _paper_comparison(results, start)) for start in starts)
        return
    for board in dict.fromkeys(map(Board.of, conditions)):
        on_board = [each for each in conditions if Board.of(each) == board]
        limits = sorted(dict.fromkeys(x.task.torque_limit for x in on_board), key=sum, reverse=True)
        tables = [_times(results, board, limits, brief), _returns(results, board, limits)]
        if any(each.disturbance for each in conditions):
            tables += [_robustness(results, board, limit) for limit in limits]
        yield from (_captioned(results, table) for table in tables if table.rows)


def one_screen(results: Summary) -> Iterator[Table]:
    """Yield one table for each ladder, which has the boards of the budgets as columns."""
    for standings in filter(None, results.standings.values()):
        table = _board(standings, partial(_title, results), BUDGETS)
        note = (
            f"{table.note} A score marked ≤ counts only the rungs learned within that experience."
        )
        yield _captioned(results, table._replace(note=note))


def leaderboard(entries: Sequence[Entry]) -> Iterator[Table]:
    """Yield the tables of scores, with a column that says who ran each row."""
    sources = {title_of(x.name): "run by us" if x.is_ours else "self-reported" for x in entries}
    for table in _boards([x.standing for x in entries], title_of):
        rows = [[*row, sources[row[0]]] if row[1:] else row for row in table.rows]
        yield table._replace(header=[*table.header, "source"], rows=rows)


def by_rung(standings: Sequence[Standing]) -> Iterator[Table]:
    """Yield the points and the mean return on each rung."""
    points = {x.name: {rung: x.points(rung).mean() for rung in x.times} for x in ranked(standings)}
    returns = {x.name: x.returns for x in ranked(standings)}
    for what, values in (("Points", points), ("Mean return", returns)):
        rows = [
            [title_of(name), *(_number(each.get(rung, math.nan), 0) for rung in RUNGS)]
            for name, each in values.items()
        ]
        yield Table(f"{what} on each rung", "", ["N·m", *(f"{rung:g}" for rung in RUNGS)], rows)


def _boards(standings: list[Standing], title: Callable[[str], str]) -> Iterator[Table]:
    """Yield the scores, and then those within each budget."""
    if standings:
        yield _board(standings, title)
    for budget, words in BUDGETS.items():
        if frugal := [each.within(budget) for each in standings if each.within(budget).times]:
            table, note = _board(frugal, title), _BUDGET_NOTE.format(budget)
            yield table._replace(title=f"{table.title} with {words} steps a rung", note=note)


def _board(
    standings: list[Standing], title: Callable[[str], str], budgets: Collection[int] = ()
) -> Table:
    groups: dict[str, list[list[str]]] = {heading: [] for heading in _HEADINGS}
    for each in ranked(standings):
        frugal = [f"{x.score().value:.1f}" if x.times else "" for x in map(each.within, budgets)]
        agents = _span([str(n) for n in sorted(map(len, each.times.values()))])
        row = [title(each.name), _interval(each.score(), 1), *frugal]
        row += [_number(each.mean_return(), 1), agents, _experience(each)]
        groups.setdefault(each.division or _OWN, []).append(row)
    header = ["controller", "score", *(f"score, ≤ {x / 1e6:g} M" for x in budgets)]
    header += ["return, %", "seeds", "experience"]
    rows = [row for heading, rows in groups.items() if rows for row in ([heading], *rows)]
    if standings[0].suite == "ladder":
        return Table("Score", _SCORE_NOTE, header, rows)
    note = f"{_SCORE_NOTE} Only the worse half of each agent's episodes earns points."
    return Table("Score from anywhere", note, header, rows)


def _experience(standing: Standing) -> str:
    """From the least to the most that a rung takes."""
    if standing.division == DIVISIONS["episode"]:
        medians = sorted(np.median(times) for times in standing.times.values())
        return _span([f"{each:.0f}" for each in medians if np.isfinite(each)], " s")
    if standing.env_steps.keys() != standing.times.keys():  # the others may have taken far more
        return ""
    millions = [count / 1e6 for count in sorted(standing.env_steps.values())]
    return _span([f"{each:.2g}" if each < 10 else f"{each:.0f}" for each in millions], " M")


def _span(texts: Sequence[str], unit: str = "") -> str:
    return "–".join(dict.fromkeys((texts[0], texts[-1]))) + unit if texts else ""


def details(results: Summary) -> Iterator[Table]:
    """Yield every metric of every undisturbed cell, and then each training seed's own times."""
    cells = [cell for cell in results.cells if cell.condition.disturbance is None]
    pooled = [cell for cell in cells if cell.success_by_agent[1:]]
    header = ["controller", "start", "N·m", "success, %", "swing-up, s", "settle, s", "× the plan"]
    header += ["work, J", "∫τ², N²m²s", "roughness", "return", "peak speed, rad/s", "µs an action"]
    rows = [
        [
            *_names(results, cell.controller, cell.condition),
            _interval([100 * x for x in cell.success], 0),
            _interval(cell.swing_up_time, 2),
            _interval(cell.settle_time, 2),
            _number(cell.best_known_multiple, 2),
            *(_number(cell.costs[key], digits) for key, digits in _DIGITS.items()),
        ]
        for cell in cells
    ]
    note = (
        f"On {_simulator(results)}. Brackets are exact 95% intervals, and a failure's time counts "
        "as ∞. The last six columns are means over whole episodes."
    )
    if pooled:
        note += " For a row of several agents, the intervals also cover the spread between them."
    if any(cell.condition.seeds < FEWEST_STARTS for cell in cells):
        note += f" Fewer than {FEWEST_STARTS} episodes are too few for an interval on the median."
    yield _captioned(results, Table("All metrics", note, header, rows))
    if pooled:
        yield _captioned(results, _training_seeds(results, pooled))


def _training_seeds(results: Summary, cells: list[Cell]) -> Table:
    most, rows = max(len(cell.success_by_agent) for cell in cells), []
    for cell in cells:
        n = cell.condition.seeds
        pairs = zip(cell.swing_up_time_by_agent, cell.success_by_agent, strict=True)
        texts = [f"{_number(time.value, 2)} ({round(rate * n)}/{n})" for time, rate in pairs]
        texts += [ABSENT] * (most - len(texts))
        rows.append([*_names(results, cell.controller, cell.condition), *texts])
    header = ["controller", "start", "N·m", *(f"agent {k}" for k in range(most))]
    note = f"Median swing-up time in s (successes/episodes) on {_simulator(results)}."
    return Table("Each training seed", note, header, rows)


def versus(results: Summary, other: str) -> Table:
    """Compare every other row with the row `other`, on the same starts."""
    rows = [
        [
            *_names(results, name, each.condition),
            f"{each.faster}, {each.slower} of {each.starts}",
            _interval(each.difference, 2),
            f"{each.p_value:.2g}",
        ]
        for name in results.settings.rows
        for each in results.compare(name, other)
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


def ranking(results: Summary, board: Board) -> dict[str, list[str]]:
    """The names in each group, sorted by the weakest motor that works, then by mean log time."""

    def rank(name: str) -> tuple[float, ...]:
        if not (cells := results.cells_on(name, board)):
            return (1,)
        passed, success = reliable_prefix(cells), min(cells[0].success.value, RELIABLE)
        times = [math.log(cell.swing_up_time.value + 1e-3) for cell in passed or cells[:1]]
        weakest = sum(passed[-1].condition.task.torque_limit) if passed else math.inf
        return 0, weakest, -success, sum(times) / len(times)

    groups: dict[str, list[str]] = {group: [] for group in _HEADINGS}
    for name in sorted((name for name, played in results.played.items() if played), key=rank):
        groups.setdefault(results.groups[name] or _OWN, []).append(name)
    return {group: names for group, names in groups.items() if names}


def _grouped(results: Summary, board: Board, texts: Callable[[str], list[str]]) -> list[list[str]]:
    """A row for each name, under the headings of the groups if there are several."""
    groups, rows = ranking(results, board), []
    for group, names in groups.items():
        rows += [[group]] if len(groups) > 1 else []
        rows += [[_title(results, name), *texts(name)] for name in names]
    return rows


def _times(results: Summary, board: Board, limits: list[Any], brief: bool) -> Table:
    seeds = [x.condition.seeds for x in results.cells if Board.of(x.condition) == board]
    is_ranked = min(seeds, default=0) >= _FEWEST_TO_RANK
    shows_weakest = is_ranked and not results.standings

    def texts(name: str) -> list[str]:
        cells = {x.condition.task.torque_limit: x for x in results.cells_on(name, board)}
        times = [_outcome(cells.get(limit), "swing_up_time", brief) for limit in limits]
        weakest = "none" if cells else ABSENT
        if passed := results.reliable_limits(name, board):
            limit = limit_text(passed[-1].condition.task.torque_limit)
            weakest = f"≤ {limit}" if len(passed) == len(cells) else limit
        return [*times, weakest] if shows_weakest else times

    counts = "(success rate, if under 100%)" if brief else "(successes/episodes)"
    note = f"Median swing-up time in s {counts} on {_simulator(results)} at {_rate(results)}, "
    note += "for each torque limit in N·m."
    header = ["controller", *(limit_text(limit) + ("" if brief else " N·m") for limit in limits)]
    if shows_weakest:
        header.append("weakest")
        note += " The last column is the weakest motor down to which nine in ten episodes succeed, "
        note += "with ≤ if no weaker one was run."
    elif not is_ranked:
        note += f" With only {_count(min(seeds, default=0))} in a cell, the ranking is unreliable."
    what = f"of the {board.robot} " if board.robot else ""
    what = f"of unknown pendulums, {board.family}, " if board.family else what
    rows = _grouped(results, board, texts)
    return Table(f"Swing-up {what}from {board.start}", note, header, rows)


def _returns(results: Summary, board: Board, limits: list[Any]) -> Table:
    """The rows whose times say too little."""
    rows = []
    for name in results.settings.rows:
        cells = results.cells_on(name, board)
        returns = {x.condition.task.torque_limit: _number(x.costs["return"], 0) for x in cells}
        if any(math.isinf(cell.swing_up_time.value) for cell in cells):
            rows.append([_title(results, name), *(returns.get(x, ABSENT) for x in limits)])
    note = "For the rows that fail in half of their episodes or more at some torque limit."
    return Table("Mean return", note, ["controller", *map(limit_text, limits)], rows)


def _paper_comparison(results: Summary, start: str) -> Table:
    """For each mode, the paper's times and then those of the rows that follow that mode."""
    tasks = [each.task for each in results.settings.conditions if each.task.start == start]
    cells = {(cell.controller, cell.condition.task): cell for cell in results.cells}
    columns = [["N·m", *(limit_text(task.torque_limit) for task in tasks)]]
    for mode in (*paper.TIMES, None):
        names = [name for name in results.settings.rows if paper.MODES.get(name) == mode]
        if names and mode is not None:
            times = (paper.published_time(mode, task) for task in tasks)
            printed = (f"{time:g}".replace("inf", "fails") if time else ABSENT for time in times)
            columns.append([f"the paper, mode {mode}", *printed])
        for name in names:
            texts = (_outcome(cells.get((name, task)), "settle_time", brief=True) for task in tasks)
            columns.append([_title(results, name), *texts])
    header, *rows = zip(*columns, strict=True)
    noise = f"with noise of {scale:g}" if (scale := tasks[0].reset_noise_scale) else "at exact rest"
    note = (
        f"Settle time in s on {_simulator(results)} at {_rate(results)}, from {start} {noise}, "
        "beside t_end in Table II of Sachtler et al. The columns nnm-paper are their controller "
        "as published, and nnm-mode1 and nnm-mode2 are our improved version."
    )
    title = "The paper's experiment" + ("" if start == "hanging" else f", but from {start}")
    return Table(title, note, header, rows)


def _robustness(results: Summary, board: Board, limit: tuple[float, float]) -> Table:
    def breaks(name: str, disturbance: str) -> str:
        cells = results.select(name, board.start) + results.select(name, board.start, disturbance)
        cells = [cell for cell in cells if cell.condition.task.torque_limit == limit]
        if len(cells) <= len(DISTURBANCES[disturbance].levels):
            return ABSENT
        failed = cells[len(reliable_prefix(cells)) :]
        return f"{failed[0].condition.size:.2g}" if failed else f"> {cells[-1].condition.size:.2g}"

    note = (
        "The smallest tested disturbance at which fewer than nine in ten episodes succeed. 0 means "
        "that this happens even without the disturbance, and > that it happened at no tested size. "
        f"On {_simulator(results)}. Each mrad of sensor noise comes with {SPEED_NOISE / 1000:g} "
        "rad/s on the speeds. The encoder step is part of the rig, which the controllers know."
    )
    header = ["controller", *(f"{name}, {sweep.unit}" for name, sweep in DISTURBANCES.items())]
    rows = _grouped(results, board, lambda name: [breaks(name, x) for x in DISTURBANCES])
    return Table(f"Where each controller breaks, at {limit_text(limit)} N·m", note, header, rows)


def remarks(results: Summary, on_published: bool = True) -> list[str]:
    """Return the lines that stand under the tables. Rows with the same remark share a line."""
    settings, rows = results.settings, dict[str, list[str]]()
    for suite in results.standings:
        for name, reason in scored(results, suite)[1].items():
            rows.setdefault(reason, []).append(name)
    for name, played in results.played.items():
        if on_published or not played or not all(each.published for each in played):
            for remark in _remarks_on(results, name):
                rows.setdefault(remark, []).append(name)
    lines = [f"{', '.join(names)}: {remark}" for remark, names in rows.items()]
    if results.unfinished:
        lines.append(f"{results.unfinished} cells are unfinished; repeat the run to finish them")
    if settings.suite != "paper" and any(x.seeds < _FEWEST_TO_RANK for x in settings.conditions):
        lines.append("To rank the controllers, run more episodes, for example with --seeds 20")
    return [*filter(None, [rate_advice(settings.conditions[0].task)]), *lines]


def _remarks_on(results: Summary, name: str) -> Iterator[str]:
    row, played = results.settings.rows[name], results.played[name]
    if skipped := [each for each in row if each.skipped]:
        served = (x for x in skipped if not x.limits or x.condition.task.torque_limit in x.limits)
        why = next((f"cannot run, for example: {x.skipped}" for x in served), "has no agent")
        yield f"{ABSENT} where it {why}"
    limits: dict[str, dict[str, None]] = {}
    for episode in played:
        for note in episode.limit_notes:
            limits.setdefault(note, {})[limit_text(episode.condition.task.torque_limit)] = None
    notes = list(dict.fromkeys(note for each in played for note in each.notes))
    if notes := notes + [f"{note} at {', '.join(each)} N·m" for note, each in limits.items()]:
        yield "; ".join(notes)
    if any(agent and each.agents.count(agent) > 1 for each in row for agent in each.agents):
        yield "has the same agent more than once, so its intervals are wrong"
    if errors := sum(each.error is not None for each in played):
        yield f"failed {_count(errors)} by an error, for example: {results.errors[name]}"
    if failures := Counter(each.failure for each in played if each.failure):
        yield "; ".join(f"{why} in {_count(n)}" for why, n in failures.most_common())
    counts = [x.env_steps for x in results.cells if x.controller == name]
    if counts and all(counts) and not results.standings:  # a table of scores shows them itself
        yield f"has learned from up to {max(filter(None, counts)):,} env steps"
    if (agents := max(len(each.agents) for each in row)) > 1:
        yield f"pools {agents} agents"


def _captioned(results: Summary, table: Table) -> Table:
    """Add to a table's note any change to the task, and where its episodes come from."""
    note = table.note
    if results.changes:
        note += f" Changed from the {results.settings.suite} suite: {results.changes}."
    if releases := ", ".join(sorted({x.published for x in results.cells if x.published})):
        which = "All are" if all(x.published for x in results.cells) else "† marks a row with"
        note += f" {which} the published episodes of nnm-gym {releases}, not run again."
    return table._replace(note=note)


def _title(results: Summary, name: str, condition: Condition | None = None) -> str:
    """A row or a cell with published episodes is marked, unless all the results are those."""
    own = [x for x in results.cells if x.controller == name and condition in (None, x.condition)]
    is_marked = any(x.published for x in own) and not all(x.published for x in results.cells)
    return title_of(name) + (" †" if is_marked else "")


def _names(results: Summary, name: str, condition: Condition) -> list[str]:
    """The first three columns of a cell's line."""
    start = ", ".join(filter(None, (condition.task.start, condition.family)))
    return [_title(results, name, condition), start, limit_text(condition.task.torque_limit)]


def _simulator(results: Summary) -> str:
    name = "MuJoCo" if results.settings.backend == "mujoco" else "the numba back end"
    rig = results.settings.conditions[0].task.rig
    return name if rig.is_exact else f"{name} behind {rig_text(rig)}"


def _rate(results: Summary) -> str:
    return f"{1 / results.settings.conditions[0].task.dt:.4g} Hz"


def _outcome(cell: Cell | None, time: str, brief: bool) -> str:
    if cell is None:
        return ABSENT
    text, percent = _number(getattr(cell, time).value, 2), 100 * cell.successes // cell.episodes
    if brief:
        return f"{text} ({percent}%)" if percent < 100 else text
    return f"{text} ({cell.successes}/{cell.episodes})"


def _count(episodes: int) -> str:
    return "1 episode" if episodes == 1 else f"{episodes} episodes"


def _number(value: float, digits: int) -> str:
    return ABSENT if math.isnan(value) else f"{value:.{digits}f}".replace("inf", "∞")


def _interval(estimate: Iterable[float], digits: int) -> str:
    value, low, high = (_number(x, digits) for x in estimate)
    return f"{value} [too few]" if low == ABSENT else f"{value} [{low}, {high}]"
