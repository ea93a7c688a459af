"""A spec that stays true while its env changes.

Gymnasium takes a spec to be constant: each wrapper makes a deep copy of it, enters itself there,
and keeps that for good. So a deep copy is a snapshot, and follows the env again once a wrapper's
field is set.
"""

import copy
import sys
import weakref
from contextlib import suppress
from dataclasses import fields
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from nnm_gym.support.checks import InputError

_OF_WRAPPERS = ("additional_wrappers", "max_episode_steps", "order_enforce", "disable_env_checker")


class Changes:
    """What the specs of an env know of it: its episodes' length, and the arguments that changed."""

    _env: Any = None

    def __init__(self, steps: int) -> None:
        self.steps, self.arguments = steps, dict[str, Any]()

    def watch(self, env: Any) -> None:
        self._env = weakref.ref(env)

    def now(self) -> "Changes":
        """After the env has taken up any edit of its model."""
        with suppress(InputError):  # its next step will refuse that
            getattr(self._env and self._env(), "task", None)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": self.steps, "arguments": self.arguments}

    def snapshot(self) -> "Changes":
        twin = Changes(self.now().steps)
        twin.arguments = dict(self.arguments)
        return twin


class LiveSpec(EnvSpec):
    """A spec whose `max_episode_steps` and `kwargs` are those of its env, as it is now."""

    _changes: Changes | None = None
    _cap: int | None = None  # of a `TimeLimit` around the env
    _original: Changes | None = None  # in a snapshot, those of the env that it was taken of

    @classmethod
    def following(cls, spec: EnvSpec, changes: Changes) -> "LiveSpec":
        live = cls(**{each.name: getattr(spec, each.name) for each in fields(spec) if each.init})
        live._changes = changes
        return live

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveSpec":
        twin = memo[id(self)] = copy.copy(self)
        rest = {k: v for k, v in vars(self).items() if k not in ("_changes", "_original")}
        vars(twin).update(copy.deepcopy(rest, memo))
        if self._changes is None or id(self._changes) in memo:  # then its env is being copied too
            twin._changes = memo.get(id(self._changes))
        else:
            twin._changes, twin._original = (
                self._changes.snapshot(),
                self._original or self._changes,
            )
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OF_WRAPPERS and self._original is not None:
            self._changes, self._original = self._original, None
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        names = [each.name for each in fields(self)]
        return isinstance(other, EnvSpec) and all(
            getattr(self, x) == getattr(other, x) for x in names
        )

    @property
    def max_episode_steps(self) -> int | None:
        if self._changes is None:
            return self._cap
        return min(self._changes.now().steps, self._cap or sys.maxsize)

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        if self._changes and steps and steps > self._changes.steps:
            gym.logger.warn(
                f"max_episode_steps={steps} cannot lengthen an episode, which ends after "
                f"{self._changes.steps} steps: give gym.make a time_limit, in seconds"
            )
        self._cap = steps

    @property
    def kwargs(self) -> dict[str, Any]:
        for name, value in self._changes.now().arguments.items() if self._changes else ():
            if name not in self._taken or self._taken[name] != value:  # once, so that edits stay
                self._kwargs[name] = self._taken[name] = value
        return self._kwargs

    @kwargs.setter
    def kwargs(self, kwargs: dict[str, Any]) -> None:
        """Whoever replaces them is describing another env."""
        self._kwargs, self._taken = kwargs, dict[str, Any]()
        self._changes = self._original = None
