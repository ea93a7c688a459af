"""What the commands fit to a pendulum: the time limit, and a word on the control rate."""

import math
from dataclasses import replace
from typing import Any

from nnm_gym.envs.task import Task, default_time_limit, make_task
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.pendulum import TIMESTEP, top_speed

_ONE_MOTOR = 2.0  # times the time that two of its strength get
_MOST_UNEQUAL = 25.0  # a motor that is weaker still beside the other adds no more time
_MOST_TURN = math.pi / 2  # rad between two actions, past which a held torque is often wrong


def fitted_task(torque_limit: Any, **settings: Any) -> Task:
    """As `make_task`, but a time limit that is left open follows the weaker motor, and grows with
    the slow mode's period. It is the env's own for the paper's pendulum with equal motors."""
    task = make_task(torque_limit, **settings)
    if settings.get("time_limit") is not None:
        return task
    motors = [limit for limit in task.torque_limit if limit > 0]
    weaker = max(min(motors), max(motors) / _MOST_UNEQUAL)
    seconds = default_time_limit(task.pendulum.peak_gravity_torque / weaker, task.start)
    seconds *= max(slowness(task.pendulum), 1) * (_ONE_MOTOR if len(motors) == 1 else 1)
    return replace(task, time_limit=round(float(seconds), 9))


def has_default_time(task: Task) -> bool:
    return task == fitted_task(**vars(task) | {"time_limit": None})


def rate_advice(task: Task) -> str | None:
    """A line on a control rate that is too slow for the pendulum's speeds, if it is."""
    speed = top_speed(task.pendulum.coefficients)
    enough = max(math.floor(_MOST_TURN / speed / TIMESTEP), 1)
    if task.frame_skip <= enough:
        return None
    return (
        f"{1 / task.dt:.4g} Hz is slow for this pendulum, whose elbow can reach {speed:.0f} rad/s "
        f"and turn {speed * task.dt:.1f} rad between two actions; try --frame-skip {enough}"
    )
