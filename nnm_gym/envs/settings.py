"""The settings of an env that may change while it runs."""

from dataclasses import fields
from typing import Any, NamedTuple

from gymnasium.envs.registration import EnvSpec

from nnm_gym.envs.rendering import Renderer
from nnm_gym.envs.spec import Changes, LiveSpec
from nnm_gym.envs.task import Task, arguments_of, make_task, with_timestep
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import NAMED, Rig
from nnm_gym.support.checks import InputError

CHANGEABLE = ("torque_limit", "pendulum", "time_limit", "start", "reset_noise_scale", "reward")

# Attributes that cannot be set on a running env, each with the advice for its error message.
_NOT_SETTABLE = {
    **dict.fromkeys(("frame_skip", "dt"), "make a new env with that frame_skip"),
    "rig": "make a new env with that rig",
    **dict.fromkeys(
        ("width", "height", "overlay", "backend", "num_threads", "autoreset_mode", "stagger"),
        "pass it to gym.make",
    ),
    **dict.fromkeys(("max_episode_steps", "max_steps"), "set time_limit, in seconds"),
    **{
        field.name: f"set pendulum to dataclasses.replace(pendulum, {field.name}=…)"
        for field in fields(Pendulum)
    },
}


class Settings(NamedTuple):
    """A task, and whether it has the default time limit, which tracks the other settings."""

    task: Task
    has_default_time_limit: bool

    @classmethod
    def of(cls, **arguments: Any) -> "Settings":
        return cls(make_task(**arguments), arguments.get("time_limit") is None)

    def changed(self, **changes: Any) -> "Settings":
        arguments = arguments_of(self.task) | (
            {"time_limit": None} if self.has_default_time_limit else {}
        )
        new = self.of(**arguments | changes | {"frame_skip": self.task.frame_skip})
        return new._replace(task=with_timestep(new.task, self.task.timestep))


def note_changes(changes: Changes, old: Settings, new: Settings) -> None:
    """Tell a single env's specs which arguments would now make a new env like it."""
    changes.steps = new.task.max_steps
    before, after = _spec_arguments(old), _spec_arguments(new)
    for name, value in after.items():
        if value != before[name] or name in changes.arguments:
            changes.arguments[name] = value


def _spec_arguments(settings: Settings) -> dict[str, Any]:
    arguments = arguments_of(settings.task)
    # A new env has physics steps of 1 ms, and should act as often as this one.
    arguments["frame_skip"] = settings.task.milliseconds
    if settings.has_default_time_limit:
        arguments["time_limit"] = None
    return arguments


def require_changeable(name: str) -> None:
    if name in _NOT_SETTABLE:
        raise InputError(f"{name} cannot be set on a running env; {_NOT_SETTABLE[name]}")


class Setting:
    """A descriptor that reads through the env's `_get_setting` and writes by `_set_setting`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is None or self._name in vars(env):
            return self if env is None else vars(env)[self._name]
        return env._get_setting(self._name)

    def __set__(self, env: Any, value: Any) -> None:
        is_ours = type(env).__module__.startswith("nnm_gym.")
        if self._name == "rig" and not (is_ours or isinstance(value, Rig) or str(value) in NAMED):
            vars(env)["rig"] = value  # a user's subclass may use this name for something else
            return
        require_changeable(self._name)
        env._set_setting(self._name, value)


class _NotSettable:
    """A descriptor that rejects an assignment that would have no effect.

    A user's subclass may still use the name for an attribute of its own.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is not None and self._name not in vars(env):
            raise AttributeError(self._name)
        return self if env is None else vars(env)[self._name]

    def __set__(self, env: Any, value: Any) -> None:
        if type(env).__module__.startswith("nnm_gym."):
            require_changeable(self._name)
        vars(env)[self._name] = value


class Changeable:
    """A mixin for the single and vector envs: settings as attributes, and an up-to-date spec."""

    torque_limit = Setting()
    pendulum = Setting()
    time_limit = Setting()
    start = Setting()
    reset_noise_scale = Setting()
    reward = Setting()
    frame_skip = Setting()
    rig = Setting()

    _changes: Changes
    _renderer: Renderer
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and LiveSpec.following(spec, self._changes)

    @property
    def render_mode(self) -> str | None:
        return self._renderer.mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._renderer = self._renderer.in_mode(mode)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._changes.watch(self)


for _name in _NOT_SETTABLE.keys() - {"frame_skip", "dt", "rig", "autoreset_mode"}:
    setattr(Changeable, _name, _NotSettable(_name))
