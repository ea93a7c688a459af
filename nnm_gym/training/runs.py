"""A training run's settings, the folder that stores them, and the interface of a learner."""

import json
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Protocol

from stable_baselines3.common.logger import Logger

from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.envs.task import Task, make_task
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import IsOwn, begins_with, require_own, require_writable, write_text
from nnm_gym.training.tuning import Tuning

FORMAT_VERSION = 4
SETTINGS, AGENT, EVALUATIONS = "run.json", "agent.npz", "evaluations.jsonl"
LAST_AGENT = "last.npz"
BEST_MODEL, CHECKPOINT, VALUE_CHECKPOINT = "model.zip", "checkpoint.zip", "checkpoint.pt"
REPLAY = "replay.pkl"

# Training uses seeds far from those of the benchmark and of validation.
_TRAINING_SEED, _SEED_SPACING = 2_000_000, 1000

Evaluation = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """The settings of a training run.

    Attributes:
        algorithm: "ppo", "sac" or "fvi".
        task: The task to learn.
        seed: The user's seed, from which `training_seed` is derived.
        steps: The length of the run, in actions.
        recipe: "aided", "no-aids", "curriculum", "unknown", "stock" or "normalised". A folder of
            an older format version may also have "aided-1" or "no-aids-2".
        warm_start: The runs that this one continues from, the earliest first. Each entry has that
            run's "torque_limit", "steps" and "seconds", and the "digest" of its agent.
        tuning: The hyperparameters, for the recipes "no-aids", "curriculum" and "unknown".
    """

    algorithm: str
    task: Task
    seed: int
    steps: int
    recipe: str
    warm_start: tuple[Mapping[str, Any], ...] = ()
    tuning: Tuning | None = None

    @property
    def training_seed(self) -> int:
        return (_TRAINING_SEED + _SEED_SPACING * self.seed) % 2**32


class Learner(Protocol):
    """An algorithm that trains in a run's folder. It resumes from any checkpoint there."""

    evaluations: list[Evaluation]
    seconds: float

    @property
    def steps(self) -> int:
        """The number of actions taken so far."""

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        """Train until the run's last step."""

    def agent(self, provenance: Mapping[str, Any]) -> Agent:
        """Return the current network as an `Agent`."""

    def keep_as_best(self, provenance: Mapping[str, Any]) -> None:
        """Save the current agent in the folder as the best so far."""

    def checkpoint(self) -> None:
        """Save everything that is needed to resume the run."""


def stored_run(folder: Path) -> Run | None:
    """Return the settings of the run in a folder, or None if it holds no run."""
    path = folder / SETTINGS
    if not path.exists():
        return None
    try:
        stored = dict(json.loads(path.read_bytes()))
        if (version := stored.pop("format_version")) <= FORMAT_VERSION:
            if version == 1:
                stored["recipe"] = "stock" if stored.pop("stock") else "aided-1"
            if version <= 2 and stored["recipe"] == "no-aids":
                stored["recipe"] = "no-aids-2"
            if tuning := stored.get("tuning"):
                stored["tuning"] = Tuning(**{k: _frozen(v) for k, v in tuning.items()})
            stored.setdefault("rig", None)
            task = make_task(**{field.name: stored.pop(field.name) for field in fields(Task)})
            lineage = tuple(stored.pop("warm_start", ()))
            return Run(task=task, warm_start=lineage, **stored)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged, or was not written by nnm-gym train") from None
    raise InputError(f"{path} has format version {version}, which needs a newer nnm-gym")


def require_own_folder(run: Run, folder: Path) -> None:
    """Refuse a folder that holds another run, or somebody else's file where this run writes."""
    require_writable(folder / SETTINGS)
    stored, wanted = stored_run(folder), _flat(run)
    for key, value in (_flat(stored) if stored else {}).items():
        if value != wanted[key]:
            raise InputError(
                f"{folder} holds a run with {key} {value}, not {wanted[key]}; choose another folder"
            )
    for name, is_own in _OUTPUTS.items():
        require_own(folder / name, is_own if stored else lambda path: False)


def claim(run: Run, folder: Path) -> None:
    """Write the run's settings to its folder, unless it is there already."""
    require_own_folder(run, folder)
    if not (folder / SETTINGS).exists():
        settings = {"format_version": FORMAT_VERSION} | _flat(run)
        write_text(folder / SETTINGS, json.dumps(settings, indent=1))


def _mentions(word: str, member: str | None = None) -> IsOwn:
    """Return a test of whether a file's start, or a member of its zip, has this word."""

    def test(path: Path) -> bool:
        with path.open("rb") as file:
            if member is None or not zipfile.is_zipfile(file):
                return member is None and word.encode() in file.read(200)
            with zipfile.ZipFile(file) as archive:
                names = [name for name in archive.namelist() if name.endswith(member)]
                return any(word.encode() in archive.read(name) for name in names)

    return test


def _is_agent(path: Path) -> bool:
    return "evaluation" in Agent.load(path).settings


# What a run writes, each with a test that runs none of the code in its pickles.
_OUTPUTS: dict[str, IsOwn] = {
    AGENT: _is_agent,
    LAST_AGENT: _is_agent,
    EVALUATIONS: begins_with('{"steps": '),
    BEST_MODEL: _mentions('"evaluations":', "data"),
    CHECKPOINT: _mentions('"evaluations":', "data"),
    VALUE_CHECKPOINT: _mentions("pendulums", "data.pkl"),
    "model_vecnormalize.pkl": _mentions("VecNormalize"),
    "checkpoint_vecnormalize.pkl": _mentions("VecNormalize"),
    REPLAY: _mentions("ReplayBuffer"),
}


def evaluations_in(folder: Path) -> list[Evaluation]:
    path = folder / EVALUATIONS
    try:
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    except ValueError:
        raise InputError(f"{path} is damaged") from None


def _flat(run: Run) -> dict[str, Any]:
    settings = json.loads(json.dumps(asdict(run)))
    settings["tuning"] = run.tuning and json.loads(json.dumps(run.tuning._asdict()))
    task = settings.pop("task")
    return settings | task


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
