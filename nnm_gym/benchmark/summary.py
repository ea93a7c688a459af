"""Compute the statistics of each row under each condition from a folder's episodes."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.benchmark.conditions import DISTURBANCES, Condition
from nnm_gym.benchmark.folder import Folder
from nnm_gym.benchmark.statistics import Estimate, median_time, success_rate
from nnm_gym.envs.task import Task
from nnm_gym.episodes.scorecard import COSTS, FAILURES, TIMES
from nnm_gym.physics.pendulum import stored_fields
from nnm_gym.planning.store import known_plans
from nnm_gym.support.checks import Array, InputError, one_of
from nnm_gym.support.files import PathLike

RELIABLE = 0.9  # the lowest success rate at which a cell counts as solved

_COLUMNS = ("is_success", "error", "failure", *TIMES, *COSTS)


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
        env_steps: the most env steps of 20 ms that one of its agents has learned from, if known.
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
    served: str | None = None
    failures: dict[str, int] = field(default_factory=dict)
    swing_up_time_by_agent: tuple[Estimate, ...] = ()
    published: str | None = None
    env_steps: int | None = None


class Summary:
    """The statistics of a results folder. Its subclass `Results` documents the attributes."""

    def __init__(self, path: PathLike) -> None:
        folder = Folder(Path(path) if isinstance(path, str | os.PathLike) else path)
        self.settings = settings = folder.settings()
        self.errors: dict[str, str] = {}
        traces: dict[tuple[str, int], dict[str, list[float]]] = {}
        self._reasons: dict[tuple[str, int, int, int], str] = {}  # error messages, by episode
        tables = {
            (name, index): np.full(
                (len(_COLUMNS), len(plans[index].agents), plans[index].seeds), np.nan
            )
            for name, plans in ((name, settings.plans[name]) for name in settings.rows)
            for index in sorted(plans)
        }
        for record in folder.records():
            name, index = record["controller"], record["condition"]
            try:
                values = {"peak_speed": None} | record | {"error": record["error"] is not None}
                values["failure"] = (*FAILURES, None).index(record.get("failure"))
                values |= {key: np.inf for key in TIMES if record[key] is None}
                column = np.array([values[key] for key in _COLUMNS], float)
                tables[name, index][:, record["member"], record["seed"]] = column
            except (KeyError, ValueError) as error:
                raise InputError(f"an episode of {name!r} in {path} is damaged: {error}") from None
            if error_text := str(record["error"] or ""):
                # Keep the message that sorts first, so that the order of the lines does not matter.
                self.errors[name] = min(self.errors.get(name, error_text), error_text)
                self._reasons[name, index, record["member"], record["seed"]] = error_text
            if "trace" in record:
                traces[name, index] = record["trace"]
        self.unfinished = sum(not _is_whole(table) for table in tables.values())
        self._tables = {}
        for (name, index), table in tables.items():
            if not _is_whole(table) and (finished := settings.plans[name][index].finished):
                table = table[:, : finished[0], : finished[1]]
            if _is_whole(table):
                self._tables[name, index] = dict(zip(_COLUMNS, table, strict=True))
        self.traces = {
            (name, self._condition_of(name, index)): trace
            for (name, index), trace in traces.items()
            if (name, index) in self._tables
        }
        self.times = {cell: table["swing_up_time"] for cell, table in self._tables.items()}
        self.cells = [self._cell(*cell) for cell in self._tables]

    def flat_records(self) -> Iterator[dict[str, Any]]:
        """Yield the records that `episodes` returns, one at a time."""
        for (name, index), table in self._tables.items():
            condition, plan = self.settings.conditions[index], self.settings.plans[name][index]
            shared = {
                "controller": name,
                **condition_columns(condition),
                "published": plan.published,
            }
            for member, seed in np.ndindex(table["is_success"].shape):
                values = {key: column[member, seed].item() for key, column in table.items()}
                values["is_success"] = bool(values["is_success"])
                values["error"] = self._reasons.get((name, index, member, seed))
                values["failure"] = (*FAILURES, None)[int(values["failure"])]
                yield (
                    shared
                    | {"agent": member, "seed": seed}
                    | values
                    | own_pendulum(condition, seed)
                )

    def _condition_of(self, name: str, index: int) -> Condition:
        seeds = self._tables[name, index]["is_success"].shape[1]
        return replace(self.settings.conditions[index], seeds=seeds)

    def _cell(self, name: str, index: int) -> Cell:
        condition, table = self._condition_of(name, index), self._tables[name, index]
        successes, whole = table["is_success"], table["error"] == 0
        swing_up_time, settle_time = (median_time(table[key]) for key in TIMES)
        best = np.nan if condition.is_altered else _best_known_time(condition.task)
        return Cell(
            name,
            condition,
            int(successes.sum()),
            successes.size,
            int((~whole).sum()),
            success_rate(successes),
            tuple(successes.mean(axis=1).tolist()),
            swing_up_time,
            settle_time,
            swing_up_time.value / best,
            {key: float(table[key][whole].mean()) if whole.any() else np.nan for key in COSTS},
            self.settings.served.get(name, {}).get(index),
            {why: n for k, why in enumerate(FAILURES) if (n := int((table["failure"] == k).sum()))},
            tuple(median_time(times[None]) for times in table["swing_up_time"]),
            self.settings.plans[name][index].published,
            self.settings.env_steps.get(name, {}).get(index),
        )

    def title(self, controller: str) -> str:
        """Return a row's name as the tables and figures show it.

        Args:
            controller: the name of the row.

        Returns:
            The name, followed by the row's label if it has one, as in "fvi (model-based)".
        """
        label = self.settings.labels.get(controller)
        return f"{controller} ({label})" if label else controller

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
        robot = robot_of(self.settings.conditions[0].task) if robot is None else robot
        one_of("robot", robot, ("acrobot", "pendubot", ""))
        board = Board(start, robot, self.settings.conditions[0].family)
        passed = reliable_limits(self, controller, board)
        return passed[-1].condition.task.torque_limit if passed else None


def _is_whole(table: Array) -> bool:
    return not np.isnan(table[0]).any()


def robot_of(task: Task) -> str:
    """Which joints have motors: "acrobot", "pendubot", or "" for both."""
    shoulder, elbow = task.torque_limit
    return "acrobot" if not shoulder else "pendubot" if not elbow else ""


class Board(NamedTuple):
    """What the conditions of one leaderboard have in common."""

    start: str
    robot: str
    family: str | None

    @classmethod
    def of(cls, condition: Condition) -> "Board":
        return cls(condition.task.start, robot_of(condition.task), condition.family)

    @property
    def title(self) -> str:
        what = (
            f"unknown pendulums, {self.family},"
            if self.family
            else self.robot and f"the {self.robot}"
        )
        return f"Swing-up of {what} from {self.start}" if what else f"Swing-up from {self.start}"


def own_pendulum(condition: Condition, seed: int) -> dict[str, Any]:
    """The field of an episode's record that holds its pendulum, if each seed has its own."""
    if condition.family is None:
        return {}
    return {"family": condition.family, "pendulum": stored_fields(condition.true_pendulum(seed))}


