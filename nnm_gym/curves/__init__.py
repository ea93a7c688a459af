"""Learning curves: score a policy while it trains, and compare its curve with the baselines'."""

import csv
import io
import math
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym import assets
from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import BATCHED, generators_restored
from nnm_gym.agents.episodes import BatchFailed, run_batch, run_episode, vector_env
from nnm_gym.agents.kinds import is_model
from nnm_gym.agents.rows import entrants_of
from nnm_gym.agents.scorecard import Step
from nnm_gym.controllers.policy import as_policy
from nnm_gym.envs.task import Task, make_env, make_task
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import InputError, positive, whole
from nnm_gym.support.files import PathLike, in_turn, require_own, write_text
from nnm_gym.support.spelling import limit_text
from nnm_gym.support.spreadsheets import Sheet

__all__ = ["Point", "Recorder", "published", "read", "validate"]

VALIDATION_SEED = 1_000_000  # the benchmark's seeds count from 0
EPISODES = 50
PUBLISHED = assets.FOLDER / "learning_curves.csv"
ENV_STEP = 0.02  # s, the unit in which all curves count experience
_LARGEST = 1e18


def validate(policy: Any, *, episodes: int = EPISODES, **settings: Any) -> dict[str, Any]:
    """Score a policy on the validation seeds, which the benchmark never uses.

    The episodes run on the numba back end, side by side if the policy allows it. A network runs in
    evaluation mode, and is left as it was.

    Args:
        policy: An agent of any kind that `benchmark.run` takes, or a function from a batch of
            observations `(n, 6)` to actions `(n, 2)`.
        episodes: The number of episodes.
        **settings: Arguments of the env, such as `torque_limit`.

    Returns:
        A dict of four scores. `"success"` is the fraction of episodes that succeed, and
            `"settled"` the fraction that also come to rest. `"swing_up_time"` is the median in s,
            or None if at least half of the episodes fail. `"return"` is the mean return.
    """
    return score(policy, make_task(**settings), whole("episodes", episodes))


def score(policy: Any, task: Task, episodes: int, steps: int | None = None) -> dict[str, Any]:
    """Return the scores of `validate`, simulating at most `steps` steps.

    The simulation stops early once every episode has settled upright.
    """
    seeds = range(VALIDATION_SEED, VALIDATION_SEED + episodes)
    with generators_restored():
        outcomes = _played(policy, task, seeds, steps)
    if error := next((each["error"] for each in outcomes if each["error"]), None):
        raise InputError(f"the policy failed {error}")
    columns = {key: np.array([each[key] for each in outcomes]) for key in outcomes[0]}
    median = float(np.median(columns["swing_up_time"]))
    return {
        "success": float(columns["is_success"].mean()),
        "settled": float(np.isfinite(columns["settle_time"]).mean()),
        "swing_up_time": median if math.isfinite(median) else None,
        "return": float(columns["return"].mean()),
    }


def _played(policy: Any, task: Task, seeds: range, steps: int | None) -> list[dict[str, Any]]:
    until: Any = {"steps": steps, "until": _have_settled}

    def side_by_side(policies: list[Any], seeds: range) -> list[dict[str, Any]]:
        envs = vector_env(task, [task.pendulum] * len(seeds), "numba")
        try:
            return run_batch(envs, policies, seeds, **until)[1]
        except BatchFailed as failure:
            if envs.elapsed_steps.any():  # so it does take batches
                raise InputError(f"the policy failed: {failure.__cause__!r}") from failure
            raise

    # A function of a batch is called as it is, so it may hold anything and stay on a GPU.
    is_network = is_model(getattr(policy, "__self__", policy)) or hasattr(policy, "eval")
    backend = "numba" if task.links == 2 else "mujoco"
    if callable(getattr(policy, "predict", policy)) and not is_network and backend == "numba":
        with suppress(BatchFailed):  # then it takes one observation at a time
            more = range(seeds.start, max(seeds.stop, seeds.start + 2))  # one is no batch
            return side_by_side([as_policy(policy)], more)[: len(seeds)]
    outcomes = []
    for entrant in (x for x in entrants_of({"policy": policy}) if x.serves(task)):
        if admit(entrant, task, backend).batching == BATCHED and backend == "numba":
            outcomes += side_by_side(entrant.policies(task, seeds, BATCHED), seeds)
            continue
        env, view = make_env(task, backend), entrant.view(task)
        for seed in seeds:
            acting = entrant.policy(make_env(task), seed)
            outcomes.append(run_episode(env, acting, seed, view=view, **until).metrics)
    if not outcomes:
        raise InputError(f"the policy has no agent for {limit_text(task.torque_limit)} N·m")
    return outcomes


def _have_settled(step: Step) -> bool:
    return bool(np.all(step.info["is_success"]) and np.max(step.info["settle_time"]) < np.inf)


class Point(NamedTuple):
    """One point of a learning curve: the result of one validation of one training run.

    Attributes:
        method: The name of the curve. The runs of one method differ in `seed`.
        torque_limit: The torque limit of the validation in N·m, written as on the command line:
            "0.5", or "0:0.5" for shoulder and elbow.
        seed: The seed of the training run.
        env_steps: The training experience so far, in env steps of 20 ms.
        seconds: The time that the run has taken so far, in s.
        success: The fraction of the validation episodes that succeeded.
        swing_up_time: The median swing-up time, in s. It is infinite if at least half of the
            episodes fail.
        mean_return: The mean return of the validation episodes.
        changes: The names of the settings in which the task differs from the benchmark's, apart
            from the torque limit. They are separated by spaces.
    """

    method: str
    torque_limit: str
    seed: int
    env_steps: int
    seconds: float
    success: float
    swing_up_time: float
    mean_return: float
    changes: str = ""


