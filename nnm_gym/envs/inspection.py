"""Find the task inside any env: single or vector, Gymnasium's or Stable-Baselines3's, wrapped."""

from collections.abc import Sequence
from typing import Any

from gymnasium import wrappers

from nnm_gym.envs.task import Task, action_space, observation_space
from nnm_gym.support.checks import InputError

_TRANSFORMS = (
    wrappers.TransformAction,
    wrappers.TransformObservation,
    wrappers.vector.TransformAction,
    wrappers.vector.TransformObservation,
)


def tasks_of(env: Any, *, same_pendulum: bool = True) -> Sequence[Task]:
    """Return the task of each sub-env.

    The sub-envs must share one control step and one rig and, if `same_pendulum`, one pendulum.
    """
    inner = getattr(env, "unwrapped", env)
    try:
        if hasattr(inner, "get_attr"):
            tasks = inner.get_attr("task")
        else:
            tasks = inner.tasks if hasattr(inner, "tasks") else [inner.task]
    except AttributeError:
        tasks = [None]
    if not isinstance(tasks[0], Task):
        raise InputError(f"env must be a WeakDoublePendulum env, got {env!r}")
    if len({(same_pendulum and x.pendulum, x.dt, x.rig) for x in tasks}) > 1:
        raise InputError("the sub-envs must share one pendulum, one frame_skip and one rig")
    require_plain(env)
    return tasks


def require_plain(env: Any) -> None:
    """Raise if `env` has a wrapper that is known to change observations or actions."""
    _require_plain_interface(env)
    _require_plain_wrappers(env)


def _require_plain_interface(env: Any) -> None:
    for name, plain in (("observation", observation_space()), ("action", action_space())):
        space = getattr(env, f"single_{name}_space", None) or getattr(env, f"{name}_space")
        if space != plain:
            raise InputError(
                f"a wrapper changed the {name} space to {space}; the controllers need the env's "
                f"own {name}s"
            )


def layers_of(env: Any) -> list[Any]:
    """Return `env` and the envs that it wraps, as far as they live in this process."""
    layers = [env]
    for layer in layers:
        inside = vars(layer)
        layers += [inside[key] for key in ("env", "venv") if key in inside]
        layers += inside.get("envs", [])[:1]
    return layers


def _require_plain_wrappers(env: Any) -> None:
    """Raise for wrappers that change observations or actions even if they keep the spaces."""
    for layer in layers_of(env):
        if isinstance(layer, _TRANSFORMS) or vars(layer).get("norm_obs"):
            raise InputError(
                f"{type(layer).__name__} changes the env's observations or actions, and the "
                "controllers need them unchanged"
            )
