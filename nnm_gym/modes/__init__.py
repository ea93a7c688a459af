"""The nonlinear normal modes of the pendulum."""

from nnm_gym.modes.continuation import UnusableMode, survey
from nnm_gym.modes.eigenmanifold import Eigenmanifold
from nnm_gym.modes.store import load
from nnm_gym.physics.linear import linear_modes

__all__ = ["Eigenmanifold", "UnusableMode", "linear_modes", "load", "survey"]
