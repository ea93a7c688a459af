"""The settings of an env that may change while it runs, and the spec that follows them."""

import copy
from dataclasses import fields
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from nnm_gym.checks import InputError
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.pendulum import Pendulum

CHANGEABLE = ("torque_limit", "pendulum", "time_limit", "start", "reset_noise_scale", "reward")

# What people try to set in vain, and the cure for each.
_FIXED = {
    **dict.fromkeys(("frame_skip", "dt"), "make a new env with that frame_skip"),
    **dict.fromkeys(("width", "height", "overlay", "backend"), "give it to gym.make"),
    **dict.fromkeys(("max_episode_steps", "max_steps"), "set time_limit, in seconds"),
    **{
        field.name: f"set pendulum to dataclasses.replace(pendulum, {field.name}=…)"
        for field in fields(Pendulum)
    },
}


class Settings(NamedTuple):
    """A task, and whether its time limit is the default, which then follows the rest."""

    task: Task
    derived: bool

    @classmethod
    def of(cls, **arguments: Any) -> "Settings":
        return cls(make_task(**arguments), arguments.get("time_limit") is None)

    def changed(self, **changes: Any) -> "Settings":
        arguments = vars(self.task) | ({"time_limit": None} if self.derived else {})
        return self.of(**arguments | changes)


def require_changeable(name: str) -> None:
    if name in _FIXED:
        raise InputError(f"{name} cannot be set on a running env; {_FIXED[name]}")


class Setting:
    """An attribute that its env reads by `_get_setting`, and writes by `_set_setting`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        return self if env is None else env._get_setting(self._name)

    def __set__(self, env: Any, value: Any) -> None:
        require_changeable(self._name)
        env._set_setting(self._name, value)


class Changes:
    """What an env's specs need to know of it: its episodes' length, and the arguments that changed.

    Each wrapper keeps a deep copy of the spec for good. Those copies share this object, and so stay
    true. A deep copy of the env gets one of its own, by `part_from`.
    """

    def __init__(self, steps: int) -> None:
        self.steps, self.arguments = steps, dict[str, Any]()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Changes":
        return self

    def part_from(self, env: Any, memo: dict[int, Any]) -> Any:
        """A deep copy of the `env` that this belongs to."""
        twin = memo[id(env)] = object.__new__(type(env))
        own = memo[id(self)] = Changes(self.steps)
        own.arguments.update(self.arguments)
        vars(twin).update(copy.deepcopy(vars(env), memo))
        return twin


class LiveSpec(EnvSpec):
    """A spec whose `max_episode_steps` and `kwargs` are those of its env, as it is now."""

    _changes: Changes | None = None
    _cap: int | None = None  # of a `TimeLimit` around the env

    @classmethod
    def following(cls, spec: EnvSpec, changes: Changes) -> "LiveSpec":
        live = cls(
            **{field.name: getattr(spec, field.name) for field in fields(spec) if field.init}
        )
        live._changes = changes
        return live

    @property
    def max_episode_steps(self) -> int | None:
        own = self._changes.steps if self._changes else None
        return min(filter(None, (own, self._cap)), default=None)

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
        self._kwargs.update(self._changes.arguments if self._changes else {})
        return self._kwargs

    @kwargs.setter
    def kwargs(self, kwargs: dict[str, Any]) -> None:
        """Whoever replaces them is describing another env."""
        self._kwargs, self._changes = kwargs, None


class Changeable:
    """What the single and the vector env share: settings as attributes, and a spec that is true."""

    torque_limit = Setting()
    pendulum = Setting()
    time_limit = Setting()
    start = Setting()
    reset_noise_scale = Setting()
    reward = Setting()
    frame_skip = Setting()

    _changes: Changes
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and LiveSpec.following(spec, self._changes)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self._changes.part_from(self, memo)
