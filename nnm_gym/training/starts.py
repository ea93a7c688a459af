from nnm_gym.training.aids import Starts

__all__ = ["Starts"]
