"""Make the single env of a task."""

from typing import Any

import gymnasium as gym

from nnm_gym import ENV_ID
from nnm_gym.envs.task import Task

Env = gym.Env[Any, Any]


def make_env(task: Task, backend: str = "mujoco", **more: Any) -> Env:
    return gym.make(ENV_ID, backend=backend, **vars(task), **more)
