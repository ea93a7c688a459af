from nnm_gym.envs.task import BACKENDS

__all__ = ["BACKENDS"]
