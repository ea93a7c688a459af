"""Validate the agents of `nnm-gym train`."""

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.controllers import Agent, AgentController, FVIController
from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.curves.validation import EPISODES, score
from nnm_gym.envs.task import STAY, Task
from nnm_gym.training.runs import Evaluation

_VALUE_EPISODES = 20  # fewer, since a value network costs ten times as much per action
# A value network has failed if it needs this many discount horizons more than the least time in
# which the motors can supply the energy.
_TIMEOUT_HORIZONS = 4.0


def evaluate(agent: Agent, task: Task) -> Evaluation:
    env = gym.make_vec(ENV_ID, backend="numba", **vars(task))
    if not agent.is_value:
        return score(AgentController(env, agent), task, EPISODES)
    features = MomentumFeatures(task.pendulum, task.torque_limit)
    timeout = features.climb + _TIMEOUT_HORIZONS * features.horizon + STAY
    steps = round(timeout / min(np.count_nonzero(task.torque_limit) / 2, 1) / task.dt)
    return score(FVIController(env, agent), task, _VALUE_EPISODES, min(task.max_steps, steps))
