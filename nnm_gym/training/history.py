"""Reads the learning curve from a run's folder."""

from pathlib import Path

from nnm_gym.curves.files import ENV_STEP, Point, point_of
from nnm_gym.support.checks import InputError
from nnm_gym.training.methods import env_steps_per_action
from nnm_gym.training.runs import SETTINGS, Run, evaluations_in, stored_run


def env_steps(run: Run, actions: int) -> int:
    """Convert a run's count of actions to env steps of 20 ms, adding those of its warm start."""
    actions += sum(earlier["steps"] for earlier in run.warm_start)
    return round(actions * env_steps_per_action(run) * run.task.dt / ENV_STEP)


def curve_of(folder: Path, method: str) -> list[Point]:
    if (run := stored_run(folder)) is None:
        raise InputError(f"{folder} is not a run's folder: it has no {SETTINGS}")
    before = sum(earlier["seconds"] for earlier in run.warm_start)
    return [
        point_of(method, run.task, run.seed, env_steps(run, x["steps"]), before + x["seconds"], x)
        for x in evaluations_in(folder)
    ]
