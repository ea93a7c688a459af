"""Runs one training in one folder, with regular validations and checkpoints to resume from."""

import hashlib
import json
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, configure

from nnm_gym.controllers import Agent, AgentController, FVIController
from nnm_gym.controllers.learned.features import MomentumFeatures
from nnm_gym.controllers.learned.policies import ranking_key
from nnm_gym.curves import EPISODES, score
from nnm_gym.envs.task import STAY, Task
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import exclusive, write_text
from nnm_gym.support.progress import Report, silent
from nnm_gym.training import runs
from nnm_gym.training.baselines import BaselinesLearner
from nnm_gym.training.runs import Earlier, Evaluation, Run
from nnm_gym.training.tuning import TUNINGS, default_steps, tuning_for
from nnm_gym.training.value_iteration import ValueIteration
from nnm_gym.training.world_model_run import WorldModelRun, stages_of

Learner = BaselinesLearner | ValueIteration | WorldModelRun
_LEARNERS: dict[str, type[Learner]] = {"fvi": ValueIteration, runs.WORLD_MODEL: WorldModelRun}

_EVALUATIONS = 20  # per run; each one also writes a checkpoint
_VALUE_EPISODES = 20  # fewer, since a value network costs ten times as much per action
# A value network has failed if it needs this many discount horizons more than the least time in
# which the motors can supply the energy.
_TIMEOUT_HORIZONS = 4.0


def plan_run(wanted: Run, folder: Path, warm_start: Path | None) -> Run:
    """Complete a run's settings, and check its folder. Zero `steps` ask for the default length.

    A run that was already begun in `folder` keeps its hyperparameters, and by default its length.
    """
    algorithm, recipe, task = wanted.algorithm, wanted.recipe, wanted.task
    stored, source = runs.stored_run(folder), runs.stored_run(warm_start) if warm_start else None
    if stored and stored.recipe in runs.RETIRED:
        raise InputError(f"{folder} can be scored, but its recipe is gone; choose another folder")
    lineage = _lineage(warm_start, source, wanted) if warm_start else ()
    steps, tuning = wanted.steps or (stored and stored.steps), None
    if (algorithm, recipe) in TUNINGS:
        earlier = (source.task, source.tuning) if source and source.tuning else None
        tuning = (stored and stored.tuning) or tuning_for(algorithm, recipe, task, earlier)
        tuning = tuning._replace(steps=steps or tuning.steps)
    if algorithm == runs.WORLD_MODEL:
        stages = stages_of(wanted.model_copy(update={"steps": steps or 0, "warm_start": lineage}))
        steps = sum(stage.env_steps for stage in stages)
    steps = tuning.steps if tuning else steps or default_steps(algorithm, recipe, task)
    run = wanted.model_copy(update={"steps": steps, "tuning": tuning, "warm_start": lineage})
    runs.require_own_folder(run, folder)
    return run


def _lineage(folder: Path, source: Run | None, run: Run) -> tuple[Earlier, ...]:
    """Return `Run.warm_start` for a warm start from the run in `folder`, if that one suits."""
    if source is None:
        raise InputError(f"--warm-start takes a run's folder, and {folder} has no {runs.SETTINGS}")
    if (source.algorithm, source.recipe) != (run.algorithm, run.recipe):
        raise InputError(
            f"{folder} holds a run of {source.algorithm} ({source.recipe}), which cannot start "
            f"a run of {run.algorithm} ({run.recipe})"
        )
    require_same_pendulum(f"the run in {folder}", source.task.pendulum, run.task.pendulum)
    if source.task.rig.is_exact != run.task.rig.is_exact:
        raise InputError(f"the run in {folder} and this one must both have a rig, or neither")
    if not runs.is_finished(source, folder):
        raise InputError(f"the run in {folder} is unfinished; repeat its command to finish it")
    digest = hashlib.sha256(Agent.load(folder / runs.AGENT).parameters.tobytes()).hexdigest()[:16]
    last = runs.evaluations_in(folder)[-1]
    return *source.warm_start, Earlier(**last, torque_limit=source.task.torque_limit, digest=digest)


