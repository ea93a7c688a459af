"""Validate and rank the agents of `nnm-gym train`."""

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.controllers import Agent, AgentController, FVIController
from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.curves.validation import EPISODES, score
from nnm_gym.envs.task import STAY, Task
from nnm_gym.training.runs import Evaluation

_VALUE_EPISODES = 20  # a value network costs ten times as much an action
_PATIENCE = 4.0  # horizons beyond the climb, after which a value network has failed


def evaluate(agent: Agent, task: Task) -> Evaluation:
    env = gym.make_vec(ENV_ID, backend="numba", **vars(task))
    if not agent.is_value:
        return score(AgentController(env, agent), task, EPISODES, task.max_steps)
    features = MomentumFeatures(task.pendulum, task.torque_limit)
    patience = features.climb + _PATIENCE * features.horizon + STAY
    steps = round(patience / min(np.count_nonzero(task.torque_limit) / 2, 1) / task.dt)
    return score(FVIController(env, agent), task, _VALUE_EPISODES, min(task.max_steps, steps))


def merit(evaluation: Evaluation) -> tuple[float, bool, float]:
    """What agents are ranked by."""
    return evaluation["success"], evaluation.get("settled", 0) > 0.5, evaluation["return"]
