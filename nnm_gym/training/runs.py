"""A training run's settings, and the folder that stores them with its results."""

import json
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, InstanceOf, PlainSerializer, TypeAdapter

from nnm_gym.controllers.learned.agent import Agent
from nnm_gym.controllers.learned.fvi import held_steps
from nnm_gym.curves import ENV_STEP, Point, point_of
from nnm_gym.envs.task import Task, make_task
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import require_own, require_writable
from nnm_gym.training.tuning import Tuning

FORMAT_VERSION = 4
SETTINGS, EVALUATIONS, AGENT, LAST_AGENT = "run.json", "evaluations.jsonl", "agent.npz", "last.npz"
BEST_MODEL, CHECKPOINT, VALUE_CHECKPOINT = "model.zip", "checkpoint.zip", "checkpoint.pt"
REPLAY, WORLD_CHECKPOINT, RUNG_AGENTS = "replay.pkl", "world.pt", "rungs"
WORLD_MODEL = "world-model"
# Each file of a run but its agents, with what shows that a run wrote it.
_SIGNS = {
    EVALUATIONS: b'{"steps": ',
    BEST_MODEL: b'"evaluations":',
    CHECKPOINT: b'"evaluations":',
    VALUE_CHECKPOINT: b"pendulums",
    WORLD_CHECKPOINT: b"evaluations",
    REPLAY: b"ReplayBuffer",
    "model_vecnormalize.pkl": b"VecNormalize",
    "checkpoint_vecnormalize.pkl": b"VecNormalize",
}
RETIRED = "aided-1", "no-aids-2"  # recipes of formats 1 and 2, which can no longer be trained
# Training uses seeds far from those of the benchmark and of validation.
_TRAINING_SEED, _SEED_SPACING = 2_000_000, 1000

# The scores of `curves.validate`, after so many "steps" (actions) and "seconds" of CPU time. Those
# of world-model also have the torque limit at that time, as "rung".
Evaluation = dict[str, Any]


class Earlier(BaseModel):
    """A finished run that another continues from."""

    steps: int
    seconds: float
    torque_limit: tuple[float, ...]
    digest: str  # of its best agent


class Run(BaseModel, frozen=True, extra="forbid"):
    """The settings of a training run."""

    algorithm: str  # "ppo", "sac", "fvi" or WORLD_MODEL
    seed: int
    steps: int  # its length, in actions
    recipe: str  # "aided", WORLD_MODEL, the name of a flag such as "no-aids", or one of RETIRED
    warm_start: tuple[Earlier, ...] = ()  # the earliest first
    tuning: Annotated[Tuning, PlainSerializer(Tuning._asdict)] | None = None
    task: InstanceOf[Task]

    @property
    def training_seed(self) -> int:
        return (_TRAINING_SEED + _SEED_SPACING * self.seed) % 2**32

    @property
    def hold(self) -> int:
        """The number of the task's steps for which the run holds each action."""
        if self.tuning is not None:
            return self.tuning.held_steps(self.task)
        is_aided = self.recipe.startswith("aided")
        return held_steps(self.task.pendulum, self.task.dt) if is_aided else 1

    def env_steps(self, actions: int) -> int:
        """Convert a count of actions to env steps of 20 ms, and add those of the warm start."""
        actions += sum(earlier.steps for earlier in self.warm_start)
        return round(actions * self.hold * self.task.dt / ENV_STEP)

    def task_at(self, torque_limit: Sequence[float] | None) -> Task:
        """Return the run's task, or the same at another limit and with that one's time limit."""
        if torque_limit is None:
            return self.task
        changes: dict[str, Any] = {"torque_limit": torque_limit, "time_limit": None}
        return make_task(**vars(self.task) | changes)

    def flat(self) -> dict[str, Any]:
        """The settings as they are stored."""
        return self.model_dump(exclude={"task"}) | asdict(self.task)


def stored_run(folder: Path) -> Run | None:
    """Return the settings of the run in a folder, or None if it holds no run."""
    path = folder / SETTINGS
    if not path.is_file():
        return None
    try:
        stored = {"rig": None} | json.loads(path.read_bytes())
        if (version := stored.pop("format_version")) <= FORMAT_VERSION:
            if version == 1:
                stored["recipe"] = "stock" if stored.pop("stock") else "aided-1"
            if version == 2 and stored["recipe"] == "no-aids":
                stored["recipe"] = "no-aids-2"
            task = make_task(**{field.name: stored.pop(field.name) for field in fields(Task)})
            return Run(task=task, **stored)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged, or was not written by nnm-gym train") from None
    raise InputError(f"{path} has format version {version}, which needs a newer nnm-gym")


def evaluations_in(folder: Path) -> list[Evaluation]:
    path = folder / EVALUATIONS
    lines = path.read_bytes().splitlines() if path.exists() else []
    try:
        return list(map(TypeAdapter(Evaluation).validate_json, lines))
    except ValueError:
        raise InputError(f"{path} is damaged") from None


def is_finished(run: Run, folder: Path) -> bool:
    return any(each["steps"] >= run.steps for each in evaluations_in(folder))


def curve_of(folder: Path, method: str) -> list[Point]:
    """Return the learning curve of the run in a folder, which is empty if there is none."""
    if (run := stored_run(folder)) is None:
        return []
    before = sum(earlier.seconds for earlier in run.warm_start)
    points = []
    for scores in evaluations_in(folder):
        task, steps = run.task_at(scores.get("rung")), run.env_steps(scores["steps"])
        points.append(point_of(method, task, run.seed, steps, before + scores["seconds"], scores))
    return points


def require_own_folder(run: Run, folder: Path) -> None:
    """Refuse a folder that holds another run, or somebody else's file where this run writes."""
    require_writable(folder / SETTINGS)
    stored, wanted = stored_run(folder), run.flat()
    for key, value in (stored.flat() if stored else {}).items():
        if value != wanted[key]:
            raise InputError(
                f"{folder} holds a run with {key} {value}, not {wanted[key]}; choose another folder"
            )
    rungs = []
    if run.algorithm == WORLD_MODEL:
        require_writable(folder / RUNG_AGENTS / LAST_AGENT)
        rungs = [f"{RUNG_AGENTS}/{path.name}" for path in folder.glob(f"{RUNG_AGENTS}/*.npz")]
    for name in (AGENT, LAST_AGENT, *_SIGNS, *rungs):
        require_own(folder / name, lambda path: stored is not None and _is_own(path))


def _is_own(path: Path) -> bool:
    """Whether a run wrote this file. None of the code in a pickle is run to find out."""
    if path.suffix == ".npz":
        return "evaluation" in Agent.load(path).settings
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if Path(name).stem == "data"]
        return any(_SIGNS[path.name] in archive.read(name) for name in names)
    with path.open("rb") as file:
        return _SIGNS[path.name] in file.read(200)
