"""The settings that may change while an env runs, for one env and for each of many sub-envs."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec

from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, numbers

CHANGEABLE = ("torque_limit", "pendulum", "time_limit", "start", "reset_noise_scale", "reward")
_FIXED = ("frame_skip", "rig", "backend", "width", "height", "overlay", "stagger")


def require_changeable(name: str) -> None:
    """Raise for a name that looks like a setting, but which a running env would ignore."""
    if name in _FIXED:
        raise InputError(f"{name} cannot be set on a running env; pass it to gym.make")
    if name == "max_episode_steps":
        raise InputError(f"{name} cannot be set on a running env; set time_limit, in seconds")
    if name in (field.name for field in fields(Pendulum)):
        raise InputError(f"{name} cannot be set alone; set pendulum to a Pendulum with that {name}")


class Settings(NamedTuple):
    """A task, and whether it has the default time limit, which follows the other settings."""

    task: Task
    has_default_time_limit: bool

    @classmethod
    def of(cls, **arguments: Any) -> "Settings":
        return cls(make_task(**arguments), arguments.get("time_limit") is None)

    def changed(self, **changes: Any) -> "Settings":
        time_limit = None if self.has_default_time_limit else self.task.time_limit
        return self.of(**vars(self.task) | {"time_limit": time_limit} | changes)


def _setting(name: str) -> Any:
    return property(lambda env: env._get(name), lambda env, value: env._set(name, value))


class Changeable:
    """A mixin that makes attributes of the settings, through the env's `_get` and `_set`."""

    torque_limit = _setting("torque_limit")
    pendulum = _setting("pendulum")
    time_limit = _setting("time_limit")
    start = _setting("start")
    reset_noise_scale = _setting("reset_noise_scale")
    reward = _setting("reward")
    frame_skip = _setting("frame_skip")
    rig = _setting("rig")

    _max_steps: int
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """The env as it was made, with its episode length then. Later changes are not in it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, max_episode_steps=self._max_steps)


class SubEnvs:
    """Each sub-env's settings, and the arrays of them that a step needs.

    Attributes:
        tasks: Each sub-env's task. A change replaces the tuple.
        limits: The torque limits (n, 2), in N·m.
        dense: Whether each sub-env has the dense reward.
        max_steps: Each sub-env's episode length.
        centres: The centres (n, 4) of the boxes that initial states are drawn from.
        widths: The half-widths (n, 4) of those boxes.
    """

    def __init__(self, n: int, arguments: dict[str, Any]) -> None:
        columns = {name: spread(name, x, n) for name, x in arguments.items() if name in CHANGEABLE}
        first = Settings.of(**arguments | {name: column[0] for name, column in columns.items()})
        self._settings, self.tasks = [first] * n, (first.task,) * n
        self.limits, self.dense = np.empty((n, 2)), np.empty(n, bool)
        self.centres, self.widths = np.empty((2, n, 4))
        self.max_steps = np.empty(n, np.int64)
        self._fill(slice(None), first.task)
        for name, column in columns.items():
            self.change(name, {i: each for i, each in enumerate(column) if each is not column[0]})

    def change(self, name: str, values: Mapping[int, Any]) -> None:
        """Change one setting of the sub-envs in `values`. An invalid value changes nothing."""
        groups = same_objects({i: (self._settings[i], value) for i, value in values.items()})
        checked = [self._settings[rows[0]].changed(**{name: values[rows[0]]}) for rows in groups]
        for rows, settings in zip(groups, checked, strict=True):
            self._fill(rows, settings.task)
            for i in rows:
                self._settings[i] = settings
        self.tasks = tuple(each.task for each in self._settings)

    def _fill(self, rows: Any, task: Task) -> None:
        self.limits[rows], self.dense[rows] = task.torque_limit, task.reward == "dense"
        self.centres[rows], self.widths[rows] = task.start_box
        self.max_steps[rows] = task.max_steps


def same_objects(values: Mapping[int, tuple[Any, ...]]) -> list[list[int]]:
    """Group the sub-envs that have the very same objects, so that each group is handled once."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for i, objects in values.items():
        groups.setdefault(tuple(map(id, objects)), []).append(i)
    return list(groups.values())


def spread(name: str, value: Any, n: int, *, pairs_first: bool = True) -> list[Any]:
    """Expand one value, or one value per sub-env, to a list of length `n`.

    With two sub-envs, a pair of torque limits is ambiguous. It means (shoulder, elbow) if
    `pairs_first`, and otherwise one limit per sub-env.
    """
    if isinstance(value, str) or not (isinstance(value, Sequence) or np.ndim(value)):
        return [value] * n
    may_be_pair = name == "torque_limit" and len(value) == 2 and (pairs_first or n != 2)
    if (may_be_pair or name == "state") and not any(map(np.ndim, value)):
        return [value] * n
    if len(value) != n:
        raise InputError(f"{name} must be one value, or {n}, one per sub-env; got {len(value)}")
    return [numbers(name, x).squeeze() for x in value] if name == "torque_limit" else list(value)
