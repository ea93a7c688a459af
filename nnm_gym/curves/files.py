"""Learning curves as CSV files: a line for each validation of each training run."""

import csv
import io
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from nnm_gym import assets
from nnm_gym.curves.validation import EPISODES, validate
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import InputError, whole
from nnm_gym.support.files import PathLike, atomic, require_writable
from nnm_gym.support.spelling import limit_text

PUBLISHED = assets.FOLDER / "learning_curves.csv"
ENV_STEP = 0.02  # s, the unit in which all curves count experience


class Point(NamedTuple):
    """One validation of one training run.

    Attributes:
        method: the name of the curve. Its runs differ in `seed`.
        torque_limit: of the validation, as the command line spells it: "0.5", or "0:0.5".
        env_steps: the experience so far, in env steps of 20 ms.
        seconds: the time that the run has taken so far.
        success: the share of the validation's episodes.
        swing_up_time: their median in s, which is infinite if half of them fail.
        mean_return: their mean return.
        changes: the settings, other than the limit, in which the task differs from the benchmark's.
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
    """From what `validate` gives."""
    usual = vars(make_task(task.torque_limit))
    changes = " ".join(name for name, value in vars(task).items() if value != usual[name])
    time = math.inf if scores["swing_up_time"] is None else round(scores["swing_up_time"], 6)
    figures = round(seconds, 1), scores["success"], time, round(scores["return"], 2)
    return Point(method, limit_text(task.torque_limit), seed, round(env_steps), *figures, changes)


class Recorder:
    """Validates a policy whenever it is asked to, and adds a line to a CSV file.

    Args:
        path: the file. Several seeds and methods may share it, also at the same time.
        method: the name of the curve.
        seed: that of the training run.
        episodes, **settings: as for `validate`.
    """

    def __init__(
        self, path: PathLike, method: str, seed: int, *, episodes: int = EPISODES, **settings: Any
    ) -> None:
        require_writable(path)
        self._path, self._task, self._episodes = Path(path), make_task(**settings), episodes
        self._method, self._seed, self._began = method, whole("seed", seed, 0), time.monotonic()
        self._earlier()  # so that a file of another kind is refused before the training

    def record(self, policy: Any, env_steps: float) -> Point:
        """Score `policy`, which has learned from `env_steps` env steps of 20 ms."""
        scores = validate(policy, episodes=self._episodes, **vars(self._task))
        seconds = time.monotonic() - self._began
        point = point_of(self._method, self._task, self._seed, env_steps, seconds, scores)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with (
            FileLock(self._path.with_name(f".{self._path.name}.lock")),
            atomic(self._path) as scratch,
        ):
            scratch.write_text(csv_text([*self._earlier(), point]), "utf-8", newline="")
        return point

    def _earlier(self) -> list[Point]:
        """The file is written anew with each line, so it must hold nothing that would be lost."""
        if not self._path.is_file() or not self._path.stat().st_size:
            return []
        header, points = _read(self._path)
        if others := [name for name in header if name and name not in Point._fields]:
            raise InputError(
                f"{self._path} has a column {others[0]!r} of its own; name another file"
            )
        return points


def csv_text(points: Iterable[Point]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Point._fields, *points])
    return text.getvalue()


def published() -> list[Point]:
    """The curves of our baselines."""
    return read(PUBLISHED)


def read(path: PathLike) -> list[Point]:
    """The lines of a curves file. It may have been saved again by a spreadsheet."""
    return _read(path)[1]


def _read(path: PathLike) -> tuple[list[str], list[Point]]:
    """The names of the columns, and the lines."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        lines = list(enumerate(csv.reader(io.StringIO(text, None), delimiter=separator), 1))
    except csv.Error as error:
        raise InputError(f"{path} is no CSV file: {error}") from None
    rows = [(number, [x.strip() for x in row]) for number, row in lines if "".join(row).strip()]
    header = [name.lower() for name in rows[0][1]] if rows else []
    if missing := [name for name in Point._fields[:-1] if name not in header]:
        raise InputError(f"{path} is no file of learning curves: it lacks {', '.join(missing)}")
    points = []
    for number, row in rows[1:]:
        try:
            if any(row[len(header) :]):
                raise ValueError("it has more fields than the header")
            points.append(_parsed(dict(zip(header, row + [""] * len(header), strict=False))))
        except ValueError as error:
            raise InputError(f"line {number} of {path}: {error}") from None
    return header, points


def _parsed(fields: dict[str, str]) -> Point:
    def number(name: str, text: str | None = None, most: float = 1e18) -> float:
        text = fields[name] if text is None else text
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"{name} must be a number, got {text!r}") from None
        if not 0 <= value <= most:
            raise ValueError(f"{name} must be from 0 to {most:g}, got {text!r}")
        return value

    limits = [number("torque_limit", each) for each in fields["torque_limit"].split(":")]
    return Point(
        fields["method"],
        limit_text(as_torque_limit(limits if limits[1:] else limits[0])),
        int(number("seed")),
        int(number("env_steps")),
        number("seconds"),
        number("success", most=1),
        number("swing_up_time", fields["swing_up_time"] or "inf", math.inf),
        number("mean_return"),
        fields.get("changes", ""),
    )
