"""Runs one training in one folder, with regular evaluations and checkpoints to resume from."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, configure

from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.parts.serving import ranking_key
from nnm_gym.envs.task import Task
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import atomic, exclusive
from nnm_gym.support.progress import Report, silent
from nnm_gym.training import runs
from nnm_gym.training.baselines import BaselinesLearner
from nnm_gym.training.history import env_steps
from nnm_gym.training.methods import default_steps
from nnm_gym.training.runs import Evaluation, Learner, Run
from nnm_gym.training.tuning import TUNINGS, tuning_for
from nnm_gym.training.validation import evaluate
from nnm_gym.training.value_iteration import ValueIteration

_EVALUATIONS = 20  # per run; each one also writes a checkpoint
# The recipes of older run folders, each with the current recipe whose command resumes it.
_OLDER_RECIPES = {"aided-1": "aided", "no-aids-2": "no-aids"}


def plan_run(
    algorithm: str,
    task: Task,
    seed: int,
    steps: int | None,
    recipe: str,
    folder: Path,
    warm_start: Path | None = None,
) -> Run:
    """Turn the command's options into a `Run`.

    A run that was already begun in `folder` keeps its version of the recipe, and by default its
    length.
    """
    one_of("algorithm", algorithm, ("ppo", "sac", "fvi"))
    if algorithm == "fvi" and recipe != "aided":
        raise InputError(f"--{recipe} is for ppo and sac: fvi always learns on the model")
    if recipe in ("curriculum", "unknown", "normalised") and algorithm != "ppo":
        raise InputError(f"--{recipe} is for ppo")
    if recipe == "unknown" and task.rig.is_exact:
        raise InputError("--unknown needs a rig, such as --rig encoder")
    if recipe not in ("no-aids", "unknown") and not task.rig.is_exact:
        raise InputError("--rig is for --no-aids; other agents use the state estimator on a rig")
    if recipe == "aided" and task.reward != "dense":
        raise InputError("--reward is for --stock, --normalised, --no-aids and --curriculum")
    stored = runs.stored_run(folder)
    if stored is not None and _OLDER_RECIPES.get(stored.recipe) == recipe:
        recipe = stored.recipe
    source = warm_start and runs.stored_run(warm_start)
    if source and (source.recipe, recipe) == ("no-aids-2", "no-aids"):
        recipe = source.recipe
    lineage = () if warm_start is None else _lineage(warm_start, algorithm, recipe, task)
    if steps is None and stored is not None:
        steps = stored.steps
    if (algorithm, recipe) not in TUNINGS:
        steps = steps or default_steps(algorithm, recipe, task)
        return Run(algorithm, task, seed, steps, recipe, lineage)
    earlier = (source.task, source.tuning) if source and source.tuning else None
    tuning = (stored and stored.tuning) or tuning_for(algorithm, recipe, task, earlier)
    tuning = tuning._replace(steps=steps or tuning.steps)
    return Run(algorithm, task, seed, tuning.steps, recipe, lineage, tuning)


def _lineage(folder: Path, algorithm: str, recipe: str, task: Task) -> tuple[dict[str, Any], ...]:
    """Return `Run.warm_start` for a warm start from `folder`. Refuse an incompatible run."""
    source, history = runs.stored_run(folder), runs.evaluations_in(folder)
    if source is None:
        raise InputError(f"--warm-start takes a run's folder, and {folder} has no {runs.SETTINGS}")
    if (source.algorithm, source.recipe) != (algorithm, recipe):
        raise InputError(
            f"{folder} holds a run of {source.algorithm} ({source.recipe}), which cannot start "
            f"a run of {algorithm} ({recipe})"
        )
    require_same_pendulum(f"the run in {folder}", source.task.pendulum, task.pendulum)
    if source.task.rig.is_exact != task.rig.is_exact:
        raise InputError(
            f"the run in {folder} and this one must both have a rig, or both have none"
        )
    if not history or history[-1]["steps"] < source.steps:
        raise InputError(f"the run in {folder} is unfinished; repeat its command to finish it")
    parameters = Agent.load(folder / runs.AGENT).parameters
    last = {key: history[-1][key] for key in ("steps", "seconds")}
    last["torque_limit"] = list(source.task.torque_limit)
    last["digest"] = hashlib.sha256(parameters.tobytes()).hexdigest()[:16]
    return (*map(dict, source.warm_start), last)


def prepare_process() -> None:
    """Set PyTorch up for small networks on one core."""
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    # After glibc has freed a block this large, it reuses the memory of smaller blocks. Otherwise
    # it maps and unmaps memory for every tensor of a batch, which takes a fifth of the run time.
    np.empty(30 << 20, np.uint8)


def train(
    run: Run, folder: Path, warm_start: Path | None = None, report: Report = silent
) -> Evaluation:
    """Start or resume a run, train to `run.steps`, and return the best agent's evaluation."""
    prepare_process()
    with exclusive(folder):
        runs.claim(run, folder)
        kind = ValueIteration if run.algorithm == "fvi" else BaselinesLearner
        learner: Learner = kind(run, folder, warm_start)
        if not learner.evaluations or learner.evaluations[-1]["steps"] < run.steps:
            _TrainingLoop(run, folder, learner, report).learn()
        return dict(Agent.load(folder / runs.AGENT).settings["evaluation"])


