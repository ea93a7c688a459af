"""Judge an agent in training: on the unchanged task from hanging, as the benchmark would."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.controllers import Agent, AgentController, FVIController
from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.envs.task import STAY, Task
from nnm_gym.training.runs import EVALUATION_SEED, Evaluation

_EPISODES, _VALUE_EPISODES = 50, 20  # a value network costs ten times as much an action
_PATIENCE = 4.0  # horizons beyond the climb, after which a value network has failed


def evaluate(agent: Agent, task: Task) -> Evaluation:
    """It ends once every episode is at rest upright, and counts the rest as more of the same."""
    n, steps = _EPISODES, task.max_steps
    if agent.is_value:
        features = MomentumFeatures(task.pendulum, task.torque_limit)
        n, patience = _VALUE_EPISODES, features.climb + _PATIENCE * features.horizon + STAY
        steps = min(
            steps, round(patience / min(np.count_nonzero(task.torque_limit) / 2, 1) / task.dt)
        )
    options: Any = {"backend": "numba", "num_threads": 1, **vars(task)}
    env = gym.make_vec(ENV_ID, n, **options)
    policy = (FVIController if agent.is_value else AgentController)(env, agent)
    (observations, info), state, total = env.reset(seed=EVALUATION_SEED), None, 0.0
    for step in range(1, steps + 1):
        actions, state = policy.predict(observations, state)
        observations, rewards, _, _, info = env.step(actions)
        total += rewards.mean()
        if step == steps or (info["is_success"].all() and info["settle_time"].max() < np.inf):
            total += (task.max_steps - step) * (rewards * info["is_success"]).mean()
            break
    median = float(np.median(info["swing_up_time"]))
    return {
        "success": float(info["is_success"].mean()),
        "settled": float(np.mean(info["is_success"] & (info["settle_time"] < np.inf))),
        "swing_up_time": median if math.isfinite(median) else None,
        "return": float(total),
    }


def merit(evaluation: Evaluation) -> tuple[float, bool, float]:
    """What agents are ranked by."""
    return evaluation["success"], evaluation.get("settled", 0) > 0.5, evaluation["return"]
