"""Read and write a results folder. The reader converts the formats of all earlier versions."""

import functools
import json
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from nnm_gym import assets
from nnm_gym.benchmark.episodes import FORMAT_VERSION, Episode, Settings, Stored, checked, merged
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import begins_with, replacing, require_own, write_text

SETTINGS, EPISODES = "settings.json", "episodes.jsonl"
ARCHIVE = assets.FOLDER / "standard.zip"  # the folder of the ladder and the standard suite
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
_EPISODE = TypeAdapter(Episode)


def episode_of(fields: dict[str, Any]) -> Episode:
    return checked(_EPISODE.validate_python, fields)


def read(folder: Path | zipfile.Path) -> Stored:
    """Read a folder. A last line without its end is from a run that was killed, and is left out."""
    settings_file, episodes_file = folder / SETTINGS, folder / EPISODES
    if not settings_file.is_file():
        raise InputError(f"{folder} holds no benchmark results: it has no {SETTINGS}")
    try:
        fields = json.loads(settings_file.read_bytes())
        if (version := fields["format_version"]) > FORMAT_VERSION:
            raise InputError(f"its format version {version} needs a newer nnm-gym")
        older = _Older(fields) if version < FORMAT_VERSION else None
        settings = checked(Settings.model_validate, older.settings() if older else fields)
    except _DAMAGE as error:
        raise InputError(f"{settings_file} is damaged or no benchmark's: {error}") from None
    agents, episodes = {each.place: each.agents for each in settings.requests}, []
    lines = episodes_file.read_bytes().split(b"\n")[:-1] if episodes_file.is_file() else []
    for number, line in enumerate(lines, 1):
        try:
            x = episode_of(older.episode(json.loads(line)) if older else json.loads(line))
            expected = agents[x.controller, x.condition][x.member], settings.backend
        except _DAMAGE:
            expected = None
        if expected is None or (x.agent, x.backend) != expected:
            raise InputError(
                f"line {number} of {episodes_file} is damaged or from another run; delete that "
                "line and its episode will be run again"
            )
        episodes.append(x)
    return Stored(settings, episodes)


def read_all(folders: Sequence[Path], rows: Sequence[str] | None = None) -> Stored:
    return merged([(each.resolve().name, read(each)) for each in folders], rows)


def require_own_records(folder: Path) -> None:
    """Raise if a folder holds someone else's file under the name of one of its two records."""
    require_own(folder / SETTINGS, begins_with('{\n "format_version"'))
    is_ours = begins_with('{"format_version"')
    require_own(folder / EPISODES, lambda path: (folder / SETTINGS).exists() and is_ours(path))


@functools.cache
def published() -> Stored:
    """The episodes that ship with the package."""
    settings, episodes = read(zipfile.Path(ARCHIVE))
    version = settings.versions["nnm-gym"]
    requests = (replace(x, is_baseline=True, published=version) for x in settings.requests)
    return Stored(settings.asking(requests), [replace(x, published=version) for x in episodes])


def write(folder: Path, stored: Stored) -> None:
    """Replace a folder's contents. Its episodes must all be among those that it held."""
    if (folder / EPISODES).exists():  # first, so that no episode ever lacks its request
        with replacing(folder / EPISODES) as file:
            file.writelines(map(_line, stored.episodes))
    write_text(folder / SETTINGS, stored.settings.model_dump_json(indent=1))


def append(folder: Path, episodes: Iterable[Episode]) -> None:
    with (folder / EPISODES).open("ab") as file:
        file.writelines(map(_line, episodes))


def _line(episode: Episode) -> bytes:
    return _EPISODE.dump_json(episode, by_alias=True) + b"\n"


class _Older:
    """Converts the formats 1 to 5, which keep their facts by row and by a condition's index."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def _of(self, key: str, name: str, index: int) -> Any:
        return self._fields.get(key, {}).get(name, {}).get(str(index))

    def settings(self) -> dict[str, Any]:
        fields, requests = self._fields, []
        for name, agents in fields["rows"].items():
            for index, stored in enumerate(fields["conditions"]):
                request = {"controller": name, "seeds": stored["seeds"]}
                request["condition"] = stored["task"] | stored
                request["condition"]["true_pendulum"] = stored.get("actual_pendulum")
                request["limits"] = fields.get("limits", {}).get(name, ())
                usual = None if "plans" in fields else {"agents": agents}  # before format 4
                if reason := self._of("skipped", name, index):
                    requests.append(request | {"skipped": reason})
                elif plan := self._of("plans", name, index) or usual:
                    request |= {key: value for key, value in plan.items() if value}
                    request["agents"] = [None if x == "unknown" else x for x in plan["agents"]]
                    requests.append(request | {"is_baseline": "published" in request})
        return fields | {"requests": requests}

    def episode(self, line: dict[str, Any]) -> dict[str, Any]:
        name, index = line["controller"], line["condition"]
        facts = {key: self._of(key, name, index) for key in ("served", "env_steps", "limit_notes")}
        facts |= {"group": self._fields.get("groups", {}).get(name)}
        facts["published"] = (self._of("plans", name, index) or {}).get("published")
        facts["notes"] = list(self._fields.get("notes", {}).get(name, ()))
        # Only the agents of `nnm-gym train` had a division. Other counts were inferred.
        if not facts["group"] and (count := facts.pop("env_steps")):
            facts["notes"].append(f"its files count {count:,} steps, which may be too few")
        line |= {key: value for key, value in facts.items() if value}
        agent = None if line["agent"] == "unknown" else line["agent"]
        return line | {"condition": line["settings"], "agent": agent}
