"""The task as pure JAX functions, for `jit`, `vmap`, `scan` and `grad`."""

from nnm_gym.support.checks import require_extra

require_extra("jax", "jax")

from nnm_gym.envs.functional import FunctionalEnv, Params, PendulumParams, State, make  # noqa: E402
from nnm_gym.envs.gymnax import make_gymnax  # noqa: E402

__all__ = ["FunctionalEnv", "Params", "PendulumParams", "State", "make", "make_gymnax"]
