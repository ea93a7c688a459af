"""An entry is a small YAML file with a row's episodes on the ladder, for the leaderboard."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from nnm_gym import ENV_ID, controllers
from nnm_gym.adapters.origin import DIVISIONS
from nnm_gym.benchmark.ladder import EPISODES, RUNGS, Standing
from nnm_gym.envs.task import STAY, make_task
from nnm_gym.physics.flat_yaml import nodes_by_key, number_in, read_nodes
from nnm_gym.planning.floor import power_floor
from nnm_gym.support.checks import Array, InputError, one_of

FORMAT_VERSION = 1
OURS = "run-by-us"  # the name of the folder whose entries the project has run itself
_CONDITIONS = {
    "env": ENV_ID,
    "suite": "ladder",
    "backend": "mujoco",
    "start": "hanging",
    "episodes": str(EPISODES),
}
_REQUIRED = (
    "format_version",
    "name",
    "division",
    "description",
    "score",
    "conditions",
    "versions",
    "rungs",
)
_FAILURE = "fails"
_COUNT_STEPS = (
    DIVISIONS["dense"],
    DIVISIONS["sparse"],
)  # the divisions that must state their steps
_LONGEST_NAME, _LONGEST_DESCRIPTION = 40, 400


class Entry(NamedTuple):
    """A row of the leaderboard. `link` leads to the code or the paper, and may be empty."""

    standing: Standing
    description: str
    link: str
    versions: Mapping[str, str]
    is_ours: bool = False


def entry_text(entry: Entry) -> str:
    standing = entry.standing
    _require_whole(entry)
    rungs: dict[float, dict[str, Any]] = {}
    for rung, times in standing.times.items():
        rungs[rung] = {"env_steps": standing.env_steps[rung]} if rung in standing.env_steps else {}
        rungs[rung]["swing_up_times"] = [
            [time if np.isfinite(time) else _FAILURE for time in agent] for agent in times.tolist()
        ]
    fields = {
        "format_version": FORMAT_VERSION,
        "name": standing.name,
        "division": next(key for key, words in DIVISIONS.items() if words == standing.division),
        "description": entry.description,
        "link": entry.link,
        "score": round(standing.score().value, 2),
        "conditions": _CONDITIONS | {"episodes": EPISODES},
        "versions": dict(entry.versions),
        "rungs": rungs,
    }
    return yaml.dump(
        fields, sort_keys=False, default_flow_style=None, allow_unicode=True, width=500
    )


def read_entries(paths: Sequence[Path]) -> list[Entry]:
    """Read and check the entries in some files, and in all files under some folders."""
    entries: dict[str, Entry] = {}
    for path in dict.fromkeys(file for each in paths for file in _files_in(each)):
        try:
            entry = _read(path)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if entry.standing.name.casefold() in entries:
            raise InputError(f"{path}: another entry is named {entry.standing.name!r}")
        entries[entry.standing.name.casefold()] = entry
    if not entries:
        raise InputError(f"there is no entry in {', '.join(map(str, paths))}")
    return list(entries.values())


def _files_in(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    for file in sorted(path.rglob("*")):
        if file.is_file() and file.suffix != ".md" and not file.name.startswith("."):
            yield file


def _read(path: Path) -> Entry:
    fields = _fields(read_nodes(path), "an entry", _REQUIRED, ("link",))
    if (version := number_in("format_version", fields["format_version"])) != FORMAT_VERSION:
        raise InputError(f"has format version {version:g}, which needs a newer nnm-gym")
    conditions = _fields(fields["conditions"], "conditions", tuple(_CONDITIONS))
    for key, wanted in _CONDITIONS.items():
        if (found := _text(key, conditions[key])) != wanted:
            raise InputError(f"is not on the ladder's conditions: {key} is {found}, not {wanted}")
    division = _text("division", fields["division"]).lower()
    one_of("division", division, DIVISIONS)
    versions = {key: _text(key, x) for key, (_, x) in nodes_by_key(fields["versions"]).items()}
    entry = Entry(
        Standing(_text("name", fields["name"]), DIVISIONS[division], *_rungs(fields["rungs"])),
        _text("description", fields["description"]),
        _text("link", fields["link"]) if "link" in fields else "",
        versions,
        is_ours=path.absolute().parent.name == OURS,
    )
    _require_whole(entry)
    stated, score = number_in("score", fields["score"]), entry.standing.score().value
    if abs(stated - score) > 0.0051:  # it is written with two decimals
        raise InputError(f"states the score {stated:g}, but its episodes give {score:.2f}")
    return entry


def _fields(
    node: yaml.Node | None, what: str, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, yaml.Node]:
    fields = {key.lower(): value for key, (_, value) in nodes_by_key(node).items()}
    if missing := [key for key in required if key not in fields]:
        raise InputError(f"{what} needs {', '.join(missing)}")
    for key in fields:
        one_of(f"key of {what}", key, (*required, *optional))
    return fields


def _text(key: str, node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise InputError(f"line {node.start_mark.line + 1}: {key} must be plain text")
    return " ".join(node.value.split())


def _rungs(node: yaml.Node) -> tuple[dict[float, Array], dict[float, int]]:
    times: dict[float, Array] = {}
    env_steps = {}
    for key, (line, value) in nodes_by_key(node).items():
        rung = next(
            (x for x in RUNGS if re.fullmatch(rf"{x:g}(\.?0*)", key) and float(key) == x), None
        )
        if rung is None or rung in times:
            problem = "is no rung of the ladder" if rung is None else "is a rung that stands twice"
            raise InputError(f"line {line}: {key} {problem}")
        fields = _fields(value, f"the rung {key}", ("swing_up_times",), ("env_steps",))
        times[rung] = _times(fields["swing_up_times"], rung)
        if "env_steps" in fields:
            steps = number_in(f"env_steps of the rung {key}", fields["env_steps"])
            if not 1 <= steps < 1e18:
                raise InputError(f"env_steps of the rung {key} must be positive, got {steps:g}")
            env_steps[rung] = round(steps)
    return times, env_steps


def _times(node: yaml.Node, rung: float) -> Array:
    """The swing-up times of a rung, each of which the env could have given."""
    task, rows = make_task(rung), []
    earliest, latest = power_floor(task), task.time_limit - STAY
    for agent in node.value if isinstance(node, yaml.SequenceNode) and node.value else [node]:
        where = f"line {agent.start_mark.line + 1}"
        if not isinstance(agent, yaml.SequenceNode) or len(agent.value) != EPISODES:
            raise InputError(f"{where}: each agent needs a list of {EPISODES} swing-up times")
        what = f"{where}: a swing-up time, unless it is {_FAILURE!r},"
        rows.append([np.inf if x.value == _FAILURE else number_in(what, x) for x in agent.value])
        for time in filter(np.isfinite, rows[-1]):
            is_whole_steps = abs(time / task.dt - round(time / task.dt)) < 1e-6
            if not (earliest <= time <= latest and is_whole_steps):
                raise InputError(f"{where}: no episode at {rung:g} N·m can swing up at {time:g} s")
    return np.array(rows)


def _require_whole(entry: Entry) -> None:
    standing, name = entry.standing, entry.standing.name
    if not 0 < len(name.strip()) <= _LONGEST_NAME or not name.isprintable():
        raise InputError(f"the name must be printable, and have 1 to {_LONGEST_NAME} characters")
    if name.casefold() in controllers.BASELINES and not entry.is_ours:
        raise InputError(f"the name {name!r} belongs to a baseline; give the row another")
    if not 0 < len(entry.description.strip()) <= _LONGEST_DESCRIPTION:
        raise InputError(f"the description must have 1 to {_LONGEST_DESCRIPTION} characters")
    if entry.link and not re.fullmatch(r"https?://[^\s<>\"]+", entry.link):
        raise InputError(f"the link must be a web address with https://, got {entry.link!r}")
    if "nnm-gym" not in entry.versions:
        raise InputError("versions needs that of nnm-gym")
    if not standing.times:
        raise InputError("an entry needs a rung")
    uncounted = [rung for rung in standing.times if rung not in standing.env_steps]
    if standing.division in _COUNT_STEPS and uncounted:
        raise InputError(f"the rung {uncounted[0]:g} needs env_steps, since this row learns")
