"""Learning curves as CSV files, with one line for each validation of each training run."""

import csv
import io
import math
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from nnm_gym import assets
from nnm_gym.curves.validation import EPISODES, validate
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import InputError, positive, whole
from nnm_gym.support.files import PathLike, atomic, in_turn, require_writable
from nnm_gym.support.spelling import limit_text

PUBLISHED = assets.FOLDER / "learning_curves.csv"
ENV_STEP = 0.02  # s, the unit in which all curves count experience
_LARGEST = 1e18
_UNDER_A_THOUSAND = ("torque_limit", "success", "swing_up_time")  # these show the decimal mark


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
        require_writable(path)
        self._path, self._task = Path(path), make_task(**settings)
        if not isinstance(method, str) or not method.strip() or not method.isprintable():
            raise InputError(f"method must be printable text, got {method!r}")
        self._method = method.strip()
        self._seed = whole("seed", seed, 0)
        self._episodes = whole("episodes", episodes)
        self._began = time.monotonic()
        self._existing_points()  # refuses an unsuitable file now, before the training starts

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
        with (
            in_turn(self._path.with_name(f".{self._path.name}.lock")),
            atomic(self._path) as scratch,
        ):
            scratch.write_text(csv_text([*self._existing_points(), point]), "utf-8", newline="")
        return point

    def _existing_points(self) -> list[Point]:
        """Return the points already in the file.

        `record` rewrites the whole file, so extra columns would be lost, and are refused.
        """
        if not self._path.is_file() or not self._path.stat().st_size:
            return []
        header, points = _read(self._path)
        if others := [name for name in header if name and name not in Point._fields]:
            raise InputError(
                f"{self._path} has an extra column {others[0]!r}, which would be lost; "
                "name another file"
            )
        return points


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


def _read(path: PathLike) -> tuple[list[str], list[Point]]:
    """Return the column names and the points of a file."""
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
        raise InputError(f"{path} is not a CSV file: {error}") from None
    rows = [(number, [x.strip() for x in row]) for number, row in lines if "".join(row).strip()]
    header = [name.lower() for name in rows[0][1]] if rows else []
    if missing := [name for name in Point._fields[:-1] if name not in header]:
        raise InputError(f"{path} is not a file of learning curves: it lacks {', '.join(missing)}")
    columns = [header.index(name) for name in _UNDER_A_THOUSAND]
    small = "".join(row[k] for _, row in rows[1:] for k in columns if k < len(row))
    has_decimal_commas = "," in small or ("." not in small and separator == ";")
    points = []
    for number, row in rows[1:]:
        try:
            if any(row[len(header) :]):
                raise ValueError("it has more fields than the header")
            fields = dict(zip(header, row + [""] * len(header), strict=False))
            points.append(_parsed(fields, "." if has_decimal_commas else ","))
        except ValueError as error:
            raise InputError(f"line {number} of {path}: {error}") from None
    return header, points


def _parsed(fields: dict[str, str], thousands: str) -> Point:
    """Read a line's fields. `thousands` is whichever of "," and "." is not the decimal mark."""

    def plain(name: str, text: str) -> str:
        is_count = name in ("seed", "env_steps")  # which has no decimals, so a comma groups digits
        marks = re.escape(thousands + "," * is_count) + r"\s'’"
        if re.fullmatch(rf"[1-9]\d{{0,2}}([{marks}]\d{{3}})+([^\d{marks}]\d*)?", text):
            text = re.sub(f"[{marks}]", "", text)
        return text.replace(",", ".")

    def number(name: str, text: str | None = None, most: float = _LARGEST) -> float:
        text = fields[name] if text is None else text
        try:
            value = float(plain(name, text))
        except ValueError:
            raise ValueError(f"{name} must be a number, got {text!r}") from None
        if not 0 <= value <= most:
            raise ValueError(f"{name} must be from 0 to {most:g}, got {text!r}")
        return value

    seed = plain("seed", fields["seed"])  # a float would round a large one
    limits = [number("torque_limit", each) for each in fields["torque_limit"].split(":")]
    return Point(
        fields["method"],
        limit_text(as_torque_limit(limits if limits[1:] else limits[0])),
        int(seed if seed.isdecimal() else number("seed")),
        int(number("env_steps")),
        number("seconds"),
        number("success", most=1),
        number("swing_up_time", fields["swing_up_time"] or "inf", math.inf),
        number("mean_return"),
        fields.get("changes", ""),
    )
