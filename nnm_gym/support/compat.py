"""Workarounds for older releases of Gymnasium, MuJoCo, JAX and Typer."""

import enum
import importlib
from collections.abc import Sequence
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
    if not _HAS_AUTORESET_MODES and not hasattr(env.unwrapped, "tasks"):
        kind = type(env.unwrapped).__name__
        raise InputError(f"{who} needs Gymnasium 1.1 for a {kind}; the native vector env works")


def usage_error() -> Any:
    """Return the exception class for a bad command line. Older Typer releases use Click's."""
    import typer

    return getattr(typer, "TyperException", typer.BadParameter.__base__)


def jax_in_float64() -> Any:
    """A context in which JAX computes in double precision."""
    jax = importlib.import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64()


def unknown_mujoco_flags() -> list[str]:
    """Return the flags in our MJCF that the installed MuJoCo rejects. They only affect speed."""
    import mujoco

    return [
        x for x in ("spring", "island") if not hasattr(mujoco.mjtDisableBit, f"mjDSBL_{x.upper()}")
    ]


def mujoco_damping_flag() -> Any:
    """Return the flag that disables damping. Older MuJoCo has one flag for all passive forces."""
    import mujoco

    bits = mujoco.mjtDisableBit
    return bits.mjDSBL_DAMPER if hasattr(bits, "mjDSBL_DAMPER") else bits.mjDSBL_PASSIVE


def mujoco_batch(model: Any, size: int, warnings: int) -> Any:
    """Return a single-threaded batch of `size` simulations, with warning counts of `warnings`."""
    try:
        from mujoco.batch import Batch
    except ImportError:
        return _LoopedBatch(model, size, warnings)
    batch = Batch(model, size, 1)
    batch.warning[:] = warnings
    return batch


class _LoopedBatch:
    """A fallback for the parts of `mujoco.batch.Batch` that we use. It loops over one `MjData`."""

    def __init__(self, model: Any, size: int, warnings: int) -> None:
        import mujoco

        self._step, self._data, self._models = mujoco.mj_step, mujoco.MjData(model), [model] * size
        self._data.warning.number[:] = warnings
        self._fields = {name: np.zeros((size, 2)) for name in ("qpos", "qvel", "ctrl")}

    def bind(self, name: str) -> Any:
        return self._fields[name]

    def set_models(self, models: Sequence[Any]) -> None:
        self._models = list(models)

    def step(self, nstep: int) -> None:
        data, (qpos, qvel, ctrl) = self._data, self._fields.values()
        for i, model in enumerate(self._models):
            data.qpos, data.qvel, data.ctrl = qpos[i], qvel[i], ctrl[i]
            self._step(model, data, nstep)
            qpos[i], qvel[i] = data.qpos, data.qvel
