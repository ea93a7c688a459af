"""A results folder: `settings.json` says what is run, and `episodes.jsonl` gains a line each."""

import functools
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nnm_gym
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.physics.pendulum import stored_fields
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import atomic, exclusive

FORMAT_VERSION = 3
SETTINGS, EPISODES = "settings.json", "episodes.jsonl"
SUMMARIES = ("summary.csv", "summary.md", "summary.tex", "report.html")

Record = dict[str, Any]


@functools.cache
def versions() -> dict[str, str]:
    """Of the packages that an episode's numbers depend on."""
    libraries = ("gymnasium", "mujoco", "numpy", "numba")
    return {"nnm-gym": nnm_gym.__version__} | {name: version(name) for name in libraries}


@dataclass
class Settings:
    """What a folder's episodes were run with.

    Attributes:
        rows: for each row's name, the fingerprint of each of its agents.
        skipped: for each row's name, why it sits out a condition, by the condition's index.
        backend: what all of them were simulated on.
        served: for a row of shipped agents, which one ran, by the condition's index.
        labels: for some rows, what every table says after the name.
        notes: for each row, what a reader of its scores should know.
        groups: for the rows of which it is known, what they know of the pendulum.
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


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def claimed(self, wanted: Settings) -> Iterator[None]:
        """Hold the folder for a run. One that has other results is refused and left as it is."""
        with exclusive(self.path):
            if (self.path / SETTINGS).exists():
                wanted = self._merged(self.settings(), wanted)
            elif foreign := [
                name for name in (EPISODES, *SUMMARIES) if (self.path / name).exists()
            ]:
                raise self._refusal(f"has {foreign[0]} but no {SETTINGS}")
            with atomic(self.path / SETTINGS) as scratch:
                fields = {"format_version": FORMAT_VERSION} | asdict(wanted)
                scratch.write_text(json.dumps(fields, indent=1), encoding="utf-8")
            self._drop_unfinished_line()
            yield

    def settings(self) -> Settings:
        path = self.path / SETTINGS
        if not path.is_file():
            raise InputError(f"{self.path} holds no benchmark results: it has no {SETTINGS}")
        try:
            fields = json.loads(path.read_bytes())
            if (stored := fields.pop("format_version")) <= FORMAT_VERSION:
                fields["conditions"] = [Condition.from_json(each) for each in fields["conditions"]]
                for key in {"skipped", "served"} & fields.keys():
                    fields[key] = {
                        name: {int(index): text for index, text in texts.items()}
                        for name, texts in fields[key].items()
                    }
                return Settings(**fields)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
        raise InputError(f"{path} has format version {stored}, which needs a newer nnm-gym")

    def records(self) -> Iterator[Record]:
        """Each finished episode, read as it is needed, and checked against the settings."""
        settings, path = self.settings(), self.path / EPISODES
        if not path.exists():
            return
        described = list(map(describe_condition, settings.conditions))
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    return
                try:
                    record = json.loads(line)
                    condition = settings.conditions[record["condition"]]
                    agent = settings.rows[record["controller"]][record["member"]]
                    fits = record["agent"] == agent and record["seed"] in range(condition.seeds)
                    fits &= record["settings"] == described[record["condition"]]
                    fits &= record.get("backend", "mujoco") == settings.backend
                except (ValueError, LookupError, TypeError):
                    fits = False
                if not fits:
                    raise InputError(
                        f"line {number} of {path} is damaged or from another run; delete that line "
                        "and its episode will be run again"
                    )
                yield record

    def append(self, records: list[Record]) -> None:
        """Add a whole line for each. JSON has no infinity, so a time that never came is null."""
        with (self.path / EPISODES).open("ab") as file:
            for record in records:
                plain = {
                    key: None if isinstance(value, float) and not math.isfinite(value) else value
                    for key, value in record.items()
                }
                line = json.dumps({"format_version": FORMAT_VERSION} | plain, allow_nan=False)
                file.write(f"{line}\n".encode())

    def _drop_unfinished_line(self) -> None:
        with (self.path / EPISODES).open("ab+") as file:
            file.seek(0)
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

    def _merged(self, stored: Settings, wanted: Settings) -> Settings:
        """New rows may join a folder; anything else must be as it was."""
        if stored.versions != wanted.versions:
            raise self._refusal(f"has results from other versions, {stored.versions}")
        if stored.backend != wanted.backend:
            raise self._refusal(
                f"has results from the {stored.backend} back end, not {wanted.backend}"
            )
        if stored.conditions != wanted.conditions:
            raise self._refusal(f"has results from other settings ({_difference(stored, wanted)})")
        for name, agents in wanted.rows.items():
            if stored.rows.get(name, agents) != agents:
                raise self._refusal(f"has results of another agent named {name!r}")
        by_row = ("rows", "skipped", "served", "labels", "notes", "groups")
        return replace(
            stored, **{key: getattr(stored, key) | getattr(wanted, key) for key in by_row}
        )

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self.path} {problem}; nothing was changed: choose another folder")


def describe_condition(condition: Condition) -> Record:
    """A condition as each of its episodes' lines holds it."""
    extra = {"disturbance": condition.disturbance, "level": condition.level}
    return json.loads(
        json.dumps(
            vars(condition.task) | {"pendulum": stored_fields(condition.task.pendulum)} | extra
        )
    )


def _difference(stored: Settings, wanted: Settings) -> str:
    for pair in zip(stored.conditions, wanted.conditions, strict=False):
        old, new = (describe_condition(each) | {"seeds": each.seeds} for each in pair)
        for key in old:
            if old[key] != new[key]:
                return f"{key} {old[key]}, not {new[key]}"
    return f"{len(stored.conditions)} conditions, not {len(wanted.conditions)}"
