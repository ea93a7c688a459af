"""A spec that stays true while its env changes.

Gymnasium takes a spec to be constant, in two places that an env has no say in. Each wrapper keeps a
deep copy of it for good, and `gym.make(spec)` cuts a new env at the old one's length, whatever its
arguments. So this module looks at who is asking, in those two places alone.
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

    def __deepcopy__(self, memo: dict[int, Any]) -> "Changes":
        """The copy in a wrapper's `spec` shares this object. Anyone else's is a snapshot."""
        frame: Any = sys._getframe(1)
        while frame.f_globals["__name__"] == "copy":
            frame = frame.f_back
        if frame.f_code.co_name == "spec":
            return self
        twin = Changes(self.now().steps)
        twin.arguments = copy.deepcopy(self.arguments, memo)
        return twin


class LiveSpec(EnvSpec):
    """A spec whose `max_episode_steps` and `kwargs` are those of its env, as it is now."""

    _changes: Changes | None = None
    _cap: int | None = None  # of a `TimeLimit` around the env

    @classmethod
    def following(cls, spec: EnvSpec, changes: Changes) -> "LiveSpec":
        live = cls(**{each.name: getattr(spec, each.name) for each in fields(spec) if each.init})
        live._changes = changes
        return live

    def __eq__(self, other: object) -> bool:
        names = [each.name for each in fields(self)]
        return isinstance(other, EnvSpec) and all(
            getattr(self, x) == getattr(other, x) for x in names
        )

    @property
    def max_episode_steps(self) -> int | None:
        if self._changes is None or sys._getframe(1).f_code is gym.make.__code__:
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
        self._kwargs, self._taken, self._changes = kwargs, dict[str, Any](), None
