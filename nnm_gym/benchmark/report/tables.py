"""The tables of a summary, as plain text in cells. Every output format shows these same ones."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.benchmark.running.episode import COSTS
from nnm_gym.benchmark.statistics import FEWEST_STARTS, Estimate
from nnm_gym.benchmark.summary import RELIABLE, Cell, Summary, reliable_run
from nnm_gym.spelling import limit_text

ABSENT = "n/a"
_ENOUGH = 10  # episodes a cell, to speak of nine in ten


class Table(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]


def overview(results: Summary) -> Iterator[Table]:
    """The leaderboard for each start, and the robustness table if there were sweeps."""
    if results.settings.suite == "paper":
        yield _beside_the_paper(results)
        return
    for start in dict.fromkeys(each.task.start for each in results.settings.conditions):
        yield _leaderboard(results, start)
        for limit in _limits(results, start) if has_sweeps(results) else ():
            yield _robustness(results, start, limit)


def details(results: Summary) -> Table:
    """Every metric of every undisturbed cell."""
    header = ["controller", "start", "N·m"]
    header += ["success, %", "swing-up, s", "settle, s", "× best known"]
    header += ["work, J", "∫τ², N²m²s", "roughness", "return", "µs an action"]
    rows = [
        [
            results.title(cell.controller),
            cell.condition.task.start,
            limit_text(cell.condition.task.torque_limit),
            _interval(Estimate(*(100 * x for x in cell.success)), 0),
            _interval(cell.swing_up_time, 2),
            _interval(cell.settle_time, 2),
            _number(cell.best_known_multiple, 2),
            *map(_number, (cell.costs[key] for key in COSTS), (1, 3, 3, 0, 0)),
        ]
        for cell in results.cells
        if cell.condition.disturbance is None
    ]
    note = (
        f"On {_simulator(results)}. Brackets are exact 95% intervals, and a failure's time counts "
        "as ∞. The last five columns are means over whole episodes."
    )
    if any(len(agents) > 1 for agents in results.settings.rows.values()):
        note += " The intervals of a row of several agents also take in the spread between them."
    if any(condition.seeds < FEWEST_STARTS for condition in results.settings.conditions):
        note += f" With under {FEWEST_STARTS} episodes, a median has too few for an interval."
    return Table("All metrics", note, header, rows)


def remarks(results: Summary) -> list[str]:
    """What the tables cannot say: who sat out and why, who raised, and how seeds differed."""
    lines = []
    for name, agents in results.settings.rows.items():
        if reasons := results.settings.skipped[name]:
            lines.append(f"{name} is {ABSENT} where it cannot run, as in: {reasons[min(reasons)]}")
        if notes := results.settings.notes.get(name):
            lines.append(f"{name} {'; '.join(notes)}")
        cells = [cell for cell in results.cells if cell.controller == name]
        if name in results.errors:
            count = sum(cell.errors for cell in cells)
            lines.append(
                f"{name} failed {count} episodes by an error, as in: {results.errors[name]}"
            )
        if len(agents) > 1 and cells:
            rates = zip(*(cell.success_by_agent for cell in cells), strict=True)
            each = ", ".join(f"{sum(rate) / len(rate):.0%}" for rate in rates)
            lines.append(f"{name} pools {len(agents)} agents, which succeed in {each} of episodes")
    if results.unfinished:
        lines.append(f"{results.unfinished} cells are unfinished, and are shown as {ABSENT}")
    return lines


def has_sweeps(results: Summary) -> bool:
    return any(condition.disturbance for condition in results.settings.conditions)


def ranking(results: Summary, start: str) -> list[str]:
    """The rows by the weakest motor that they manage, then by their time with the strongest."""

    def rank(name: str) -> tuple[float, ...]:
        if not (cells := results.select(name, start)):
            return (1,)
        success = min(cells[0].success.value, RELIABLE)
        return -len(reliable_run(cells)), -success, cells[0].settle_time.value

    return sorted(results.settings.rows, key=rank)


def _leaderboard(results: Summary, start: str) -> Table:
    limits, rows = _limits(results, start), []
    for name in ranking(results, start):
        cells = {cell.condition.task.torque_limit: cell for cell in results.select(name, start)}
        weakest = results.weakest_motor(name, start)
        verdict = limit_text(weakest) if weakest else "none" if cells else ABSENT
        if weakest and weakest == list(cells)[-1]:
            verdict = f"≤ {verdict}"
        rows.append(
            [results.title(name), *(_outcome(cells.get(limit)) for limit in limits), verdict]
        )
    tasks = {
        c.task.torque_limit: c.task for c in results.settings.conditions if c.task.start == start
    }
    for name in paper.TIMES:
        times = [paper.published_time(name, tasks[limit]) for limit in limits]
        if name in results.settings.rows and any(times):
            rows.append([f"published {name}", *map(_published, times), ""])
    note = (
        f"Median settle time in s (successes/episodes) on {_simulator(results)} at "
        f"{_rate(results)}, for each torque limit."
    )
    header = ["controller", *(f"{limit_text(limit)} N·m" for limit in limits)]
    if min(c.seeds for c in results.settings.conditions if c.task.start == start) >= _ENOUGH:
        header.append("weakest")
        note += (
            " Last: the weakest motor down to which nine in ten episodes succeed, with ≤ if no "
            "weaker one was run."
        )
    return Table(f"Swing-up from {start}", note, header, [row[: len(header)] for row in rows])


def _beside_the_paper(results: Summary) -> Table:
    header, conditions = ["N·m"], results.settings.conditions
    rows = [[limit_text(each.task.torque_limit)] for each in conditions]
    cells = {(cell.controller, cell.condition): cell for cell in results.cells}
    for name in results.settings.rows:
        header += [results.title(name)] + ["published"] * (name in paper.TIMES)
        for row, condition in zip(rows, conditions, strict=True):
            row.append(_outcome(cells.get((name, condition))))
            row += [_published(paper.published_time(name, condition.task))] * (name in paper.TIMES)
    task = conditions[0].task
    noise = (
        f"with noise of {task.reset_noise_scale:g}" if task.reset_noise_scale else "at exact rest"
    )
    note = (
        f"Settle time in s (successes/episodes) on {_simulator(results)} at {_rate(results)}, "
        f"from {task.start} {noise}, beside t_end in Table II of Sachtler et al."
    )
    return Table("The paper's experiment", note, header, rows)


def _robustness(results: Summary, start: str, limit: tuple[float, float]) -> Table:
    def breaks(name: str, disturbance: str) -> str:
        cells = results.select(name, start) + results.select(name, start, disturbance)
        cells = [cell for cell in cells if cell.condition.task.torque_limit == limit]
        passed = len(reliable_run(cells))
        if len(cells) <= len(DISTURBANCES[disturbance].levels):
            return ABSENT
        if passed == len(cells):
            return f"> {cells[-1].condition.size:.2g}"
        return f"{cells[passed].condition.size:.2g}"

    note = (
        "The smallest tested disturbance at which fewer than nine in ten episodes succeed. 0 means "
        f"that it does so undisturbed, and > that it never did. On {_simulator(results)}."
    )
    header = ["controller", *(f"{name}, {sweep.unit}" for name, sweep in DISTURBANCES.items())]
    rows = [
        [results.title(name), *(breaks(name, each) for each in DISTURBANCES)]
        for name in ranking(results, start)
    ]
    return Table(f"Where each controller breaks, at {limit_text(limit)} N·m", note, header, rows)


def _limits(results: Summary, start: str) -> list[tuple[float, float]]:
    tasks = (each.task for each in results.settings.conditions if each.task.start == start)
    return sorted(dict.fromkeys(task.torque_limit for task in tasks), key=sum, reverse=True)


def _simulator(results: Summary) -> str:
    return "MuJoCo" if results.settings.backend == "mujoco" else "the numba back end"


def _rate(results: Summary) -> str:
    return f"{1 / results.settings.conditions[0].task.dt:.4g} Hz"


def _outcome(cell: Cell | None) -> str:
    if cell is None:
        return ABSENT
    return f"{_number(cell.settle_time.value, 2)} ({cell.successes}/{cell.episodes})"


def _published(time: float | None) -> str:
    return ABSENT if time is None else "fails" if math.isinf(time) else f"{time:g}"


def _number(value: float, digits: int) -> str:
    return ABSENT if math.isnan(value) else "∞" if math.isinf(value) else f"{value:.{digits}f}"


def _interval(estimate: Estimate, digits: int) -> str:
    value, low, high = (_number(x, digits) for x in estimate)
    return f"{value} [too few]" if math.isnan(estimate.low) else f"{value} [{low}, {high}]"
