"""The settings of a vector env's sub-envs, each of which may have its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnm_gym.envs.settings import CHANGEABLE, Settings
from nnm_gym.envs.task import Task
from nnm_gym.physics.rig import as_rig
from nnm_gym.support.checks import InputError, numbers


class SubEnvs:
    """The settings of each, and as arrays, what a step needs of them.

    Sub-envs with the same arguments share one object, so that it is checked only once.

    Attributes:
        limits: (n, 2), in N·m.
        dense: whether the reward is.
        max_steps: the length of an episode, which is at most `most_steps`.
        centres, widths: (n, 4) each, of the box that an episode starts in.
    """

    def __init__(self, n: int, arguments: Mapping[str, Any], most_steps: int) -> None:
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
        self._most_steps = most_steps
        self.limits, self.dense = np.empty((n, 2)), np.empty(n, bool)
        self.centres, self.widths = np.empty((2, n, 4))
        self.max_steps = np.empty(n, np.int64)
        self._adopt(dict(enumerate(self._settings)))

    def change(self, name: str, values: Mapping[int, Any]) -> list[int]:
        """Gives the sub-envs that have changed. A bad value changes none."""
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
        """What would make each of them anew."""
        return [
            None if name == "time_limit" and each.derived else getattr(each.task, name)
            for each in self._settings
        ]

    def _adopt(self, settings: Mapping[int, Settings]) -> None:
        for i, each in settings.items():
            self._settings[i] = each
        for rows in sharing(settings):
            new = self._settings[rows[0]].task
            self.limits[rows], self.dense[rows] = new.torque_limit, new.reward == "dense"
            self.max_steps[rows] = min(new.max_steps, self._most_steps)
            self.centres[rows], self.widths[rows] = new.start_box
        self.tasks: tuple[Task, ...] = tuple(each.task for each in self._settings)


def sharing(values: Mapping[int, Any]) -> list[list[int]]:
    """The sub-envs, in groups that have one and the same object."""
    groups: dict[int, list[int]] = {}
    for i, value in values.items():
        groups.setdefault(id(value), []).append(i)
    return list(groups.values())


def spread(name: str, value: Any, n: int, *, pairs_first: bool = True) -> list[Any]:
    """One value, or one for each of `n` sub-envs, as a list with one for each.

    With two sub-envs, two bare torque limits are (shoulder, elbow) only if `pairs_first`.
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
    pairs: dict[Any, Any] = {}  # equal ones become one object, and are then checked only once
    rows = map(tuple, np.broadcast_to(limits.reshape(n, -1), (n, 2)).tolist())
    return [pairs.setdefault(row, row) for row in rows]
