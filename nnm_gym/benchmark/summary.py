"""The statistics of each row under each condition, and its standing on the ladder."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym import RUNGS
from nnm_gym.agents.admission import DIVISIONS
from nnm_gym.agents.rows import title_of
from nnm_gym.agents.scorecard import COSTS, TIMES
from nnm_gym.benchmark import folder, ladder
from nnm_gym.benchmark.conditions import DISTURBANCES, Condition
from nnm_gym.benchmark.episodes import Episode, Stored
from nnm_gym.benchmark.statistics import Comparison, Estimate, median_time, paired, success_rate
from nnm_gym.benchmark.suites import changes
from nnm_gym.planning.plan import known_plans
from nnm_gym.support.checks import Array, InputError, one_of
from nnm_gym.support.files import PathLike

RELIABLE = 0.9  # the lowest success rate at which a cell counts as solved


@dataclass(frozen=True)
class Cell:
    """The statistics of one row under one condition. A failure counts as an infinite time.

    The intervals are at 95%. With several agents in a row, they also cover the spread between the
    agents.

    Attributes:
        controller: the name of the row.
        condition: the condition that the episodes ran under.
        successes: the number of successful episodes, over all of the row's agents.
        episodes: the number of episodes, over all of the row's agents.
        errors: the number of episodes that an error cut short.
        success: the success rate, from 0 to 1, with its interval.
        success_by_agent: the success rate of each training seed.
        swing_up_time: the median swing-up time in s, with its interval.
        settle_time: the median settle time in s, with its interval.
        best_known_multiple: the median swing-up time divided by that of the fastest known plan for
            the task, or NaN if there is none.
        costs: means over the episodes without an error: "work" in J, "effort" in N²·m²·s,
            "roughness", "return", "action_us" in µs and "peak_speed" in rad/s.
        served: the shipped agent that ran, such as "ppo-0.2", or None.
        failures: the number of failed episodes for each reason. It is empty for older folders.
        swing_up_time_by_agent: the median swing-up time of each training seed, with its interval.
        published: the version of nnm-gym that published the episodes, or None if run locally.
        env_steps: the most env steps of 20 ms that one of its agents has learned from, if
            `nnm-gym train` recorded them.
    """

    controller: str
    condition: Condition
    successes: int
    episodes: int
    errors: int
    success: Estimate
    success_by_agent: tuple[float, ...]
    swing_up_time: Estimate
    settle_time: Estimate
    best_known_multiple: float
    costs: dict[str, float]
    served: str | None
    failures: dict[str, int]
    swing_up_time_by_agent: tuple[Estimate, ...]
    published: str | None
    env_steps: int | None


def _cell(grid: list[list[Episode]]) -> Cell:
    """Sum up a cell's episodes, which are given by agent and seed."""
    episodes, first = list(chain(*grid)), grid[0][0]
    successes, whole = _column(grid, "is_success"), [x for x in episodes if x.error is None]
    times, settle_times = (_column(grid, key) for key in TIMES)
    swing_up_time, counts = median_time(times), [row[0].env_steps or 0 for row in grid]
    return Cell(
        first.controller,
        replace(first.condition, seeds=len(grid[0])),
        int(successes.sum()),
        len(episodes),
        len(episodes) - len(whole),
        success_rate(successes),
        tuple(successes.mean(axis=1).tolist()),
        swing_up_time,
        median_time(settle_times),
        swing_up_time.value / _best_known_time(first.condition),
        {key: float(_column([whole], key).mean()) if whole else np.nan for key in COSTS},
        first.served,
        dict(Counter(each.failure for each in episodes if each.failure)),
        tuple(median_time(row[None]) for row in times),
        first.published,
        max(counts) if all(counts) else None,
    )


def _column(grid: list[list[Episode]], metric: str) -> Array:
    return np.array([[each.metric(metric) for each in row] for row in grid], float)


def _best_known_time(condition: Condition) -> float:
    """The swing-up time of the fastest plan made for exactly this condition, or NaN."""
    task, pendulum = condition.task, condition.task.pendulum
    if task.start == "hanging" and pendulum == pendulum.frictionless() and not condition.is_altered:
        for plans in known_plans(pendulum):  # the shipped ones come first
            if fitting := [x for x in plans if tuple(x.torque_limit) == task.torque_limit]:
                return min(each.swing_up_time for each in fitting)
    return np.nan


