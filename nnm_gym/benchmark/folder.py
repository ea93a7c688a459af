"""A results folder: `settings.json` describes the run, and `episodes.jsonl` holds the episodes."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from nnm_gym.benchmark.settings import FORMAT_VERSION, Record, Settings, describe_condition
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import atomic

SETTINGS, EPISODES, FIGURES = "settings.json", "episodes.jsonl", "figures"
SUMMARIES = ("summary.csv", "summary.md", "summary.tex", "report.html")
FIGURE_FORMATS = ("pdf", "png", "svg")
_FIGURE_NAME = re.compile(
    r"(ladder|times|costs|robustness|trajectories)(-acrobot|-pendubot|-friction)?|robustness-[\d._e-]+"
)


def figure_files(folder: Any) -> list[Any]:
    """Return the files in a results folder that have the name of one of its figures."""
    paths = (folder / FIGURES).glob("*") if (folder / FIGURES).is_dir() else ()
    return [x for x in paths if x.suffix[1:] in FIGURE_FORMATS and _FIGURE_NAME.fullmatch(x.stem)]


class Folder:
    """Reads and writes a results folder. `path` is a `Path`, or a read-only `zipfile.Path`."""

    def __init__(self, path: Any) -> None:
        self.path: Path = path

    def stored_settings(self) -> Settings | None:
        """Return the stored settings, or None if the folder has no results yet.

        A folder without settings is refused if it has files that a run would overwrite.
        """
        if (self.path / SETTINGS).exists():
            return self.settings()
        figures = [f"{FIGURES}/{path.name}" for path in figure_files(self.path)]
        for name in (EPISODES, *SUMMARIES, *figures):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} has {name} but no {SETTINGS}; nothing was changed: choose "
                    "another folder"
                )
        return None

    def settings(self) -> Settings:
        path = self.path / SETTINGS
        if not path.is_file():
            raise InputError(f"{self.path} holds no benchmark results: it has no {SETTINGS}")
        try:
            fields = json.loads(path.read_bytes())
            if (stored := fields.pop("format_version")) <= FORMAT_VERSION:
                return Settings.from_fields(fields, stored)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
        raise InputError(f"{path} has format version {stored}, which needs a newer nnm-gym")

    def write_settings(self, settings: Settings) -> None:
        with atomic(self.path / SETTINGS) as scratch:
            scratch.write_text(settings.to_json(), encoding="utf-8")

    def records(self) -> Iterator[Record]:
        """Yield the record of each finished episode, after checking it against the settings."""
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
                    plan = settings.plans[record["controller"]][record["condition"]]
                    fits = record["agent"] == plan.agents[record["member"]]
                    fits &= record["seed"] in range(plan.seeds)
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

    def append(self, records: Iterable[Record]) -> None:
        with (self.path / EPISODES).open("ab") as file:
            for record in records:
                file.write(_line(record))

    def remove(self, unwanted: Callable[[Record], bool]) -> None:
        """Remove the episodes for which `unwanted` is true, in one atomic write."""
        with atomic(self.path / EPISODES) as scratch, scratch.open("wb") as file:
            file.writelines(_line(record) for record in self.records() if not unwanted(record))

    def drop_unfinished_line(self) -> None:
        with (self.path / EPISODES).open("ab+") as file:
            file.seek(0)
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))


def _line(record: Record) -> bytes:
    """Encode a record as a line of JSON, with null for infinity and NaN, which JSON lacks."""
    plain = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }
    return f"{json.dumps({'format_version': FORMAT_VERSION} | plain, allow_nan=False)}\n".encode()
