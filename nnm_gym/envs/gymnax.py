"""The functional env with gymnax's interface. It works without gymnax installed."""

import importlib.util
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from gymnasium import spaces
from jax import Array
from jax.typing import ArrayLike

from nnm_gym import ENV_ID
from nnm_gym.envs import functional
from nnm_gym.envs.functional import FunctionalEnv, Params, State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GymnaxParams(Params):
    """`Params` plus the episode length, which as in gymnax is independent of the other fields."""

    max_steps_in_episode: int

    def replace(self, **changes: Any) -> "GymnaxParams":
        """Return a copy with some fields replaced."""
        steps = changes.pop("max_steps_in_episode", self.max_steps_in_episode)
        return replace(super().replace(**changes), max_steps_in_episode=steps)


class _StatedLength(FunctionalEnv):
    def max_steps(self, params: Any) -> Array:
        return params.max_steps_in_episode


@dataclass(frozen=True)
class _Box:
    """A substitute for gymnax's `Box`, used when gymnax is not installed."""

    low: Array
    high: Array
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Array) -> Array:
        return jnp.all((self.low <= x) & (x <= self.high))


class GymnaxEnv:
    """A gymnax environment, from `make_gymnax`. `params` may be left out of every call."""

    name = ENV_ID
    num_actions = 2

    def __init__(self, env: FunctionalEnv, params: GymnaxParams, legacy_step: bool) -> None:
        self._env, self.default_params, self._legacy_step = env, params, legacy_step

    def reset(self, key: Array, params: GymnaxParams | None = None) -> tuple[Array, State]:
        """Start an episode, and return the first observation and the state."""
        return self._env.reset(key, params or self.default_params)

    def step(
        self, key: Array, state: State, action: ArrayLike, params: GymnaxParams | None = None
    ) -> tuple[Any, ...]:
        """Like `FunctionalEnv.step`. With `legacy_step`, one `done` flag replaces its two flags."""
        params = params or self.default_params
        *moved, terminated, truncated, info = self._env.step(key, state, action, params)
        info |= {"terminated": terminated, "truncated": truncated, "discount": 1.0 - terminated}
        flags = (truncated,) if self._legacy_step else (terminated, truncated)
        return *moved, *flags, info

    def get_obs(self, state: State, params: GymnaxParams | None = None, key: Any = None) -> Array:
        """Return the observation of `state`."""
        return functional.observe(state)

    def observation_space(self, params: GymnaxParams | None = None) -> Any:
        """Return the observation space, as a gymnax `Box`."""
        return _box(self._env.observation_space)

    def action_space(self, params: GymnaxParams | None = None) -> Any:
        """Return the action space, as a gymnax `Box`."""
        return _box(self._env.action_space)


def make_gymnax(*, legacy_step: bool = False, **settings: Any) -> tuple[GymnaxEnv, GymnaxParams]:
    """Create an env with gymnax's interface, as `gymnax.make` does.

    Args:
        legacy_step: Whether `step` returns the five values of gymnax 0.x, which rejax 0.1 and
            PureJaxRL expect, instead of the six of gymnax 1.x.
        **settings: The arguments of `functional.make`.

    Returns:
        The env and its default parameters. These are `Params` with one more field,
            `max_steps_in_episode`, which does not change with the other fields.
    """
    env, params = functional.make(**settings)
    defaults = GymnaxParams(params.torque_limit, params.pendulum, int(env.max_steps(params)))
    return GymnaxEnv(_StatedLength(**vars(env)), defaults, legacy_step), defaults


def _box(space: "spaces.Box[Any]") -> Any:
    """Convert a space, to gymnax's own `Box` if installed, since its wrappers check the type."""
    kind = _Box
    if importlib.util.find_spec("gymnax") is not None:
        kind = importlib.import_module("gymnax.environments.spaces").Box
    with jax.ensure_compile_time_eval():
        low, high = jnp.asarray(space.low, float), jnp.asarray(space.high, float)
    return kind(low, high, space.shape, low.dtype)
