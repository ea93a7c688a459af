"""The functional env under gymnax's protocol. It does not need gymnax."""

import importlib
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

_NEVER = 2**31 - 1  # steps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GymnaxParams(Params):
    """`Params` and the episode's length. As in gymnax, that follows none of the other fields."""

    max_steps_in_episode: int

    def replace(self, **changes: Any) -> "GymnaxParams":
        steps = changes.pop("max_steps_in_episode", self.max_steps_in_episode)
        return replace(super().replace(**changes), max_steps_in_episode=steps)


@dataclass(frozen=True)
class _Box:
    """Stands in for gymnax's `Box` where that is not installed."""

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
        return self._env.reset(key, params or self.default_params)

    def step(
        self, key: Array, state: State, action: ArrayLike, params: GymnaxParams | None = None
    ) -> tuple[Any, ...]:
        """As `FunctionalEnv.step`, or with `legacy_step`, with one flag `done` for its two."""
        params = params or self.default_params
        *moved, terminated, _, info = self._env.step(key, state, action, params)
        observation, state, reward = moved
        truncated = state.time >= params.max_steps_in_episode
        observation, state = jax.tree.map(
            lambda fresh, old: jnp.where(truncated, fresh, old),
            self.reset(key, params),
            (observation, state),
        )
        info |= {"terminated": terminated, "truncated": truncated, "discount": 1.0 - terminated}
        flags = (truncated,) if self._legacy_step else (terminated, truncated)
        return observation, state, reward, *flags, info

    def get_obs(self, state: State, params: GymnaxParams | None = None, key: Any = None) -> Array:
        return functional.observe(state)

    def observation_space(self, params: GymnaxParams | None = None) -> Any:
        return _box(self._env.observation_space)

    def action_space(self, params: GymnaxParams | None = None) -> Any:
        return _box(self._env.action_space)


def make_gymnax(*, legacy_step: bool = False, **settings: Any) -> tuple[GymnaxEnv, GymnaxParams]:
    """The env and its default parameters, as `gymnax.make` gives them.

    Args:
        legacy_step: whether `step` gives the five values of gymnax 0.x, which rejax 0.1 and
            PureJaxRL expect, in place of the six of gymnax 1.x.
        **settings: those of `functional.make`.
    """
    env, params = functional.make(**settings)
    defaults = GymnaxParams(params.torque_limit, params.pendulum, int(env.max_steps(params)))
    endless: Any = settings | {"time_limit": _NEVER * env.dt, "max_episode_steps": None}
    return GymnaxEnv(functional.make(**endless)[0], defaults, legacy_step), defaults


def _box(space: "spaces.Box[Any]") -> Any:
    """Gymnax's own class if it is there, since its wrappers check for that."""
    kind = _Box
    if importlib.util.find_spec("gymnax") is not None:
        kind = importlib.import_module("gymnax.environments.spaces").Box
    with jax.ensure_compile_time_eval():
        low, high = jnp.asarray(space.low, float), jnp.asarray(space.high, float)
    return kind(low, high, space.shape, low.dtype)