def prepare_process() -> None:
    """Set PyTorch up for small networks on one core."""
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)


def train(run: Run, folder: Path, warm_start: Path | None, report: Report = silent) -> Evaluation:
    """Start or resume a run, train to `run.steps`, and return the best agent's evaluation."""
    prepare_process()
    with exclusive(folder):
        runs.require_own_folder(run, folder)  # again, since a sweep's job may have waited long
        if not runs.is_finished(run, folder):
            learner = _LEARNERS.get(run.algorithm, BaselinesLearner)(run, folder, warm_start)
            settings = {"format_version": runs.FORMAT_VERSION} | run.flat()
            write_text(folder / runs.SETTINGS, json.dumps(settings, indent=1))
            with closing(configure(str(folder / "tensorboard"), ["tensorboard"])) as logger:
                _learn(run, folder, learner, logger, report)
        return dict(Agent.load(folder / runs.AGENT).settings["evaluation"])


def _learn(run: Run, folder: Path, learner: Learner, logger: Logger, report: Report) -> None:
    history = learner.evaluations
    began = time.process_time() - learner.seconds  # other jobs on the core do not inflate CPU time

    def validate() -> None:
        rung = {"rung": learner.torque_limit} if isinstance(learner, WorldModelRun) else {}
        scores = evaluate(learner.agent({}), run.task_at(rung.get("rung")))
        learner.seconds = time.process_time() - began
        spent = {"steps": learner.steps, "seconds": round(learner.seconds, 1)}
        history.append({**spent, **rung, **scores})
        _save(run, folder, learner)
        for key, value in scores.items():
            if value is not None:
                logger.record(f"eval/{key}", value)
        logger.dump(learner.steps)

    def between_updates() -> None:
        report(learner.steps / run.steps)
        interval = run.steps / _EVALUATIONS
        if learner.steps // interval > (history[-1]["steps"] if history else 0) // interval:
            validate()

    if len(history) > len(runs.evaluations_in(folder)):  # it was killed in the middle of `_save`
        _save(run, folder, learner)
    if isinstance(learner, WorldModelRun):
        learner.learn(report, validate)
    elif not runs.is_finished(run, folder):
        learner.learn(logger, between_updates)
        validate()
    report(1.0)


def _save(run: Run, folder: Path, learner: Learner) -> None:
    """Write the checkpoint first, since all other files follow from it, and the curve last."""
    latest = learner.evaluations[-1]
    is_best = max(learner.evaluations, key=ranking_key) is latest
    names = [runs.LAST_AGENT, runs.AGENT] if is_best else [runs.LAST_AGENT]
    if isinstance(learner, WorldModelRun):  # to choose by validation would add to its env steps
        names = [runs.LAST_AGENT, runs.AGENT, *learner.finished_rung()]
    learner.save(is_best)
    provenance = run.model_dump(exclude={"task"}) | {"reward": run.task.reward}
    provenance |= {"evaluation": latest, "env_steps": run.env_steps(learner.steps)}
    if not run.task.rig.is_exact:
        provenance["rig"] = vars(run.task.rig)
    for name in names:
        learner.agent(provenance).save(folder / name)
    lines = [f"{json.dumps(each)}\n" for each in learner.evaluations]
    write_text(folder / runs.EVALUATIONS, "".join(lines))


def evaluate(agent: Agent, task: Task) -> Evaluation:
    if not agent.is_value:
        return score(AgentController(task, agent), task, EPISODES)
    features = MomentumFeatures(task.pendulum, task.torque_limit)
    timeout = features.climb + _TIMEOUT_HORIZONS * features.horizon + STAY
    steps = round(timeout / min(np.count_nonzero(task.torque_limit) / 2, 1) / task.dt)
    return score(FVIController(task, agent), task, _VALUE_EPISODES, min(task.max_steps, steps))
