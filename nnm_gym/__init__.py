"""Swing-up of a weakly actuated double pendulum. Importing this package registers the env."""

import importlib
from types import ModuleType

import gymnasium

from nnm_gym.physics.pendulum import Pendulum

__all__ = ["ENV_ID", "Pendulum"]
__version__ = "0.3.0"

ENV_ID = "WeakDoublePendulum-v0"
_SUBPACKAGES = (
    "benchmark",
    "controllers",
    "functional",
    "modes",
    "planning",
    "training",
    "wrappers",
)

gymnasium.register(
    ENV_ID,
    entry_point="nnm_gym.envs.single:WeakDoublePendulumEnv",
    vector_entry_point="nnm_gym.envs.vector:WeakDoublePendulumVectorEnv",
)


def __getattr__(name: str) -> ModuleType:
    """Load a subpackage on first use: most of them bring in Numba, PyTorch or JAX."""
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
