"""A training run's settings, the folder that stores them, and the interface of a learner."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Protocol

from stable_baselines3.common.logger import Logger

from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.envs.task import Task, make_task
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import atomic
from nnm_gym.training.tuning import Tuning

FORMAT_VERSION = 4
SETTINGS, AGENT, EVALUATIONS = "run.json", "agent.npz", "evaluations.jsonl"
LAST_AGENT = "last.npz"
_FILES = (
    AGENT,
    LAST_AGENT,
    EVALUATIONS,
    "model.zip",
    "checkpoint.zip",
    "checkpoint.pt",
    "replay.pkl",
)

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
        raise InputError(f"{path} is damaged") from None
    raise InputError(f"{path} has format version {version}, which needs a newer nnm-gym")


def claim(run: Run, folder: Path) -> None:
    """Write the run's settings to its folder. Refuse a folder that holds a different run."""
    wanted = _flat(run)
    if (stored := stored_run(folder)) is not None:
        for key, value in _flat(stored).items():
            if value != wanted[key]:
                raise InputError(
                    f"{folder} holds a run with {key} {value}, not {wanted[key]}; "
                    "choose another folder"
                )
        return
    for name in _FILES:
        if (folder / name).exists():
            raise InputError(f"{folder} already has a {name}; choose another folder")
    with atomic(folder / SETTINGS) as scratch:
        scratch.write_text(json.dumps({"format_version": FORMAT_VERSION} | wanted, indent=1))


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
