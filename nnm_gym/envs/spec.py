"""An `EnvSpec` that stays up to date when its env's settings change.

Gymnasium assumes that a spec is constant: each wrapper makes a deep copy of it, records itself in
the copy, and caches the result. So here a deep copy starts as a frozen snapshot, and tracks the env
again as soon as one of the fields that wrappers write is set.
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

_WRAPPER_FIELDS = (
    "additional_wrappers",
    "max_episode_steps",
    "order_enforce",
    "disable_env_checker",
)


class Changes:
    """What an env shares with its specs: the episode length, and the arguments that changed."""

    _env: Any = None

    def __init__(self, steps: int) -> None:
        self.steps, self.arguments = steps, dict[str, Any]()

    def watch(self, env: Any) -> None:
        self._env = weakref.ref(env)

    def synced(self) -> "Changes":
        """Make the env adopt any edit of its MuJoCo model, and return `self`."""
        with suppress(InputError):  # the env's next step reports an unsupported edit
            getattr(self._env and self._env(), "task", None)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": self.steps, "arguments": self.arguments}

    def snapshot(self) -> "Changes":
        duplicate = Changes(self.synced().steps)
        duplicate.arguments = dict(self.arguments)
        return duplicate


class LiveSpec(EnvSpec):
    """A spec whose `max_episode_steps` and `kwargs` reflect its env's current settings."""

    _changes: Changes | None = None
    _cap: int | None = None  # the step limit of a `TimeLimit` wrapper around the env
    _original: Changes | None = None  # in a snapshot, the live `Changes` of the original env

    @classmethod
    def following(cls, spec: EnvSpec, changes: Changes) -> "LiveSpec":
        live = cls(**{each.name: getattr(spec, each.name) for each in fields(spec) if each.init})
        live._changes = changes
        return live

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveSpec":
        duplicate = memo[id(self)] = copy.copy(self)
        rest = {k: v for k, v in vars(self).items() if k not in ("_changes", "_original")}
        vars(duplicate).update(copy.deepcopy(rest, memo))
        if self._changes is None or id(self._changes) in memo:  # then its env is being copied too
            duplicate._changes = memo.get(id(self._changes))
        else:
            duplicate._changes, duplicate._original = (
                self._changes.snapshot(),
                self._original or self._changes,
            )
        return duplicate

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _WRAPPER_FIELDS and self._original is not None:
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
        return min(self._changes.synced().steps, self._cap or sys.maxsize)

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        if self._changes and steps and steps > self._changes.steps:
            gym.logger.warn(
                f"max_episode_steps={steps} cannot lengthen an episode, which ends after "
                f"{self._changes.steps} steps: pass time_limit, in seconds, to gym.make"
            )
        self._cap = steps

    @property
    def kwargs(self) -> dict[str, Any]:
        for name, value in self._changes.synced().arguments.items() if self._changes else ():
            # Copy each change only once, so that a user's later edit of `kwargs` is kept.
            if name not in self._copied or self._copied[name] != value:
                self._kwargs[name] = self._copied[name] = value
        return self._kwargs

    @kwargs.setter
    def kwargs(self, kwargs: dict[str, Any]) -> None:
        """New `kwargs` describe a different env, so the spec stops tracking this one."""
        self._kwargs, self._copied = kwargs, dict[str, Any]()
        self._changes = self._original = None
