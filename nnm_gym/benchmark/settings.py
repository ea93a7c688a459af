"""What a results folder holds: its conditions, its rows, and the episodes of each cell."""

import functools
import json
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

import nnm_gym
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.physics.pendulum import stored_fields
from nnm_gym.physics.rig import EXACT

FORMAT_VERSION = 5

Record = dict[str, Any]


@functools.cache
def versions() -> dict[str, str]:
    """The versions of the packages that an episode's results depend on."""
    libraries = ("gymnasium", "mujoco", "numpy", "numba")
    return {"nnm-gym": nnm_gym.__version__} | {name: version(name) for name in libraries}


@dataclass(frozen=True)
class CellPlan:
    """The episodes that one row should have under one condition.

    Attributes:
        seeds: each agent runs on the seeds 0 to `seeds` − 1.
        agents: the fingerprint of each agent, which is a hash that identifies it.
        published: the version of nnm-gym that published the episodes, or None if run locally.
        finished: the numbers of agents and seeds that the cell had before it was last extended.
            The tables show those episodes until the extension is finished.
    """

    seeds: int
    agents: list[str]
    published: str | None = None
    finished: list[int] | None = None


@dataclass
class Settings:
    """A description of the episodes in a results folder.

    The dicts from `rows` on are keyed by a row's name, and their inner dicts by a condition's
    index.

    Attributes:
        suite: the name of the suite.
        versions: the version of each package that the results depend on.
        conditions: the conditions. The `seeds` of each is the largest number that any row has.
        rows: the fingerprint of each of the row's agents in its first cell.
        skipped: why the row cannot run under a condition.
        backend: the simulator that all episodes ran on.
        served: which trained agent a shipped controller used.
        labels: text that the tables show after the row's name, if any.
        notes: remarks that help to interpret the row's scores.
        groups: the row's division in the leaderboard, such as "knows the model", if it is known.
        plans: the row's cells.
        limit_notes: remarks that hold only at some torque limits, which the report appends.
        env_steps: the most env steps of 20 ms that an agent of the cell has learned from, if known.
        limits: the torque limits that the row has agents for, if it has other agents at each.
    """

    suite: str
    versions: dict[str, str]
    conditions: list[Condition]
    rows: dict[str, list[str]]
    skipped: dict[str, dict[int, str]]
    backend: str = "mujoco"
    served: dict[str, dict[int, str]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    plans: dict[str, dict[int, CellPlan]] = field(default_factory=dict)
    limit_notes: dict[str, dict[int, list[str]]] = field(default_factory=dict)
    env_steps: dict[str, dict[int, int]] = field(default_factory=dict)
    limits: dict[str, list[list[float]]] = field(default_factory=dict)

    BY_CELL = ("skipped", "served", "plans", "limit_notes", "env_steps")
    BY_ROW = ("rows", "labels", "notes", "groups", "limits")

    def index_of(self, condition: Condition) -> int | None:
        """Return the index of a condition, ignoring its number of seeds, or None."""
        places = (
            i for i, x in enumerate(self.conditions) if replace(condition, seeds=x.seeds) == x
        )
        return next(places, None)

    def place_of(self, condition: Condition) -> int:
        """Return a condition's index. A new one is appended, so that stored indices stay valid."""
        if (index := self.index_of(condition)) is not None:
            return index
        self.conditions.append(condition)
        return len(self.conditions) - 1

    def copy_cell(
        self, name: str, index: int, source: "Settings", source_index: int, as_name: str = ""
    ) -> None:
        for key in self.BY_CELL:
            cells = getattr(self, key).setdefault(as_name or name, {})
            cells.pop(index, None)
            if source_index in getattr(source, key).get(name, {}):
                cells[index] = getattr(source, key)[name][source_index]

    def copy_row(self, name: str, source: "Settings", as_name: str = "") -> None:
        """Copy everything about a row from `source`, except its cells."""
        for key in self.BY_ROW:
            if name in getattr(source, key):
                getattr(self, key)[as_name or name] = getattr(source, key)[name]

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self), indent=1)

    @classmethod
    def from_fields(cls, fields: Record, format_version: int) -> "Settings":
        fields["conditions"] = [Condition.from_json(each) for each in fields["conditions"]]
        for key in fields.keys() & cls.BY_CELL:
            fields[key] = {
                name: {int(i): CellPlan(**x) if key == "plans" else x for i, x in cells.items()}
                for name, cells in fields[key].items()
            }
        settings = cls(**fields)
        if format_version < 4:  # every row had every seed, and one fingerprint for all its cells
            for name, agents in settings.rows.items():
                settings.plans[name] = {
                    index: CellPlan(condition.seeds, agents)
                    for index, condition in enumerate(settings.conditions)
                    if index not in settings.skipped[name]
                }
        return settings


def describe_condition(condition: Condition) -> Record:
    """Return a condition in the form in which each line of `episodes.jsonl` stores it."""
    task = vars(condition.task) | {"pendulum": stored_fields(condition.task.pendulum)}
    extra = {"disturbance": condition.disturbance, "level": condition.level}
    # These keys are left out at their defaults, so that older folders still match.
    if (rig := task.pop("rig")) != EXACT:
        task["rig"] = vars(rig)
    if condition.actual_pendulum is not None:
        task["true_pendulum"] = stored_fields(condition.actual_pendulum)
    if condition.env_wrappers:
        task["env_wrappers"] = condition.env_wrappers
    if condition.family:
        task["family"] = condition.family
    return json.loads(json.dumps(task | extra))
