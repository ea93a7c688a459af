"""The settings of a vector env's sub-envs, each of which may have its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnm_gym.envs.settings import CHANGEABLE, Settings
from nnm_gym.envs.task import Task
from nnm_gym.physics.rig import as_rig
from nnm_gym.support.checks import InputError, numbers


class SubEnvs:
    """Each sub-env's settings, and the arrays of them that a step needs.

    Sub-envs with the same arguments share one `Settings`, so that it is checked only once.

    Attributes:
        limits: The torque limits (n, 2), in N·m.
        dense: Whether each sub-env has the dense reward.
        max_steps: Each sub-env's episode length, which is at most `max_episode_steps`.
        centres: The centres (n, 4) of the boxes that initial states are drawn from.
        widths: The half-widths (n, 4) of those boxes.
    """

    def __init__(self, n: int, arguments: Mapping[str, Any], max_episode_steps: int) -> None:
        arguments = {**arguments, "rig": as_rig(arguments.get("rig"))}  # a file is read once
        columns = {
            name: spread(name, value, n) if name in CHANGEABLE else [value] * n
            for name, value in arguments.items()
        }
        made: dict[tuple[int, ...], Settings] = {}
        self._settings: list[Settings] = []
        for values in zip(*columns.values(), strict=True):
            if (key := tuple(map(id, values))) not in made:
                made[key] = Settings.of(**dict(zip(columns, values, strict=True)))
            self._settings.append(made[key])
        self._max_episode_steps = max_episode_steps
        self.limits, self.dense = np.empty((n, 2)), np.empty(n, bool)
        self.centres, self.widths = np.empty((2, n, 4))
        self.max_steps = np.empty(n, np.int64)
        self._adopt(dict(enumerate(self._settings)))

    def change(self, name: str, values: Mapping[int, Any]) -> list[int]:
        """Change one setting, and return the changed indices. An invalid value changes nothing."""
        made: dict[tuple[int, int], Settings] = {}
        changed = {}
        for i, value in values.items():
            old = self._settings[i]
            if value is not getattr(old.task, name) or name == "time_limit":
                if (key := (id(old), id(value))) not in made:
                    made[key] = old.changed(**{name: value})
                changed[i] = made[key]
        self._adopt(changed)
        return list(changed)

    def argument(self, name: str) -> list[Any]:
        """Return, for each sub-env, the value of the argument `name` that would recreate it."""
        return [
            None
            if name == "time_limit" and each.has_default_time_limit
            else getattr(each.task, name)
            for each in self._settings
        ]

    def _adopt(self, settings: Mapping[int, Settings]) -> None:
        for i, each in settings.items():
            self._settings[i] = each
        for rows in group_by_identity(settings):
            new = self._settings[rows[0]].task
            self.limits[rows], self.dense[rows] = new.torque_limit, new.reward == "dense"
            self.max_steps[rows] = min(new.max_steps, self._max_episode_steps)
            self.centres[rows], self.widths[rows] = new.start_box
        self.tasks: tuple[Task, ...] = tuple(each.task for each in self._settings)


def group_by_identity(values: Mapping[int, Any]) -> list[list[int]]:
    """Group the indices of the sub-envs whose values are the very same object."""
    groups: dict[int, list[int]] = {}
    for i, value in values.items():
        groups.setdefault(id(value), []).append(i)
    return list(groups.values())


def spread(name: str, value: Any, n: int, *, pairs_first: bool = True) -> list[Any]:
    """Expand one value, or one value per sub-env, to a list of length `n`.

    With two sub-envs, a pair of torque limits is ambiguous. It means (shoulder, elbow) if
    `pairs_first`, and otherwise one limit per sub-env.
    """
    if name == "state":
        return list(value) if np.ndim(value) == 2 and len(value) == n else [value] * n
    if name == "torque_limit":
        return _limits(value, n, pairs_first)
    many = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim)
    if isinstance(value, str) or not many:
        return [value] * n
    if len(value) != n:
        raise InputError(
            f"{name} must be one value, or {n}, one for each sub-env; got {len(value)}"
        )
    return list(value)


def _limits(value: Any, n: int, pairs_first: bool) -> list[tuple[float, float]]:
    if isinstance(value, list | tuple) and len(value) == n and any(map(np.ndim, value)):
        value = [each if np.size(each) != 1 else [np.ravel(each)[0]] * 2 for each in value]
    limits = numbers("torque_limit", value)
    if limits.shape == () or (limits.shape == (2,) and (pairs_first or n != 2)):
        return [tuple(np.full(2, limits).tolist())] * n
    if limits.shape not in ((n,), (n, 1), (n, 2)):
        raise InputError(
            f"torque_limit must be a number, a pair, or of shape ({n}, 2), ({n}, 1) or ({n},), "
            f"got shape {limits.shape}"
        )
    pairs: dict[Any, Any] = {}  # equal pairs share one object, so each is checked only once
    rows = map(tuple, np.broadcast_to(limits.reshape(n, -1), (n, 2)).tolist())
    return [pairs.setdefault(row, row) for row in rows]
