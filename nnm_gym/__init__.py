"""Swing-up of a weakly actuated double pendulum. Importing this package registers the env."""

import importlib.util
from functools import partial
from pathlib import Path
from types import ModuleType

import gymnasium

from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import Rig

__all__ = ["CHAIN_ID", "ENV_ID", "Pendulum", "Rig"]
__version__ = "0.6.0"

ENV_ID = "WeakDoublePendulum-v0"
"""The environment's ID, for `gymnasium.make` and `gymnasium.make_vec`."""
CHAIN_ID = "WeakPendulumChain-v0"
"""The ID of the same task on a chain of any number of links."""

RUNGS = (4, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02)  # N·m, the torque limits of the ladder
RUNG_ID = "WeakDoublePendulum-{}Nm-v0"  # for scripts that take only an ID

# In the source tree, `controllers` and `assets` are symlinks to folders beside this one. In a
# downloaded zip or a clone on Windows the symlinks are text files, so search the parent folder too.
if not Path(__path__[0], "controllers").is_dir():
    __path__.append(str(Path(__path__[0]).parent))

_register = partial(
    gymnasium.register,
    entry_point="nnm_gym.envs.single:WeakDoublePendulumEnv",
    vector_entry_point="nnm_gym.envs.vector:WeakDoublePendulumVectorEnv",
)
_register(ENV_ID)
for _rung in RUNGS:
    _register(RUNG_ID.format(_rung), kwargs={"torque_limit": _rung})
gymnasium.register(CHAIN_ID, entry_point="nnm_gym.envs.chain:WeakPendulumChainEnv")


def __getattr__(name: str) -> ModuleType:
    """Import a subpackage on first use, because most of them import Numba, PyTorch or JAX."""
    if name.isalpha() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
