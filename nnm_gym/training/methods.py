"""Choose the recipe and the length of a run."""

import math
from collections.abc import Callable
from typing import Any

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym.envs.sb3 import SB3VecEnv
from nnm_gym.envs.task import Task
from nnm_gym.training import aided, older
from nnm_gym.training.model_free import model_free
from nnm_gym.training.recipe import Recipe, sub_envs
from nnm_gym.training.runs import Run

_ALGORITHMS = {"ppo": PPO, "sac": SAC}
_SAC_BUFFER = 1_000_000  # Stable-Baselines3's default


def _fused_adam(eps: float) -> dict[str, Any]:
    """The options for the Adam that Stable-Baselines3 uses, in PyTorch's faster implementation."""
    return {"policy_kwargs": {"optimizer_kwargs": {"eps": eps, "fused": True}}}


def _stock_ppo(task: Task) -> Recipe:
    options = _fused_adam(eps=1e-5)
    return Recipe(PPO, "MlpPolicy", lambda: SB3VecEnv(sub_envs(8, **vars(task))), options)


def _normalised_stock_ppo(task: Task) -> Recipe:
    """The observations are not clipped, since an exported `Agent` has no layer for that."""
    stock = _stock_ppo(task)
    return stock._replace(env=lambda: VecNormalize(stock.env(), clip_obs=math.inf))


def _stock_sac(task: Task) -> Recipe:
    options = _fused_adam(eps=1e-8)
    return Recipe(SAC, "MlpPolicy", lambda: SB3VecEnv(sub_envs(1, **vars(task))), options)


# The runs without a `Tuning`, by their algorithm and the name of their recipe.
_RECIPES: dict[tuple[str, str], Callable[[Task], Recipe]] = {
    ("ppo", "aided"): aided.aided_ppo,
    ("sac", "aided"): aided.aided_sac,
    ("ppo", "stock"): _stock_ppo,
    ("ppo", "normalised"): _normalised_stock_ppo,
    ("sac", "stock"): _stock_sac,
    ("ppo", "aided-1"): older.shaped_ppo,
    ("sac", "aided-1"): older.shaped_sac,
    ("ppo", "no-aids-2"): older.normalised_ppo,
    ("sac", "no-aids-2"): older.normalised_sac,
}
# The default lengths in actions, at 0.5 N·m for the paper's pendulum.
_STEPS = {
    "aided": {"ppo": 2_500_000, "sac": 1_500_000, "fvi": 5_000_000},
    "stock": {"ppo": 300_000, "sac": 10_000},  # a few minutes
    "normalised": {"ppo": 1_000_000},  # the ladder's small budget
    "no-aids-2": {"ppo": 20_000_000, "sac": 1_000_000},
}
_GROWTH = {"aided": 0.5, "stock": 1, "normalised": 0, "no-aids-2": 0}  # powers of the time limit
_MOST_GROWTH = 2.5


def recipe_of(run: Run) -> Recipe:
    """Return the recipe of a PPO or SAC run."""
    if run.tuning is not None:
        earlier = run.warm_start[-1]["torque_limit"] if run.warm_start else None
        return model_free(_ALGORITHMS[run.algorithm], run.tuning, run.task, earlier)
    recipe = _RECIPES[run.algorithm, run.recipe](run.task)
    if run.algorithm != "sac":
        return recipe
    # Every checkpoint stores the replay buffer, so it is no larger than the run needs.
    needed = run.steps + recipe.env().num_envs
    buffer = min(needed, recipe.options.get("buffer_size", _SAC_BUFFER))
    return recipe._replace(options={**recipe.options, "buffer_size": buffer})


def env_steps_per_action(run: Run) -> int:
    """Return the number of env steps for which the run holds each action."""
    if run.tuning is not None:
        return recipe_of(run).hold
    return aided.hold_of(run.task) if run.recipe.startswith("aided") else 1


def default_steps(algorithm: str, recipe: str, task: Task) -> int:
    """Return the default length of a run without a `Tuning`, in actions. Weak motors get more."""
    growth = min((task.time_limit / 20) ** _GROWTH[recipe], _MOST_GROWTH)
    return 5000 * round(_STEPS[recipe][algorithm] * growth / 5000)
