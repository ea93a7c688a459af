"""Workarounds for older releases of Gymnasium, MuJoCo, JAX and Typer."""

import enum
import importlib.util
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from nnm_gym.support.checks import InputError

_HAS_AUTORESET_MODES = hasattr(gym.vector, "AutoresetMode")

if TYPE_CHECKING or _HAS_AUTORESET_MODES:
    from gymnasium.vector import AutoresetMode as AutoresetMode
else:

    class AutoresetMode(enum.Enum):
        """A copy of the enum that Gymnasium added in 1.1."""

        NEXT_STEP = "NextStep"
        SAME_STEP = "SameStep"
        DISABLED = "Disabled"


def autoreset_mode(env: gym.vector.VectorEnv[Any, Any, Any]) -> AutoresetMode:
    """Return a vector env's autoreset mode. Gymnasium 1.0 names none, and uses next-step resets."""
    return env.unwrapped.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)


def require_partial_resets(env: gym.vector.VectorEnv[Any, Any, Any], who: str) -> None:
    """Raise if `env` is one of Gymnasium 1.0's own vector envs, which ignore a `reset_mask`."""
    is_gymnasiums = isinstance(env.unwrapped, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
    if is_gymnasiums and not _HAS_AUTORESET_MODES:
        raise InputError(f"{who} needs Gymnasium 1.1 for this env; the native vector env works")


def usage_error() -> Any:
    """Return the exception class for a bad command line. Older Typer releases use Click's."""
    import typer

    return getattr(typer, "TyperException", typer.BadParameter.__base__)


def jax_in_float64() -> Any:
    """A context in which JAX computes in double precision."""
    jax = importlib.import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64()


def mujoco_batch(model: Any, size: int, warnings: int) -> Any:
    """Return a single-threaded batch of `size` simulations, with warning counts of `warnings`."""
    if importlib.util.find_spec("mujoco.batch") is None:
        return _LoopedBatch(model, size, warnings)
    batch = importlib.import_module("mujoco.batch").Batch(model, size, 1)
    batch.warning[:] = warnings
    return batch


class _LoopedBatch:
    """What we use of `mujoco.batch.Batch`, for MuJoCo before 3.17. It loops over one `MjData`."""

    def __init__(self, model: Any, size: int, warnings: int) -> None:
        import mujoco

        self._step, self._data, self._models = mujoco.mj_step, mujoco.MjData(model), [model] * size
        self._data.warning.number[:] = warnings
        self.qpos, self.qvel, self.ctrl = np.zeros((3, size, 2))

    def set_models(self, models: list[Any]) -> None:
        self._models = models

    def bind(self, name: str) -> Any:
        return getattr(self, name)

    def step(self, nstep: int) -> None:
        data = self._data
        for i, model in enumerate(self._models):
            data.qpos, data.qvel, data.ctrl = self.qpos[i], self.qvel[i], self.ctrl[i]
            self._step(model, data, nstep)
            self.qpos[i], self.qvel[i] = data.qpos, data.qvel