def point_of(
    method: str, task: Task, seed: int, env_steps: float, seconds: float, scores: dict[str, Any]
) -> Point:
    """Build a `Point` from the `scores` that `validate` returns."""
    usual = vars(make_task(task.torque_limit))
    changes = " ".join(name for name, value in vars(task).items() if value != usual[name])
    time = math.inf if scores["swing_up_time"] is None else round(scores["swing_up_time"], 6)
    figures = round(seconds, 1), scores["success"], time, round(scores["return"], 2)
    return Point(method, limit_text(task.torque_limit), seed, round(env_steps), *figures, changes)


class Recorder:
    """Records a learning curve in a CSV file, for a training loop of any library.

    Call `record` whenever the policy should be validated.

    Args:
        path: The CSV file. Several seeds and methods may share it, even at the same time.
        method: The name of the curve.
        seed: The seed of the training run.
        episodes: The number of episodes in each validation.
        **settings: Arguments of the validation env, such as `torque_limit`.
    """

    def __init__(
        self, path: PathLike, method: str, seed: int, *, episodes: int = EPISODES, **settings: Any
    ) -> None:
        require_own(path, _holds_only_points)
        self._path, self._task = Path(path), make_task(**settings)
        if not isinstance(method, str) or not method.strip() or not method.isprintable():
            raise InputError(f"method must be printable text, got {method!r}")
        self._method = method.strip()
        self._seed = whole("seed", seed, 0)
        self._episodes = whole("episodes", episodes)
        self._began = time.monotonic()

    def record(self, policy: Any, env_steps: float) -> Point:
        """Validate a policy, and add the result to the file.

        Args:
            policy: The policy, in a form that `validate` accepts.
            env_steps: The experience that the policy has learned from, in env steps of 20 ms.

        Returns:
            The new point. Its `seconds` is the wall-clock time since the recorder was created.
        """
        if positive("env_steps", env_steps, or_zero=True) > _LARGEST:
            raise InputError(f"env_steps must be at most {_LARGEST:g}, got {env_steps:g}")
        scores = validate(policy, episodes=self._episodes, **vars(self._task))
        seconds = time.monotonic() - self._began
        point = point_of(self._method, self._task, self._seed, env_steps, seconds, scores)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with in_turn(self._path.with_name(f".{self._path.name}.lock")):
            require_own(self._path, _holds_only_points)
            is_new = not self._path.exists() or not self._path.stat().st_size
            earlier = [] if is_new else read(self._path)
            write_text(self._path, csv_text([*earlier, point]))
        return point


def _holds_only_points(path: Path) -> bool:
    """Whether writing the file anew would lose nothing, such as a title, a note or a column."""
    sheet, points = _read(path)
    lines = [line for line in sheet.text.splitlines() if line.strip(",;\t ")]
    columns = zip(sheet.titles, *(cells for _, cells in sheet), strict=True)
    return len(lines) == 1 + len(points) and sum(map(any, columns)) == _known(sheet.titles)


def csv_text(points: Iterable[Point]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Point._fields, *points])
    return text.getvalue()


def published() -> list[Point]:
    """Read the learning curves of the baselines that ship with the package.

    Returns:
        One point for each validation of each training run.
    """
    return read(PUBLISHED)


def read(path: PathLike) -> list[Point]:
    """Read a CSV file of learning curves.

    Args:
        path: A file that a `Recorder` wrote. It may have been saved again by a spreadsheet.

    Returns:
        One point for each line, in the order of the file.
    """
    return _read(path)[1]


def _fields(titles: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", title.lower()) for title in titles]


def _known(titles: list[str]) -> int:
    return len(set(_fields(titles)) & set(Point._fields))


def _read(path: PathLike) -> tuple[Sheet, list[Point]]:
    try:
        sheet = Sheet(Path(path), _known)
        rows = list(sheet)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    titles = _fields(sheet.titles)
    if wrong := [name for name in Point._fields[:-1] if titles.count(name) != 1]:
        raise InputError(
            f"{path} is not a file of learning curves: it needs one column for {', '.join(wrong)}"
        )
    points = []
    for line, cells in rows:
        try:
            points.append(_parsed(dict(zip(titles, cells, strict=True)), sheet))
        except ValueError as error:
            raise InputError(f"line {line} of {path}: {error}") from None
    return sheet, points


def _parsed(cells: dict[str, str], sheet: Sheet) -> Point:
    def number(name: str, cell: str | None = None, most: float = _LARGEST) -> float:
        cell = cells[name] if cell is None else cell
        try:
            value = sheet.number(cell, grouped=True)
        except ValueError:
            raise ValueError(f"{name} must be a number, got {cell!r}") from None
        if not 0 <= value <= most:
            raise ValueError(f"{name} must be from 0 to {most:g}, got {cell!r}")
        return value

    def count(name: str) -> int:
        if re.fullmatch(r"\d{1,20}|[1-9]\d{0,2}(,\d{3})+", cells[name]):
            return int(cells[name].replace(",", ""))  # a float would round a large one
        if not number(name).is_integer():
            raise ValueError(f"{name} must be a whole number, got {cells[name]!r}")
        return int(number(name))

    limits = [number("torque_limit", each) for each in cells["torque_limit"].split(":")]
    return Point(
        cells["method"],
        limit_text(as_torque_limit(limits if limits[1:] else limits[0])),
        count("seed"),
        count("env_steps"),
        number("seconds"),
        number("success", most=1),
        number("swing_up_time", cells["swing_up_time"] or "inf", math.inf),
        number("mean_return"),
        cells.get("changes", ""),
    )
