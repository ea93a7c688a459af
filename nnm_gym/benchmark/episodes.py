"""Results are a list of flat episodes, beside a list of what was asked for."""

import functools
import json
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Any, NamedTuple, TypeVar

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeInt, PlainSerializer, PlainValidator

from nnm_gym.agents.world import has_default_time
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.support.checks import InputError, one_of

FORMAT_VERSION = 6
# What may differ between the conditions of one folder, since the tables show it.
_SHOWN = {"torque_limit", "start", "time_limit", "disturbance", "level", "family"}

Checked = TypeVar("Checked")
Place = tuple[str, Condition]  # of a cell: its row and its condition


def checked(validate: Callable[[Any], Checked], fields: Any) -> Checked:
    """Call one of pydantic's validators, and turn its complaint into one line."""
    try:
        return validate(fields)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        texts = [*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")]
        raise InputError(_printable(": ".join(texts))) from None


def _printable(text: str) -> str:
    """Spell out line breaks and control characters, which could break a table or a terminal."""
    return text if text.isprintable() else repr(text)[1:-1]


@functools.lru_cache(1024)  # many episodes share each condition
def _condition_in(text: str) -> Condition:
    return Condition._from_fields(json.loads(text))


def _as_condition(given: Any) -> Condition:
    return given if isinstance(given, Condition) else _condition_in(json.dumps(given))


Line = Annotated[str, pydantic.AfterValidator(_printable)]
Time = Annotated[float, BeforeValidator(lambda x: math.inf if x is None else x), Field(ge=0)]
Cost = Annotated[float, BeforeValidator(lambda x: math.nan if x is None else x)]
Stated = Annotated[Condition, PlainValidator(_as_condition), PlainSerializer(Condition._fields)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Episode:
    """One line of `episodes.jsonl`: who played, under which condition, and how it went."""

    format_version: int = FORMAT_VERSION
    controller: Line  # the row
    member: NonNegativeInt  # the agent's index among the row's training seeds
    seed: NonNegativeInt
    is_success: bool
    error: Line | None
    failure: Line | None = None
    swing_up_time: Time
    settle_time: Time
    work: Cost
    effort: Cost
    roughness: Cost
    reward: Annotated[Cost, Field(alias="return")]
    action_us: Cost
    peak_speed: Cost = math.nan
    agent: str | None  # the hash of its files, or None for an agent in memory
    group: Line | None = None  # this and the next four are those of `agents.Admission`
    served: Line | None = None
    env_steps: int | None = None
    notes: tuple[Line, ...] = ()
    limit_notes: tuple[Line, ...] = ()
    published: Line | None = None  # the version of nnm-gym that shipped it
    condition: Stated
    backend: str = "mujoco"
    versions: dict[str, str]
    trace: dict[str, list[float]] | None = None

    @property
    def key(self) -> tuple[str, Condition, int, int]:
        return self.controller, self.condition, self.member, self.seed

    @property
    def outcome(self) -> str:
        """The same text whenever the same agent plays it, even where an error left NaN."""
        return repr((self.agent, self.swing_up_time, self.reward, self.work, self.effort))

    def metric(self, name: str) -> Any:
        return getattr(self, "reward" if name == "return" else name)


@dataclass(frozen=True)
class Request:
    """What a row was asked to play under one condition: each agent, on the first `seeds` seeds."""

    controller: Line
    condition: Stated
    seeds: NonNegativeInt
    agents: tuple[str | None, ...] = ()  # as in `Episode.agent`
    skipped: Line | None = None  # why it has no agents
    limits: tuple[tuple[float, float], ...] = ()  # if the row has other agents at each of these
    is_baseline: bool = False
    published: Line | None = None
    finished: tuple[int, int] = (0, 0)  # the agents and seeds that it had before it was extended

    @property
    def place(self) -> Place:
        return self.controller, self.condition

    def continues(self, earlier: "Request") -> bool:
        """Whether two cells are known to have the same agents, as far as those of one row must."""
        task, other = self.condition.task, earlier.condition.task
        if not (self.agents and earlier.agents):
            return True
        if self.limits and earlier.limits and task.torque_limit != other.torque_limit:
            return True
        if None in self.agents + earlier.agents:
            return False
        if self.is_baseline and earlier.is_baseline:  # which load other files for other tasks
            is_comparable = task == other and self.published == earlier.published
            is_pooled_alike = len(self.agents) == len(earlier.agents)
            return self.agents == earlier.agents if is_comparable else is_pooled_alike
        return self.agents[: len(earlier.agents)] == earlier.agents


class Settings(pydantic.BaseModel):
    """The file `settings.json`. It tells which episodes are still missing, and which never come."""

    format_version: int = FORMAT_VERSION
    suite: Line
    versions: dict[Line, Line]
    backend: Line = "mujoco"
    requests: list[Request] = Field(min_length=1)

    @functools.cached_property
    def conditions(self) -> list[Condition]:
        """Each has the most seeds that any row was asked for."""
        seeds: dict[Condition, int] = {}
        for each in self.requests:
            seeds[each.condition] = max(seeds.get(each.condition, 0), each.seeds)
        return [replace(condition, seeds=most) for condition, most in seeds.items()]

    @functools.cached_property
    def rows(self) -> dict[str, list[Request]]:
        names = dict.fromkeys(each.controller for each in self.requests)
        return {name: [x for x in self.requests if x.controller == name] for name in names}

    def asking(self, requests: Iterable[Request]) -> "Settings":
        return Settings.model_validate(dict(self) | {"requests": list(requests)})

    def require_like(self, other: "Settings") -> None:
        """Raise if two runs differ in anything that the tables do not show."""
        if self.backend != other.backend:
            raise InputError(f"has results from the {self.backend} back end, not {other.backend}")
        ours, theirs = (each.conditions[0]._fields() for each in (self, other))
        tasks = [each.task for each in self.conditions + other.conditions]
        differences = [x for x in ours if x not in _SHOWN and ours[x] != theirs[x]]
        if len({x.time_limit for x in tasks}) > 1 and not all(map(has_default_time, tasks)):
            differences.append("time_limit")
        for key in differences:
            raise InputError(f"has other settings ({key} {ours[key]}, not {theirs[key]})")


class Stored(NamedTuple):
    """The contents of a results folder."""

    settings: Settings
    episodes: list[Episode]

    def cells(self) -> dict[Place, list[list[Episode]]]:
        """The episodes of each finished cell, by agent and seed.

        A cell that is being extended counts with the episodes that it had before.
        """
        played, cells = {each.key: each for each in self.episodes}, {}
        for x in self.settings.requests:
            for agents, seeds in (x.finished, (len(x.agents), x.seeds)):
                keys = [[(*x.place, k, seed) for seed in range(seeds)] for k in range(agents)]
                if agents and seeds and all(key in played for row in keys for key in row):
                    cells[x.place] = [[played[key] for key in row] for row in keys]
        return cells


def merged(sources: Sequence[tuple[str, Stored]], rows: Sequence[str] | None = None) -> Stored:
    """Concatenate the results of named folders, and keep only `rows`, if given.

    Rows of one name are one row if they have the same agents, or agents for other torque limits.
    Otherwise the later one is named after its folder too. Of two cells, the larger one is kept.
    """
    first = sources[0][1].settings
    kept: dict[Place, tuple[Request, list[Episode]]] = {}
    for folder, stored in sources:
        try:
            stored.settings.require_like(first)
        except InputError as error:
            raise InputError(f"{folder} {error} as in {sources[0][0]}") from None
        if changed := sorted(stored.settings.versions.items() - first.versions.items()):
            warnings.warn(f"{folder} ran with {', '.join(map(' '.join, changed))}", stacklevel=2)
        cells = stored.cells()
        for old_name, requests in stored.settings.rows.items():
            name = old_name
            while not _is_one_row([x for x, _ in kept.values() if x.controller == name], requests):
                warnings.warn(f"{name!r} has other agents in {folder}", stacklevel=2)
                name += f" ({folder})"
            for each in requests:
                played = [replace(x, controller=name) for k in cells.get(each.place, ()) for x in k]
                new = replace(each, controller=name), played
                pair = kept.get(new[0].place, new), new
                kept[new[0].place] = max(pair, key=lambda x: (len(x[1]), len(x[0].agents)))
    for name in rows or ():
        one_of("row", name, dict.fromkeys(name for name, _ in kept))
    names = rows or [name for name, _ in kept]
    chosen = [kept[place] for name in dict.fromkeys(names) for place in kept if place[0] == name]
    return Stored(first.asking(x for x, _ in chosen), [x for _, cell in chosen for x in cell])


def _is_one_row(ours: Sequence[Request], theirs: Sequence[Request]) -> bool:
    pairs = [(a, b) for a, b in product(ours, theirs) if a.agents and b.agents]
    shared = [(a, b) for a, b in pairs if a.condition == b.condition]
    # Agents in memory have no hash, so where no cell is shared, their row's name must tell.
    hashed = [(a, b) for a, b in pairs if not (None in a.agents and None in b.agents)]
    return all(a.continues(b) or b.continues(a) for a, b in shared or hashed)
