"""What episodes are played in: a task that suits the pendulum, and the user's changes to it."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from nnm_gym.agents.entrant import digest
from nnm_gym.agents.kinds import imported
from nnm_gym.envs.task import Env, Task, default_time_limit, make_env, make_task
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, top_speed
from nnm_gym.support.checks import InputError, brief, describe

_ONE_MOTOR_FACTOR = 2.0  # one motor gets this multiple of the time limit for two
_MAX_MOTOR_RATIO = 25.0  # beyond this ratio of the two torque limits, no more time is added
_MAX_TURN = math.pi / 2  # rad between two actions; beyond it a held torque is often wrong


def task_with_default_time(torque_limit: Any, **settings: Any) -> Task:
    """Like `make_task`, but with a default time limit that suits the pendulum and its motors.

    The default is set by the weaker motor, and grows with the period of the slow mode. For the
    paper's pendulum with equal motors, it equals the env's default.
    """
    task = make_task(torque_limit, **settings)
    if settings.get("time_limit") is not None:
        return task
    motors = [limit for limit in task.torque_limit if limit > 0]
    weaker = max(min(motors), max(motors) / _MAX_MOTOR_RATIO)
    seconds = default_time_limit(task.pendulum.peak_gravity_torque / weaker, task.start)
    seconds *= max(slowness(task.pendulum), 1) * (_ONE_MOTOR_FACTOR if len(motors) == 1 else 1)
    return replace(task, time_limit=round(float(seconds), 9))


def has_default_time(task: Task) -> bool:
    return task == task_with_default_time(**vars(task) | {"time_limit": None})


def rate_advice(task: Task) -> str | None:
    """Return a line of advice if the control rate is too slow for the pendulum, or else None."""
    if task.links > 2:
        return None
    speed = top_speed(task.pendulum.coefficients)
    enough = max(math.floor(_MAX_TURN / speed / TIMESTEP), 1)
    if task.frame_skip <= enough:
        return None
    return (
        f"{1 / task.dt:.4g} Hz is slow for this pendulum, whose elbow can reach {speed:.0f} rad/s "
        f"and turn {speed * task.dt:.1f} rad between two actions; try --frame-skip {enough}"
    )


class World(NamedTuple):
    """The user's changes to the scored env, which the controllers are not told about."""

    pendulum: Pendulum | None  # to simulate instead of the task's
    wrappers: Sequence[Callable[[Env], Env]]  # innermost first
    labels: tuple[tuple[str, str], ...]  # the name and the hash of each wrapper

    def env(self, task: Task, **more: Any) -> Env:
        """The env that is judged, for controllers that are set up for `task`."""
        if self.pendulum and task.links > 2:
            raise InputError("a true pendulum works only with two links")
        return self.around(make_env(replace(task, pendulum=self.pendulum or task.pendulum), **more))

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
    return getattr(core, "__name__", type(core).__name__), digest(data)
