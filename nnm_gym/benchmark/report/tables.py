"""The tables of a summary, as plain text in cells. Every output format shows these same ones."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import DISTURBANCES, SPEED_NOISE
from nnm_gym.benchmark.fitting import rate_advice
from nnm_gym.benchmark.running.admission import GROUPS
from nnm_gym.benchmark.running.episode import COSTS
from nnm_gym.benchmark.statistics import FEWEST_STARTS, Estimate
from nnm_gym.benchmark.summary import RELIABLE, Cell, Summary, cells_on, reliable_run, robot_of
from nnm_gym.envs.task import make_task
from nnm_gym.support.spelling import limit_text

ABSENT = "n/a"
_OWN = "your own"  # the group of a row that the benchmark knows nothing of
_ENOUGH = 10  # episodes a cell, to speak of nine in ten


class Table(NamedTuple):
    """A row of one cell is the heading of a group."""

    title: str
    note: str
    header: list[str]
    rows: list[list[str]]


def overview(results: Summary) -> Iterator[Table]:
    """The leaderboard for each start and kind of robot, and the robustness of any sweeps."""
    if results.settings.suite == "paper":
        yield _beside_the_paper(results)
        return
    for start, robot in boards(results):
        yield _leaderboard(results, start, robot)
        for limit in _limits(results, start, robot) if has_sweeps(results) else ():
            yield _robustness(results, start, limit)


def boards(results: Summary) -> list[tuple[str, str]]:
    """Each start and robot that was run."""
    return list(
        dict.fromkeys((c.task.start, robot_of(c.task)) for c in results.settings.conditions)
    )


def details(results: Summary) -> Table:
    """Every metric of every undisturbed cell."""
    header = ["controller", "start", "N·m"]
    header += ["success, %", "swing-up, s", "settle, s", "× the plan"]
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
    """What the tables cannot say, a line each. Rows of which the same is true share one."""
    rows: dict[str, list[str]] = {}
    for name in results.settings.rows:
        for remark in _remarks_on(results, name):
            rows.setdefault(remark, []).append(name)
    lines = [f"{', '.join(names)}: {remark}" for remark, names in rows.items()]
    if results.unfinished:
        lines.append(f"{results.unfinished} cells are unfinished, and are shown as {ABSENT}")
    return [*filter(None, [rate_advice(results.settings.conditions[0].task)]), *lines]


def _remarks_on(results: Summary, name: str) -> Iterator[str]:
    """Why it sat out, raised or failed, and how its seeds differed."""
    cells, agents = [x for x in results.cells if x.controller == name], results.settings.rows[name]
    if reasons := results.settings.skipped[name]:
        yield f"{ABSENT} where it cannot run, as in: {reasons[min(reasons)].split('; train')[0]}"
    if notes := results.settings.notes.get(name):
        yield "; ".join(_merged(notes))
    if name in results.errors:
        count = sum(cell.errors for cell in cells)
        yield f"failed {count} episodes by an error, as in: {results.errors[name]}"
    if failures := sum((Counter(cell.failures) for cell in cells), Counter[str]()):
        yield "; ".join(f"{why} in {_episodes(n)}" for why, n in failures.most_common())
    if len(agents) > 1 and cells:
        rates = zip(*(cell.success_by_agent for cell in cells), strict=True)
        each = ", ".join(f"{sum(rate) / len(rate):.0%}" for rate in rates)
        yield f"pools {len(agents)} agents, which succeed in {each} of episodes"


def _merged(notes: list[str]) -> list[str]:
    """Notes that differ only in the torque limit at their end become one, with all the limits."""
    limits: dict[str, list[str]] = {}
    for note in notes:
        match = re.fullmatch(r"(.*) (\S+) N·m", note)
        head, *limit = match.groups() if match else [note]
        limits.setdefault(head, []).extend(limit)
    return [f"{head} {', '.join(each)} N·m" if each else head for head, each in limits.items()]


def _episodes(n: int) -> str:
    return f"{n} episode{'s' * (n != 1)}"


def has_sweeps(results: Summary) -> bool:
    return any(condition.disturbance for condition in results.settings.conditions)


def ranking(results: Summary, start: str, robot: str) -> dict[str, list[str]]:
    """The rows of each group, by the weakest motor that they manage, then by mean log time."""

    def rank(name: str) -> tuple[float, ...]:
        if not (cells := cells_on(results, name, start, robot)):
            return (1,)
        passed, success = reliable_run(cells), min(cells[0].success.value, RELIABLE)
        times = [math.log(cell.swing_up_time.value + 1e-3) for cell in passed or cells[:1]]
        return -len(passed), -success, sum(times)

    groups: dict[str, list[str]] = {group: [] for group in (_OWN, *GROUPS)}
    for name in sorted(results.settings.rows, key=rank):
        groups.setdefault(results.settings.groups.get(name, _OWN), []).append(name)
    return {group: names for group, names in groups.items() if names}


def _grouped(
    results: Summary, start: str, robot: str, entries: Callable[[str], list[str]]
) -> list[list[str]]:
    """A row for each name, under the headings of the groups if there are several."""
    groups, rows = ranking(results, start, robot), []
    for group, names in groups.items():
        headed = len(groups) > 1
        rows += [[group]] * headed
        rows += [[name if headed else results.title(name), *entries(name)] for name in names]
    return rows


def _leaderboard(results: Summary, start: str, robot: str) -> Table:
    limits = _limits(results, start, robot)
    episodes = min(c.seeds for c in results.settings.conditions if c.task.start == start)

    def entries(name: str) -> list[str]:
        cells = {x.condition.task.torque_limit: x for x in cells_on(results, name, start, robot)}
        passed, verdict = reliable_run(cells.values()), "none" if cells else ABSENT
        if passed:
            verdict = "≤ " * (len(passed) == len(cells))
            verdict += limit_text(passed[-1].condition.task.torque_limit)
        times = [_outcome(cells.get(limit), "swing_up_time") for limit in limits]
        return times + [verdict] * (episodes >= _ENOUGH)

    note = (
        f"Median swing-up time in s (successes/episodes) on {_simulator(results)} at "
        f"{_rate(results)}, for each torque limit."
    )
    header = ["controller", *(f"{limit_text(limit)} N·m" for limit in limits)]
    if episodes >= _ENOUGH:
        header.append("weakest")
        note += (
            " Last: the weakest motor down to which nine in ten episodes succeed, with ≤ if no "
            "weaker one was run."
        )
    else:
        note += f" A glimpse of {_episodes(episodes)} a cell: to rank by, take --seeds 20."
    title = f"Swing-up of the {robot} from {start}" if robot else f"Swing-up from {start}"
    return Table(title, note, header, _grouped(results, start, robot, entries))


def _beside_the_paper(results: Summary) -> Table:
    header, conditions = ["N·m"], results.settings.conditions
    rows = [[limit_text(each.task.torque_limit)] for each in conditions]
    cells = {(cell.controller, cell.condition): cell for cell in results.cells}
    for name in results.settings.rows:
        header += [results.title(name)] + ["published"] * (name in paper.TIMES)
        for row, condition in zip(rows, conditions, strict=True):
            row.append(_outcome(cells.get((name, condition)), "settle_time"))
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
        f"that it does so undisturbed, and > that it never did. On {_simulator(results)}. "
        f"Each mrad of sensor noise comes with {SPEED_NOISE / 1000:g} rad/s on the speeds."
    )
    header = ["controller", *(f"{name}, {sweep.unit}" for name, sweep in DISTURBANCES.items())]
    robot = robot_of(make_task(limit))
    rows = _grouped(results, start, robot, lambda name: [breaks(name, x) for x in DISTURBANCES])
    return Table(f"Where each controller breaks, at {limit_text(limit)} N·m", note, header, rows)


def _limits(results: Summary, start: str, robot: str) -> list[tuple[float, float]]:
    tasks = (each.task for each in results.settings.conditions if each.task.start == start)
    return sorted(
        dict.fromkeys(x.torque_limit for x in tasks if robot_of(x) == robot), key=sum, reverse=True
    )


def _simulator(results: Summary) -> str:
    return "MuJoCo" if results.settings.backend == "mujoco" else "the numba back end"


def _rate(results: Summary) -> str:
    return f"{1 / results.settings.conditions[0].task.dt:.4g} Hz"


def _outcome(cell: Cell | None, time: str) -> str:
    if cell is None:
        return ABSENT
    return f"{_number(getattr(cell, time).value, 2)} ({cell.successes}/{cell.episodes})"


def _published(time: float | None) -> str:
    return ABSENT if time is None else "fails" if math.isinf(time) else f"{time:g}"


def _number(value: float, digits: int) -> str:
    return ABSENT if math.isnan(value) else "∞" if math.isinf(value) else f"{value:.{digits}f}"


def _interval(estimate: Estimate, digits: int) -> str:
    value, low, high = (_number(x, digits) for x in estimate)
    return f"{value} [too few]" if math.isnan(estimate.low) else f"{value} [{low}, {high}]"
