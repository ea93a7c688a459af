"""Trains Stable-Baselines3's PPO or SAC, and saves its models in a run's folder."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import atomic
from nnm_gym.training.export import export_policy
from nnm_gym.training.methods import recipe_of
from nnm_gym.training.runs import AGENT, Evaluation, Run

_BEST, _CHECKPOINT, _REPLAY = "model.zip", "checkpoint.zip", "replay.pkl"


class BaselinesLearner:
    """The `runs.Learner` for PPO and SAC.

    A warm start copies the networks of the earlier run's best model. A model-free run copies those
    of the earlier run's last checkpoint instead.
    """

    def __init__(self, run: Run, folder: Path, warm_start: Path | None) -> None:
        self._run, self._folder = run, folder
        self._recipe = recipe_of(run)
        if (folder / _CHECKPOINT).exists():
            model = self._load(folder / _CHECKPOINT)
            if (folder / _REPLAY).exists():
                model.load_replay_buffer(folder / _REPLAY)
            self._export_best_again()
        else:
            model = self._recipe.model(run.training_seed)
            if warm_start is not None:
                source = self._load(warm_start / (_CHECKPOINT if run.tuning else _BEST))
                learned = source.policy.state_dict()
                learned.pop("log_std", None)  # PPO starts again from its initial noise level
                model.policy.load_state_dict(learned, strict=False)
                if source.seed != model.seed:  # loading set the global seeds to the source's
                    model.set_random_seed(model.seed)
                if isinstance(model.env, VecNormalize):
                    sync_envs_normalization(source.env, model.env)
            model.evaluations, model.seconds = [], 0.0  # attributes of the model go into its zip
        self._model = model
        self.evaluations: list[Evaluation] = model.evaluations
        self.seconds: float = model.seconds

    @property
    def steps(self) -> int:
        return self._model.num_timesteps

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        callbacks = [_BetweenUpdates(between_updates), *self._recipe.callbacks()]
        self._model.set_logger(logger)
        left = max(self._run.steps - self.steps, 0)
        self._model.learn(left, callbacks, reset_num_timesteps=False)

    def agent(self, provenance: Mapping[str, Any]) -> Agent:
        return export_policy(self._model, self._run.task, provenance)

    def keep_as_best(self, provenance: Mapping[str, Any]) -> None:
        self._model.provenance = dict(provenance)
        self._save(_BEST)
        self.agent(provenance).save(self._folder / AGENT)

    def checkpoint(self) -> None:
        if getattr(self._model, "replay_buffer", None) is not None:
            with atomic(self._folder / _REPLAY) as scratch:
                self._model.save_replay_buffer(scratch)
        self._save(_CHECKPOINT)

    def _save(self, name: str) -> None:
        self._model.seconds = self.seconds
        if (normaliser := self._model.get_vec_normalize_env()) is not None:
            with atomic(_vec_normalize_path(self._folder / name)) as scratch:
                normaliser.save(scratch)
        with atomic(self._folder / name) as scratch:
            self._model.save(scratch)

    def _export_best_again(self) -> None:
        """Export the best model again, in case the run was killed between saving and export."""
        if (self._folder / _BEST).exists():
            best, path = self._load(self._folder / _BEST), self._folder / AGENT
            provenance = getattr(best, "provenance", None) or {"evaluation": best.evaluations[-1]}
            agent = export_policy(best, self._run.task, provenance)
            if not path.exists() or (Agent.load(path).parameters != agent.parameters).any():
                agent.save(path)

    def _load(self, path: Path) -> Any:
        """Load a saved model, and attach a new training env of this run to it."""
        env = self._recipe.env()
        try:
            if isinstance(env, VecNormalize):
                env = VecNormalize.load(str(_vec_normalize_path(path)), env.venv)
            # Loading warns that `n_steps` is ignored, but the replay buffer does use it.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return self._recipe.algorithm.load(path, env, device="cpu")
        except Exception as error:  # unpickling can raise anything
            raise InputError(f"{path} is missing or damaged ({type(error).__name__})") from error


def _vec_normalize_path(model: Path) -> Path:
    return model.with_name(f"{model.stem}_vecnormalize.pkl")


class _BetweenUpdates(BaseCallback):
    def __init__(self, call: Callable[[], None]) -> None:
        super().__init__()
        self._call = call

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        self._call()
