"""What older releases of Gymnasium, MuJoCo, JAX and Typer lack."""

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
        """As Gymnasium has it from 1.1 on."""

        NEXT_STEP = "NextStep"
        SAME_STEP = "SameStep"
        DISABLED = "Disabled"


def autoreset_mode(env: gym.vector.VectorEnv[Any, Any, Any]) -> AutoresetMode:
    """Of any vector env. Those of Gymnasium 1.0 do not say, and reset on the next step."""
    return env.unwrapped.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)


def require_partial_resets(env: gym.vector.VectorEnv[Any, Any, Any], who: str) -> None:
    """Refuse a vector env of Gymnasium 1.0, which would ignore a `reset_mask`."""
    if not _HAS_AUTORESET_MODES and not hasattr(env.unwrapped, "tasks"):
        kind = type(env.unwrapped).__name__
        raise InputError(f"{who} needs Gymnasium 1.1 for a {kind}; the native vector env works")


def usage_error() -> Any:
    """The class that Typer raises for a bad command line. It was Click's in older releases."""
    import typer

    return getattr(typer, "TyperException", typer.BadParameter.__base__)


def jax_in_float64() -> Any:
    """A context in which JAX computes in double precision."""
    jax = importlib.import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64()


def unknown_mujoco_flags() -> list[str]:
    """Those in our MJCF that this MuJoCo would refuse. Both only save time."""
    import mujoco

    return [
        x for x in ("spring", "island") if not hasattr(mujoco.mjtDisableBit, f"mjDSBL_{x.upper()}")
    ]


def mujoco_damping_flag() -> Any:
    """The flag that turns damping off. It once stood for all passive forces."""
    import mujoco

    bits = mujoco.mjtDisableBit
    return bits.mjDSBL_DAMPER if hasattr(bits, "mjDSBL_DAMPER") else bits.mjDSBL_PASSIVE


def mujoco_batch(model: Any, size: int, warnings: int) -> Any:
    """`size` simulations on one thread, whose counts of warnings start at `warnings`."""
    try:
        from mujoco.batch import Batch
    except ImportError:
        return _LoopedBatch(model, size, warnings)
    batch = Batch(model, size, 1)
    batch.warning[:] = warnings
    return batch


class _LoopedBatch:
    """What we use of `mujoco.batch.Batch`, as a loop over one `MjData`."""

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
