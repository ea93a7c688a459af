"""Builds the model, the env and the callbacks that a run's settings call for."""

from typing import Any, NamedTuple

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from nnm_gym.controllers.parts.lookahead import held_steps
from nnm_gym.training.advantages import PairedAdvantages
from nnm_gym.training.hyperparameters import RECIPES, Recipe, new_model, training_env
from nnm_gym.training.model_free import ModelFree
from nnm_gym.training.runs import Run

_ALGORITHMS = {"ppo": PPO, "sac": SAC}


class _ByRecipe(NamedTuple):
    """Offers the same interface as `ModelFree`, for one of the `RECIPES`."""

    recipe: Recipe
    run: Run

    @property
    def algorithm(self) -> Any:
        return self.recipe.algorithm

    def env(self) -> VecEnv:
        return training_env(self.recipe, self.run.task)

    def model(self, seed: int) -> Any:
        return new_model(self.recipe, self.run.task, seed, self.run.steps)

    def callbacks(self) -> list[BaseCallback]:
        paired = self.recipe.aids == "arrival" and self.algorithm is PPO
        return [PairedAdvantages(self.run.task)] if paired else []


def method_of(run: Run) -> ModelFree | _ByRecipe:
    """Return the object that builds the model, env and callbacks of a PPO or SAC run."""
    if run.tuning is None:
        return _ByRecipe(RECIPES[run.recipe][run.algorithm], run)
    return _model_free(run)


def env_steps_per_action(run: Run) -> int:
    """Return the number of env steps for which the run holds each action."""
    if run.tuning is not None:
        return _model_free(run).hold
    return held_steps(run.task.pendulum, run.task.dt) if run.recipe.startswith("aided") else 1


def _model_free(run: Run) -> ModelFree:
    assert run.tuning is not None
    earlier = run.warm_start[-1]["torque_limit"] if run.warm_start else None
    return ModelFree(_ALGORITHMS[run.algorithm], run.tuning, run.task, earlier)
