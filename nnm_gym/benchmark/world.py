"""The user's changes to the simulation: a pendulum that differs from the model, and wrappers."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from nnm_gym.agents import imported
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.envs.task import Env
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, brief, describe


class World(NamedTuple):
    """The user's changes to the scored env, which the controllers are not told about."""

    pendulum: Pendulum | None  # to simulate instead of the task's
    wrappers: Sequence[Callable[[Env], Env]]  # innermost first
    labels: tuple[tuple[str, str], ...]  # the name and the hash of each wrapper

    def applied_to(self, condition: Condition) -> Condition:
        actual = None if self.pendulum == condition.task.pendulum else self.pendulum
        return replace(condition, actual_pendulum=actual, env_wrappers=self.labels)

    def around(self, env: Env) -> Env:
        """Wrap the env, and check that the wrappers keep its interface."""
        spaces, inner = (env.observation_space.shape, env.action_space), env.unwrapped
        for wrap, (name, _) in zip(self.wrappers, self.labels, strict=True):
            who = f"the env wrapper {name}"
            try:
                env = wrap(env)
            except Exception as error:  # a user's wrapper can raise anything
                raise InputError(f"{who} failed: {describe(error)}") from error
            if not isinstance(env, gym.Env) or env.unwrapped is not inner:
                raise InputError(f"{who} must wrap its env, got {brief(env)}")
            remedy = "give it to one agent, with benchmark.Wrapped or --wrapper"
            if is_estimated(env):
                raise InputError(f"{who} would know the true pendulum; {remedy}")
            if (env.observation_space.shape, env.action_space) != spaces:
                raise InputError(f"{who} changes the spaces, which all rows share; {remedy}")
        return _OneStepPerAction(env) if self.wrappers else env


class _OneStepPerAction(gym.Wrapper[Any, Any, Any, Any]):
    """Checks that each action lasts exactly one control step, as the metrics assume."""

    def step(self, action: Any) -> Any:
        inner: Any = self.unwrapped
        began, result = inner.elapsed_steps, self.env.step(action)
        if inner.elapsed_steps != began + 1:
            raise InputError("an env wrapper must step once for each action; set frame_skip")
        return result


def make_world(true_pendulum: PendulumLike, wrappers: Sequence[Any]) -> World:
    given = wrappers if isinstance(wrappers, list | tuple) else [wrappers]
    found: list[Any] = [imported(each) if isinstance(each, str) else each for each in given]
    pendulum = None if true_pendulum is None else as_pendulum(true_pendulum)
    return World(pendulum, found, tuple(map(_label, found)))


def _label(wrap: Any) -> tuple[str, str]:
    """A wrapper's name, and a hash of its arguments and of its module's file."""
    core = getattr(wrap, "func", wrap)
    try:
        data = cloudpickle.dumps(wrap)
    except Exception as error:  # a user's object can raise anything
        raise InputError(f"the env wrapper {brief(wrap)} cannot be pickled: {error}") from None
    module = inspect.getmodule(core)
    if (file := getattr(module, "__file__", None)) and core.__module__ != "__main__":
        data += Path(file).read_bytes()  # the pickle holds the code only of `__main__`
    return getattr(core, "__name__", type(core).__name__), hashlib.sha256(data).hexdigest()[:16]
