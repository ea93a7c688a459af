"""Moved to `nnm_gym.envs.task`."""

from nnm_gym.envs.task import Env, make_env

__all__ = ["Env", "make_env"]
