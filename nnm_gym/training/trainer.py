"""One training run in one folder: evaluated as it goes, and resumed wherever it stopped."""

import json
import math
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from nnm_gym import ENV_ID
from nnm_gym.checks import InputError
from nnm_gym.controllers.agent import Agent
from nnm_gym.envs.task import Task
from nnm_gym.files import atomic, exclusive
from nnm_gym.progress import Report, silent
from nnm_gym.training.export import export
from nnm_gym.training.hyperparameters import STOCK, TUNED, backend_for, new_model, training_env

_EVALUATIONS = 20  # in a run, each with a checkpoint
_EVALUATION_EPISODES = 50
# Training and its evaluations use seeds far from the benchmark's, which count from 0.
_EVALUATION_SEED, _TRAINING_SEED, _SEED_SPACING = 1_000_000, 2_000_000, 1000

Evaluation = dict[str, Any]


@dataclass(frozen=True)
class Run:
    algorithm: str
    task: Task
    seed: int
    steps: int
    stock: bool


def train(run: Run, folder: Path, report: Report = silent) -> Evaluation:
    """Train to `run.steps`, or on to there. Gives the evaluation of the agent that was kept.

    That is the best one evaluated, by success and then return: `model.zip` and `agent.npz`.
    """
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    with exclusive(folder):
        _claim(run, folder)
        recipe = (STOCK if run.stock else TUNED)[run.algorithm]
        if (folder / "checkpoint.zip").exists():
            model = _load(
                recipe.algorithm, folder / "checkpoint.zip", training_env(recipe, run.task)
            )
            if (folder / "replay.pkl").exists():
                model.load_replay_buffer(folder / "replay.pkl")
        else:
            seed = (_TRAINING_SEED + _SEED_SPACING * run.seed) % 2**32
            model = new_model(recipe, run.task, seed, run.steps)
            model.evaluations, model.seconds = [], 0.0  # saved in the zip with the rest

        if not model.evaluations or model.evaluations[-1]["steps"] < run.steps:
            model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
            keeper = _Keeper(run, folder, report)
            try:
                left = max(run.steps - model.num_timesteps, 0)
                model.learn(left, keeper, reset_num_timesteps=False)
            except KeyboardInterrupt:
                keeper.checkpoint()
                raise
            finally:
                model.logger.close()

        # From the zip, so that the two agree even if a kill once came between writing them.
        best = _load(recipe.algorithm, folder / "model.zip")
        _export(best, run).save(folder / "agent.npz")
        return best.evaluations[-1]


def evaluate(agent: Agent, task: Task) -> Evaluation:
    """The agent on the unchanged task, from hanging."""
    options: Any = {"backend": backend_for(task), "num_threads": 1, **vars(task)}
    env = gym.make_vec(ENV_ID, _EVALUATION_EPISODES, **options)
    (observations, _), total = env.reset(seed=_EVALUATION_SEED), 0.0
    for _ in range(task.max_steps):
        observations, rewards, _, _, info = env.step(agent(observations).astype(np.float32))
        total += rewards.mean()
    median = float(np.median(info["swing_up_time"]))
    return {
        "success": float(info["is_success"].mean()),
        "swing_up_time": median if math.isfinite(median) else None,
        "return": float(total),
    }


def merit(evaluation: Evaluation) -> tuple[float, float]:
    """What agents are ranked by."""
    return evaluation["success"], evaluation["return"]


class _Keeper(BaseCallback):
    """Evaluates at even intervals, keeps the best model, and writes the checkpoint."""

    model: Any

    def __init__(self, run: Run, folder: Path, report: Report) -> None:
        super().__init__()
        self._run, self._folder, self._report = run, folder, report
        self._since = time.monotonic()

    def checkpoint(self) -> None:
        self._count_time()
        if getattr(self.model, "replay_buffer", None) is not None:
            with atomic(self._folder / "replay.pkl") as scratch:
                self.model.save_replay_buffer(scratch)
        with atomic(self._folder / "evaluations.jsonl") as scratch:
            scratch.write_text("".join(f"{json.dumps(each)}\n" for each in self.model.evaluations))
        with atomic(self._folder / "checkpoint.zip") as scratch:
            self.model.save(scratch)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps, history = self.model.num_timesteps, self.model.evaluations
        self._report(min(steps / self._run.steps, 1))
        interval = self._run.steps / _EVALUATIONS
        if steps // interval > (history[-1]["steps"] if history else 0) // interval:
            self._evaluate()

    def _on_training_end(self) -> None:
        self._evaluate()
        self._report(1.0)

    def _evaluate(self) -> None:
        model, run = self.model, self._run
        scores = evaluate(export(model, run.task, {}), run.task)
        self._count_time()
        model.evaluations.append(
            {"steps": model.num_timesteps, "seconds": round(model.seconds, 1)} | scores
        )
        for key, value in scores.items():
            if value is not None:
                self.logger.record(f"eval/{key}", value)
        self.logger.dump(model.num_timesteps)
        if max(model.evaluations, key=merit) is model.evaluations[-1]:
            with atomic(self._folder / "model.zip") as scratch:
                model.save(scratch)
            _export(model, run).save(self._folder / "agent.npz")
        self.checkpoint()

    def _count_time(self) -> None:
        now = time.monotonic()
        self.model.seconds += now - self._since
        self._since = now


def _export(model: Any, run: Run) -> Agent:
    provenance = {key: getattr(run, key) for key in ("algorithm", "seed", "steps", "stock")}
    return export(model, run.task, provenance | {"evaluation": model.evaluations[-1]})


def _load(algorithm: Any, path: Path, env: Any = None) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`n_steps")  # the loaded buffer's class has them
            return algorithm.load(path, env, device="cpu")
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"{path} is missing or damaged ({type(error).__name__})") from error


def _claim(run: Run, folder: Path) -> None:
    """Note the run's settings in its folder, or refuse a folder that holds something else."""
    path, wanted = folder / "run.json", json.loads(json.dumps(asdict(run)))
    wanted |= wanted.pop("task")
    if path.exists():
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{path} is damaged") from None
        for key, value in wanted.items():
            if stored.get(key) != value:
                raise InputError(
                    f"{folder} holds a run with {key} {stored.get(key)}, not {value}; "
                    "choose another folder"
                )
        return
    for name in ("model.zip", "agent.npz", "checkpoint.zip", "replay.pkl", "evaluations.jsonl"):
        if (folder / name).exists():
            raise InputError(f"{folder} already has a {name}; choose another folder")
    with atomic(path) as scratch:
        scratch.write_text(json.dumps({"format_version": 1} | wanted, indent=1))
