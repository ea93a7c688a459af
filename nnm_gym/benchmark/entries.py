"""An entry is a small YAML file with a row's episodes on the ladder, for the leaderboard."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from nnm_gym import ENV_ID, RUNGS, controllers
from nnm_gym.agents.admission import DIVISIONS
from nnm_gym.benchmark.episodes import checked
from nnm_gym.benchmark.folder import published
from nnm_gym.benchmark.ladder import BUDGET_MARGIN, EPISODES, Standing
from nnm_gym.benchmark.summary import Summary
from nnm_gym.envs.task import STAY, make_task
from nnm_gym.planning.floor import power_floor
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.text import read_yaml, yaml_text

FORMAT_VERSION = 2  # the first had no returns
_CONDITIONS = {"env": ENV_ID, "suite": "ladder", "backend": "mujoco", "start": "hanging"}
_CONDITIONS |= {"episodes": str(EPISODES)}
_FAILURE = "fails"
_LEARNERS = ("dense", "sparse")  # the divisions that must state their env steps


def _plain(text: Any) -> str:
    """Return text on one line. Control characters could command a terminal."""
    if not isinstance(text, str) or any(
        unicodedata.category(char) in ("Cc", "Cs") for char in "".join(text.split())
    ):
        raise InputError("it must be plain text")
    return " ".join(text.split())


Text = Annotated[str, BeforeValidator(_plain)]
Time = Annotated[float, BeforeValidator(lambda x: math.inf if str(x).lower() == _FAILURE else x)]


class _Rung(BaseModel, extra="forbid"):
    env_steps: float | None = Field(None, ge=1, lt=1e18, multiple_of=1)  # a float takes 1e6
    mean_return: float | None = Field(None, ge=0)
    swing_up_times: list[list[Time]] = Field(min_length=1)


class Entry(BaseModel, extra="forbid"):
    """The fields of an entry's file. Those that are written pass the same checks as those read."""

    format_version: int
    name: Text = Field(min_length=1, max_length=40)
    division: Text
    description: Text = Field(min_length=1, max_length=400)
    link: Text = ""
    score: float = Field(allow_inf_nan=False)
    conditions: dict[str, Text]
    versions: dict[Text, Text]
    rungs: dict[float, _Rung] = Field(min_length=1)

    @property
    def standing(self) -> Standing:
        times = {rung: each.swing_up_times for rung, each in self.rungs.items()}
        steps = {rung: int(each.env_steps) for rung, each in self.rungs.items() if each.env_steps}
        returns = {k: x.mean_return for k, x in self.rungs.items() if x.mean_return is not None}
        return Standing(self.name, DIVISIONS[self.division.lower()], times, steps, returns)

    @property
    def is_ours(self) -> bool:
        """Whether it has a baseline's name, which `read_entries` allows only for our episodes."""
        return self.name.casefold() in controllers.BASELINES

    @field_validator("rungs", mode="wrap")
    @classmethod
    def _no_rung_twice(cls, given: Any, convert: Any) -> Any:
        if len(rungs := convert(given)) < len(given):
            raise InputError("a rung stands twice")
        return rungs

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        one_of("division", self.division.lower(), DIVISIONS)
        if not self.name.isprintable():
            raise InputError("the name must be printable")
        if self.link and not re.fullmatch(r"https?://[^\s<>\"]+", self.link, re.IGNORECASE):
            raise InputError(f"the link must be a web address with https://, got {self.link!r}")
        if "nnm-gym" not in self.versions:
            raise InputError("versions needs that of nnm-gym")
        for key in _CONDITIONS | self.conditions:
            if (found := self.conditions.get(key)) != (wanted := _CONDITIONS.get(key)):
                raise InputError(f"its {key} is {found}, but that of the ladder is {wanted}")
        for rung, each in self.rungs.items():
            _require_possible(rung, each)
            if self.division.lower() in _LEARNERS and each.env_steps is None:
                raise InputError(f"the rung {rung:g} needs env_steps, since this row learns")
        if abs(self.score - (score := self.standing.score().value)) > 0.0051:  # two decimals
            raise InputError(f"it states the score {self.score}, but its episodes give {score:.2f}")
        return self