class Board(NamedTuple):
    """What the conditions of one table of times have in common."""

    start: str
    robot: str  # "acrobot", "pendubot", or "" if both joints have a motor
    family: str | None

    @classmethod
    def of(cls, condition: Condition) -> "Board":
        shoulder, elbow = condition.task.torque_limit if condition.task.links == 2 else (1, 1)
        robot = "acrobot" if not shoulder else "pendubot" if not elbow else ""
        return cls(condition.task.start, robot, condition.family)


class Summary:
    """The statistics of a results folder. Its subclass `Results` documents the attributes."""

    def __init__(self, path: PathLike | Stored) -> None:
        stored = path if isinstance(path, Stored) else folder.read(Path(path))
        self.settings, grids = stored.settings, stored.cells()
        self.cells: list[Cell] = []
        self.times: dict[tuple[str, int], Array] = {}
        self.traces: dict[tuple[str, Condition], dict[str, list[float]]] = {}
        self.played: dict[str, list[Episode]] = {name: [] for name in self.settings.rows}
        for name, episodes in self.played.items():
            for index, condition in enumerate(self.settings.conditions):
                if grid := grids.get((name, condition)):
                    episodes += chain(*grid)
                    self.cells.append(_cell(grid))
                    self.times[name, index] = _column(grid, "swing_up_time")
                    if trace := grid[0][0].trace:
                        self.traces[name, self.cells[-1].condition] = trace
        errors = {name: [x.error for x in row if x.error] for name, row in self.played.items()}
        self.errors = {name: min(texts) for name, texts in errors.items() if texts}
        counts = {(x.controller, x.condition): x.episodes for x in self.cells}
        requests = self.settings.requests
        self.unfinished = sum(counts.get(x.place, 0) < len(x.agents) * x.seeds for x in requests)
        self.changes = changes(self.settings.conditions, self.settings.suite)
        self.groups = {name: _group(row) for name, row in self.played.items()}

    @cached_property
    def standings(self) -> dict[str, list[ladder.Standing]]:
        """The rows that have a score, from the best, for each ladder that was run or is whole."""
        suites = [
            suite
            for suite in ladder.STARTS
            if suite == self.settings.suite
            or {ladder.condition_of(x, suite) for x in RUNGS} <= set(self.settings.conditions)
        ]
        return {suite: ladder.ranked(scored(self, suite)[0]) for suite in suites}

    def title(self, controller: str) -> str:
        """Return a row's name as the tables and figures show it.

        Args:
            controller: the name of the row.

        Returns:
            The name, followed by the row's label if it has one, as in "ppo (model-aided)".
        """
        return title_of(controller)

    def select(self, controller: str, start: str, disturbance: str | None = None) -> list[Cell]:
        """Return a row's finished cells for one start and one disturbance.

        Args:
            controller: the name of the row.
            start: "hanging", "anywhere" or "upright".
            disturbance: the name of a disturbance, such as "delay", or None for undisturbed cells.

        Returns:
            The cells from easiest to hardest: by falling torque limit, then by rising disturbance.
        """
        cells = [
            cell
            for cell in self.cells
            if (cell.controller, cell.condition.task.start) == (controller, start)
            and cell.condition.disturbance == disturbance
        ]
        return sorted(cells, key=lambda c: (-sum(c.condition.task.torque_limit), c.condition.level))

    def weakest_motor(
        self, controller: str, start: str = "hanging", robot: str | None = None
    ) -> tuple[float, float] | None:
        """Find the weakest tested torque limit down to which a row succeeds nine times in ten.

        Args:
            controller: the name of the row.
            start: "hanging", "anywhere" or "upright".
            robot: "acrobot", "pendubot", or "" for two motors. By default, it is the robot of the
                first torque limit in the results.

        Returns:
            The limits (shoulder, elbow) in N·m, or None if even the strongest does not qualify.
        """
        board = Board.of(self.settings.conditions[0])._replace(start=start)
        one_of("robot", robot or "", ("acrobot", "pendubot", ""))
        board = board if robot is None else board._replace(robot=robot)
        passed = self.reliable_limits(controller, board)
        return passed[-1].condition.task.torque_limit if passed else None

    def compare(self, row: str, other: str) -> list[Comparison]:
        """Compare two rows on the same initial states.

        Args:
            row: the name of the first row.
            other: the name of the row to compare it with.

        Returns:
            A `Comparison` for each condition that both rows have finished.
        """
        for name in (row, other):
            one_of("row", name, self.settings.rows)
        return [
            paired(condition, self.times[row, index], self.times[other, index])
            for index, condition in enumerate(self.settings.conditions)
            if (row, index) in self.times and (other, index) in self.times
        ]

    def cells_on(self, name: str, board: Board) -> list[Cell]:
        """A row's undisturbed cells on one board, from the easiest to the hardest."""
        return [x for x in self.select(name, board.start) if Board.of(x.condition) == board]

    def reliable_limits(self, name: str, board: Board) -> list[Cell]:
        """Apply `reliable_prefix` to a row's torque limits, and also stop at an unfinished cell."""
        cells = self.cells_on(name, board)
        asked = {x.condition for x in self.settings.rows.get(name, ()) if x.agents}
        missing = [x for x in asked - {x.condition for x in cells} if Board.of(x) == board]
        hole = max((sum(x.task.torque_limit) for x in missing if not x.disturbance), default=0)
        return [x for x in reliable_prefix(cells) if sum(x.condition.task.torque_limit) > hole]


