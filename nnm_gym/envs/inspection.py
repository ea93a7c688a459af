"""Find the task inside any env: single or vector, Gymnasium's or Stable-Baselines3's, wrapped."""

from collections.abc import Sequence
from typing import Any

from nnm_gym.checks import InputError
from nnm_gym.envs.task import Task, action_space, observation_space


def tasks_of(env: Any) -> Sequence[Task]:
    """The settings of each sub-env. They may differ in their limits, but not in their physics."""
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
    if len({(task.pendulum, task.frame_skip) for task in tasks}) > 1:
        raise InputError("the sub-envs must share one pendulum and one frame_skip")
    _require_plain_interface(env)
    return tasks


def _require_plain_interface(env: Any) -> None:
    for name, plain in (("observation", observation_space()), ("action", action_space())):
        space = getattr(env, f"single_{name}_space", None) or getattr(env, f"{name}_space")
        if space != plain:
            raise InputError(
                f"a wrapper changed the {name} space to {space}; the controllers need the env's "
                f"own {name}s"
            )