def _require_possible(rung: float, results: _Rung) -> None:
    """Raise unless the env could have given these results."""
    if rung not in RUNGS:
        raise InputError(f"{rung:g} is no rung of the ladder")
    task, times = make_task(rung), results.swing_up_times
    if (results.mean_return or 0) > task.max_steps:
        raise InputError(f"no episode at {rung:g} N·m has a return over {task.max_steps}")
    if any(len(agent) != EPISODES for agent in times):
        raise InputError(f"each agent at {rung:g} N·m needs {EPISODES} swing-up times")
    earliest, latest = power_floor(task), task.time_limit - STAY
    for time in {time for agent in times for time in agent} - {math.inf}:
        if not earliest <= time <= latest or abs(math.remainder(time, task.dt)) > 1e-8:
            raise InputError(f"no episode at {rung:g} N·m can swing up at {time:g} s")


def entry_text(standing: Standing, description: str, link: str, versions: Mapping[str, str]) -> str:
    rungs: dict[float, dict[str, Any]] = {}
    for rung, times in standing.times.items():
        rows = [[time if math.isfinite(time) else _FAILURE for time in agent] for agent in times]
        known = {"env_steps": standing.env_steps, "mean_return": standing.returns}
        rungs[rung] = {key: values[rung] for key, values in known.items() if rung in values}
        rungs[rung]["swing_up_times"] = rows
    fields = {
        "format_version": FORMAT_VERSION,
        "name": standing.name,
        "division": next(key for key, words in DIVISIONS.items() if words == standing.division),
        "description": description,
        "link": link,
        "score": round(standing.score().value, 2),
        "conditions": _CONDITIONS,
        "versions": dict(versions),
        "rungs": rungs,
    }
    entry = checked(Entry.model_validate, fields)
    fields |= entry.model_dump(include={"name", "description", "link"})
    return yaml_text(fields | {"conditions": _CONDITIONS | {"episodes": EPISODES}})


def read_entries(paths: Sequence[Path]) -> list[Entry]:
    """Read and check the entries in some files, and in all files under some folders."""
    files = [path for path in paths if not path.is_dir()]
    files += [x for path in paths for x in sorted(path.rglob("[!.]*")) if x.suffix != ".md"]
    entries: dict[str, Entry] = {}
    ours: list[Standing] = []
    for path in dict.fromkeys(each for each in files if not each.is_dir()):
        try:
            fields = read_yaml(path)
            if (version := fields.get("format_version", "1")) not in ("1", str(FORMAT_VERSION)):
                raise InputError(f"it has format version {version!r}, which needs a newer nnm-gym")
            entry = checked(Entry.model_validate, fields)
            if entry.is_ours:
                ours = ours or Summary(published()).standings["ladder"]
                if entry.standing not in (*ours, *(replace(x, returns={}) for x in ours)):
                    raise InputError(f"the name {entry.name!r} belongs to a baseline")
            if entries.setdefault(entry.name.casefold(), entry) is not entry:
                raise InputError(f"another entry is named {entry.name!r}")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if not entries:
        raise InputError(f"there is no entry in {', '.join(map(str, paths))}")
    return list(entries.values())


def holds_entry(path: Path, row: str) -> bool:
    """Whether a file is an entry of this row."""
    try:
        return read_entries([path])[0].name == _plain(row)
    except InputError:
        return False


def declared(standing: Standing, division: str, env_steps: Mapping[float, int]) -> Standing:
    """Apply what an entry's author states, which may not claim less than the results show."""
    one_of("division", division, DIVISIONS)
    if standing.name.strip().casefold() in controllers.BASELINES:
        raise InputError(f"the name {standing.name!r} belongs to a baseline; give the row another")
    if standing.division == DIVISIONS["model"] and division != "model":
        raise InputError(f"the agents of {standing.name!r} use the model, so its division is model")
    counts = dict(standing.env_steps)
    for rung, count in env_steps.items():
        if rung not in standing.times:
            raise InputError(f"--env-steps names {rung:g} N·m, where the row has no agent")
        if (recorded := counts.get(rung, 0)) and count * (1 + BUDGET_MARGIN) < recorded:
            raise InputError(f"at {rung:g} N·m, training recorded {recorded:,} env steps")
        counts[rung] = max(count, recorded)
    unknown = [f"{rung:g}=STEPS" for rung in standing.times if rung not in counts]
    if division in _LEARNERS and unknown:
        raise InputError(
            f"how many env steps of 20 ms has an agent of {standing.name!r} learned from, with all "
            f"its pretraining? State them, as in --env-steps {','.join(unknown)}"
        )
    return replace(standing, division=DIVISIONS[division], env_steps=counts)