def _group(episodes: list[Episode]) -> str | None:
    """A row's division. It knows the model if one of its agents does."""
    groups = {each.group for each in episodes}
    if DIVISIONS["model"] in groups:
        return DIVISIONS["model"]
    return groups.pop() if len(groups) == 1 else None


def reliable_prefix(cells: Iterable[Cell]) -> list[Cell]:
    """The cells before the first one whose success rate is under `RELIABLE`."""
    return list(takewhile(lambda cell: cell.success.value >= RELIABLE, cells))


def scored(results: Summary, suite: str) -> tuple[list[ladder.Standing], dict[str, str]]:
    """The rows that have a score on a ladder, and why each other row has none."""
    standings, reasons = [], {}
    for name in results.settings.rows:
        try:
            standings.append(standing_of(results, name, suite))
        except InputError as reason:
            reasons[name] = str(reason).removeprefix(f"{name!r} ")
    return standings, reasons


def standing_of(results: Summary, name: str, suite: str) -> ladder.Standing:
    """A row's episodes on a ladder. Raises if it has no score, and says why."""
    one_of("row", name, results.settings.rows)
    settings, row = results.settings, results.settings.rows[name]
    problem = f"{name!r} has no score from {ladder.STARTS[suite]}, as it"
    if settings.backend != "mujoco":
        raise InputError(f"{problem} ran on the {settings.backend} back end, and not on MuJoCo")
    if changed := changes(settings.conditions, "ladder"):
        raise InputError(f"{problem} ran on other conditions than the ladder's: {changed}")
    cells = {cell.condition: cell for cell in results.cells if cell.controller == name}
    served = {limit for x in row for limit in x.limits} if all(x.limits for x in row) else None
    skipped = {each.condition for each in row if each.skipped}
    played = [x for x in results.played[name] if x.seed < ladder.EPISODES]
    times, env_steps, returns, missing = {}, dict[float, int](), {}, []
    for rung in RUNGS:
        condition = ladder.condition_of(rung, suite)
        if (cell := cells.get(condition)) is None:
            has_agents = (rung, rung) in served if served else condition not in skipped
            missing += [f"{rung:g}"] if has_agents else []
            continue
        if cell.condition.seeds < ladder.EPISODES:
            raise InputError(f"{problem} ran on {cell.condition.seeds} of {ladder.EPISODES} seeds")
        every = results.times[name, settings.conditions.index(condition)]
        times[rung] = every[:, : ladder.EPISODES].tolist()
        env_steps |= {rung: cell.env_steps} if cell.env_steps else {}
        rewards = np.nan_to_num([x.reward for x in played if x.condition == condition])
        returns[rung] = round(float(rewards.mean()), 2)  # an episode with an error counts as 0
    if missing:
        advice = "; run them, or if it has agents for only some, give those by {limit} or in a dict"
        advice = "" if served or row[0].is_baseline else advice
        raise InputError(
            f"{problem} has not finished the rungs of {', '.join(missing)} N·m{advice}"
        )
    if not times:
        raise InputError(f"{problem} has no agent for any rung")
    return ladder.Standing(name, results.groups[name], times, env_steps, returns, suite)


def condition_columns(condition: Condition) -> dict[str, Any]:
    """A condition as flat columns, for the CSV file and for `Results.episodes`."""
    return {
        "start": condition.task.start,
        "shoulder_limit": condition.task.torque_limit[0],
        "elbow_limit": condition.task.torque_limit[1],
        "disturbance": condition.disturbance,
        "disturbance_size": condition.size,
        "disturbance_unit": condition.disturbance and DISTURBANCES[condition.disturbance].unit,
    }
