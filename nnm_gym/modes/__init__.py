"""The nonlinear normal modes of the pendulum, and of any MuJoCo model."""

from nnm_gym.modes.computing import compute, survey
from nnm_gym.modes.continuation import UnusableMode
from nnm_gym.modes.eigenmanifold import Eigenmanifold
from nnm_gym.modes.store import load
from nnm_gym.physics.linear import linear_modes

__all__ = ["Eigenmanifold", "UnusableMode", "compute", "linear_modes", "load", "survey"]
