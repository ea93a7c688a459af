"""Read a run's learning curve from the files that Stable-Baselines3 writes by itself."""

import csv
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym import ENV_ID, RUNG_ID
from nnm_gym.curves import Point
from nnm_gym.envs.task import Task
from nnm_gym.support.checks import Array, InputError, describe, numbers
from nnm_gym.support.spelling import limit_text

IN_TRAINING = "training"  # the `changes` of a point from training episodes, with their noise
_MONITOR_POINTS = 20  # the episodes of monitor files are averaged into this many points


class Stated(NamedTuple):
    """What the user says of a log."""

    task: Task
    repeats: float | None = None  # the env steps of 20 ms in each step that it counts
    env_id: str = ENV_ID  # the name under which it knows our env


def curve_of(logs: list[Path], stated: Stated, method: str, seed: int) -> list[Point]:
    """The curve of a run's evaluations, or else of its training episodes. What it lacks is NaN."""
    monitors = [_monitored(path, stated) for path in logs if path.suffix != ".npz"]
    if logs[0].suffix != ".npz":
        rows, changes = _in_training(monitors), IN_TRAINING
    else:
        rows, changes = _evaluated(logs[0], stated, sum(each[:, 1].sum() for each in monitors))
    limit, scale = limit_text(stated.task.torque_limit), stated.repeats or 1
    return [
        Point(method, limit, seed, round(scale * steps), math.nan, success, math.nan, mean, changes)
        for steps, mean, success in rows
    ]


def _check(path: Path, lengths: Array, returns: Array, stated: Stated) -> None:
    """A log counts actions. They are env steps if its longest episode has the env's length."""
    longest, usual = lengths.max(), stated.task.max_steps
    if stated.repeats is None and longest != usual:
        raise InputError(
            f"{path} has episodes of up to {longest:g} steps, and the env's have {usual}; pass "
            "--repeats with the env steps of 20 ms in each, which is 1 unless actions were held"
        )
    if returns.min() < 0 or returns.max() > max(longest * max(stated.repeats or 1, 1), usual):
        raise InputError(f"{path} has the returns of another env: our rewards are from 0 to 1")


def _evaluated(path: Path, stated: Stated, monitored_steps: float) -> tuple[Any, str]:
    try:
        with np.load(path) as log:
            returns = numbers("results", log["results"])
            steps = numbers("timesteps", log["timesteps"], returns.shape[:1])
            lengths = numbers("ep_lengths", log["ep_lengths"], returns.shape)
            successes = log["successes"] if "successes" in log else returns * math.nan
        table = np.column_stack([steps, returns.mean(axis=1), successes.mean(axis=1)])
        interval, rises = steps[0], np.diff(steps)
    except Exception as error:  # a damaged archive can raise anything
        raise InputError(f"{path} is not the log of an EvalCallback ({describe(error)})") from None
    _check(path, lengths, returns, stated)
    if (rises <= 0).any():  # each `learn` counts anew, but the callback keeps to its interval
        if not ((rises == interval) | (steps[1:] <= interval)).all():
            raise InputError(f"the steps in {path} go back; give each job's own file as a path")
        table[:, 0] = interval * np.arange(1, len(steps) + 1)
    if stated.repeats is None and monitored_steps > table[-1, 0] + interval + lengths.sum():
        raise InputError(
            f"the monitor files count more steps than {path}; pass --repeats with the env steps "
            "per action, or give the monitor files' folder without that file"
        )
    is_usual = (lengths == stated.task.max_steps).all()
    return table.tolist(), "" if is_usual else "episode_length"


def _monitored(path: Path, stated: Stated) -> Array:
    """The start, and then for each episode its end time, length, return and success."""
    try:
        first, *lines = path.read_text("utf-8").splitlines(keepends=True)
        header = json.loads(first.removeprefix("#"))
        rows = list(csv.DictReader(x for x in lines if x.endswith("\n")))  # the last may be cut off
        table = numbers("each value", [[float(row[key]) for key in "tlr"] for row in rows])
        began, env_id = float(header["t_start"]), str(header.get("env_id"))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a monitor file ({describe(error)})") from None
    limit = limit_text(stated.task.torque_limit)
    if env_id not in (stated.env_id, ENV_ID, RUNG_ID.format(limit), "None"):  # as in a VecMonitor
        advice = f"if that is our env at {limit} N·m, pass --env-id {env_id}"
        raise InputError(f"{path} is of {env_id}; {advice}")
    times, lengths, returns = table.reshape(-1, 3).T
    # A resumed job adds to the file, with a clock that starts anew.
    waits = np.diff(times, prepend=0)
    for job in np.split(table, np.flatnonzero(waits < 0)) if rows else ():
        _check(path, job[:, 1], job[:, 2], stated)
    times = began + np.where(waits < 0, times, waits).cumsum()
    outcomes = {"True": 1, "1": 1, "1.0": 1, None: math.nan}
    successes = [outcomes.get(row.get("is_success"), 0) for row in rows]
    return np.vstack([[began, 0, 0, 0], np.column_stack([times, lengths, returns, successes])])


def _in_training(monitors: list[Array]) -> Any:
    """Average the episodes in parts. A part's steps include those of the other sub-envs by then."""
    episodes = np.vstack([each[1:] for each in monitors])
    parts = np.array_split(episodes[episodes[:, 0].argsort(kind="stable")], _MONITOR_POINTS)
    for part in filter(len, parts):
        steps = sum(np.interp(part[-1, 0], each[:, 0], each[:, 1].cumsum()) for each in monitors)
        yield steps, *part[:, 2:].mean(axis=0)
