"""Read learning curves from the files that Stable-Baselines3 writes by itself.

They hold returns, and sometimes successes, but no swing-up time. What they lack is NaN.
"""

import csv
import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnm_gym.curves.files import Point
from nnm_gym.support.checks import InputError, describe

EVALUATIONS, MONITOR = "evaluations.npz", "*monitor.csv"
_MONITOR_POINTS = 20  # the episodes of monitor files are averaged into this many points
IN_TRAINING = "training"  # the `changes` of a point from training episodes, with their noise


class _Episode(NamedTuple):
    time: float  # s since the epoch, at its end
    steps: int
    total_reward: float
    success: float


def evaluation_curve(path: Path, method: str, limit: str, seed: int) -> list[Point]:
    """The curve in the `evaluations.npz` of an `EvalCallback`. An action counts as one env step."""
    try:
        with np.load(path) as log:
            steps, returns = log["timesteps"].tolist(), log["results"].mean(axis=1).tolist()
            successes = [math.nan] * len(steps)
            if "successes" in log:
                successes = log["successes"].mean(axis=1).tolist()
        return [
            Point(method, limit, seed, count, math.nan, success, math.nan, mean_return)
            for count, success, mean_return in zip(steps, successes, returns, strict=True)
        ]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not the log of an EvalCallback ({describe(error)})") from None


def monitor_curve(paths: Sequence[Path], method: str, limit: str, seed: int) -> list[Point]:
    """The curve of the training episodes in the monitor files of one run's sub-envs."""
    episodes = sorted(episode for path in paths for episode in _episodes_in(path))
    if not episodes:
        return []
    times, steps, returns, successes = np.array(episodes).T
    points = []
    for part in np.array_split(np.arange(len(times)), min(_MONITOR_POINTS, len(times))):
        so_far = int(steps[: part[-1] + 1].sum())
        seconds = times[part[-1]] - times[0]
        scores = successes[part].mean(), math.nan, returns[part].mean()
        points.append(Point(method, limit, seed, so_far, seconds, *scores, IN_TRAINING))
    return points


def _episodes_in(path: Path) -> list[_Episode]:
    try:
        header, *lines = path.read_text("utf-8").splitlines(keepends=True)
        began = json.loads(header.removeprefix("#"))["t_start"]
        rows = csv.DictReader(line for line in lines if line.endswith("\n"))  # it may be cut off
        return [
            _Episode(
                began + float(row["t"]),
                int(row["l"]),
                float(row["r"]),
                float(row["is_success"] in ("True", "1", "1.0"))
                if "is_success" in row
                else math.nan,
            )
            for row in rows
        ]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a monitor file ({describe(error)})") from None
