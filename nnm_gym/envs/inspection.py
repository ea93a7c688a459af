"""Reach the sub-envs inside any env: single or vector, Gymnasium's or Stable-Baselines3's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import wrappers
from gymnasium.vector import VectorEnv, VectorWrapper

from nnm_gym.envs.task import Task, action_space, observation_space
from nnm_gym.support.checks import InputError
from nnm_gym.support.compat import autoreset_mode

_TRANSFORMS = (
    wrappers.TransformAction,
    wrappers.TransformObservation,
    wrappers.vector.TransformAction,
    wrappers.vector.TransformObservation,
)


def tasks_of(env: Any, *, same_pendulum: bool = True) -> Sequence[Task]:
    """Return the task of each sub-env. No wrapper may have changed observations or actions.

    The sub-envs must share one control step and one rig and, if `same_pendulum`, one pendulum.
    """
    inner = getattr(env, "unwrapped", env)
    try:
        tasks = inner.get_attr("task") if hasattr(inner, "get_attr") else [inner.task]
    except AttributeError:
        tasks = [None]
    if not isinstance(tasks[0], Task):
        raise InputError(f"env must be a WeakDoublePendulum or WeakPendulumChain env, got {env!r}")
    if len({(same_pendulum and x.pendulum, x.dt, x.rig) for x in tasks}) > 1:
        raise InputError("the sub-envs must share one pendulum, one frame_skip and one rig")
    need = "the controllers need the env's own"
    links = tasks[0].links
    for name, plain in (("observation", observation_space(links)), ("action", action_space(links))):
        space = getattr(env, f"single_{name}_space", None) or getattr(env, f"{name}_space")
        if space != plain:
            raise InputError(f"a wrapper changed the {name} space to {space}; {need} {name}s")
    for layer in layers_of(env):
        if isinstance(layer, _TRANSFORMS) or vars(layer).get("norm_obs"):
            raise InputError(f"{type(layer).__name__} changes observations or actions; {need}")
    return tasks


def layers_of(env: Any) -> list[Any]:
    """Return `env` and the envs that it wraps, as far as they live in this process."""
    layers = [env]
    for layer in layers:
        inside = vars(layer)
        layers += [inside[key] for key in ("env", "venv") if key in inside]
        layers += inside.get("envs", [])[:1]
    return layers


class SubEnvWrapper(VectorWrapper):
    """A vector wrapper that keeps something for each sub-env, and lets users still reach them."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"{type(self).__name__} wraps a vector env, and not a single env")
        super().__init__(env)
        inner: Any = env.unwrapped
        self.call, self.get_attr, self.set_attr = inner.call, inner.get_attr, inner.set_attr
        self._mode, self._ended = autoreset_mode(env), np.zeros(self.num_envs, bool)

    def _reset(self, seed: Any, options: Any) -> tuple[Any, Any, Any]:
        """Reset the env. Returns its results, and the mask of the sub-envs that were reset."""
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._ended &= ~mask
        return observations, info, mask
