"""Adapt the time limit to a pendulum, and check that the control rate is fast enough for it."""

import math
from dataclasses import replace
from typing import Any

from nnm_gym.envs.task import Task, default_time_limit, make_task
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.pendulum import TIMESTEP, top_speed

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
    speed = top_speed(task.pendulum.coefficients)
    enough = max(math.floor(_MAX_TURN / speed / TIMESTEP), 1)
    if task.frame_skip <= enough:
        return None
    return (
        f"{1 / task.dt:.4g} Hz is slow for this pendulum, whose elbow can reach {speed:.0f} rad/s "
        f"and turn {speed * task.dt:.1f} rad between two actions; try --frame-skip {enough}"
    )
