from nnm_gym.training.runs import curve_of

__all__ = ["curve_of"]