class _TrainingLoop:
    """Runs a learner, evaluates it regularly, keeps the best agent, and writes checkpoints."""

    def __init__(self, run: Run, folder: Path, learner: Learner, report: Report) -> None:
        self._run, self._folder, self._learner, self._report = run, folder, learner, report
        self._logger: Logger = configure(str(folder / "tensorboard"), ["tensorboard"])
        self._since = time.process_time()  # CPU time, which other jobs on the core do not inflate

    def learn(self) -> None:
        try:
            self._learner.learn(self._logger, self._between_updates)
            self._evaluate()
            self._report(1.0)
        except KeyboardInterrupt:
            self._checkpoint()
            raise
        finally:
            self._logger.close()

    def _between_updates(self) -> None:
        steps, history = self._learner.steps, self._learner.evaluations
        self._report(min(steps / self._run.steps, 1))
        interval = self._run.steps / _EVALUATIONS
        if steps // interval > (history[-1]["steps"] if history else 0) // interval:
            self._evaluate()

    def _evaluate(self) -> None:
        learner, run = self._learner, self._run
        scores = evaluate(learner.agent({}), run.task)
        self._count_time()
        latest = {"steps": learner.steps, "seconds": round(learner.seconds, 1)} | scores
        for key, value in scores.items():
            if value is not None:
                self._logger.record(f"eval/{key}", value)
        self._logger.dump(learner.steps)
        provenance = {key: value for key, value in vars(run).items() if key != "task"}
        provenance["tuning"] = run.tuning and run.tuning._asdict()
        provenance |= {"stock": run.recipe == "stock", "evaluation": latest}
        provenance["reward"] = run.task.reward
        if not run.task.rig.is_exact:
            provenance["rig"] = vars(run.task.rig)
        provenance["env_steps"] = env_steps(run, learner.steps)
        if max([*learner.evaluations, latest], key=ranking_key) is latest:
            learner.keep_as_best(provenance)
        learner.agent(provenance).save(self._folder / runs.LAST_AGENT)
        learner.evaluations.append(latest)
        self._checkpoint()

    def _checkpoint(self) -> None:
        self._count_time()
        with atomic(self._folder / runs.EVALUATIONS) as scratch:
            scratch.write_text("".join(f"{json.dumps(x)}\n" for x in self._learner.evaluations))
        self._learner.checkpoint()

    def _count_time(self) -> None:
        now = time.process_time()
        self._learner.seconds += now - self._since
        self._since = now
