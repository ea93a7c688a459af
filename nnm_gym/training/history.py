"""The learning curve in a run's folder."""

from pathlib import Path

from nnm_gym.curves.files import ENV_STEP, Point, point_of
from nnm_gym.support.checks import InputError
from nnm_gym.training.methods import env_steps_an_action
from nnm_gym.training.runs import SETTINGS, Run, evaluations_in, stored_run


def env_steps(run: Run, actions: int) -> int:
    """The experience behind a run's agent after so many actions, with that of its warm start."""
    actions += sum(earlier["steps"] for earlier in run.warm_start)
    return round(actions * env_steps_an_action(run) * run.task.dt / ENV_STEP)


def curve_of(folder: Path, method: str) -> list[Point]:
    if (run := stored_run(folder)) is None:
        raise InputError(f"{folder} is no run's folder: it has no {SETTINGS}")
    before = sum(earlier["seconds"] for earlier in run.warm_start)
    return [
        point_of(method, run.task, run.seed, env_steps(run, x["steps"]), before + x["seconds"], x)
        for x in evaluations_in(folder)
    ]