def cells_on(results: Summary, name: str, board: Board) -> list[Cell]:
    """A row's undisturbed cells on one leaderboard, from the easiest to the hardest."""
    return [cell for cell in results.select(name, board.start) if Board.of(cell.condition) == board]


def reliable_prefix(cells: Iterable[Cell]) -> list[Cell]:
    """The cells before the first one whose success rate is under `RELIABLE`."""
    return list(takewhile(lambda cell: cell.success.value >= RELIABLE, cells))


def reliable_limits(results: Summary, name: str, board: Board) -> list[Cell]:
    """Apply `reliable_prefix` to a row's torque limits, and also stop at an unfinished cell."""
    unfinished = [
        sum(condition.task.torque_limit)
        for index, condition in enumerate(results.settings.conditions)
        if index in results.settings.plans.get(name, ()) and (name, index) not in results.times
        if Board.of(condition) == board and condition.disturbance is None
    ]
    passed = reliable_prefix(cells_on(results, name, board))
    return [x for x in passed if sum(x.condition.task.torque_limit) > max(unfinished, default=0)]


def condition_columns(condition: Condition) -> dict[str, Any]:
    """A condition as flat columns, for the CSV file and the episode records."""
    return {
        "start": condition.task.start,
        "shoulder_limit": condition.task.torque_limit[0],
        "elbow_limit": condition.task.torque_limit[1],
        "disturbance": condition.disturbance,
        "disturbance_size": condition.size,
        "disturbance_unit": condition.disturbance and DISTURBANCES[condition.disturbance].unit,
    }


def _best_known_time(task: Task) -> float:
    """The swing-up time of the fastest plan made for exactly this task, or NaN if there is none."""
    if task.start == "hanging" and task.pendulum == task.pendulum.frictionless():
        shipped, cached = known_plans(task.pendulum)
        for plans in (shipped, cached):
            if times := [
                x.swing_up_time for x in plans if tuple(x.torque_limit) == task.torque_limit
            ]:
                return min(times)
    return np.nan
