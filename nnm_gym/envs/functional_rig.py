"""A rig in JAX, for one pendulum. Its effects are those of the other envs, on other draws."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from nnm_gym.envs.effects import differenced, noisy, quantised
from nnm_gym.envs.task import Task

_FIRST_READING, _READING, _TORQUE = range(1, 4)  # folded into a key, which itself draws the start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Signals:
    """What a rig holds between two steps.

    Attributes:
        measured: the angles and the speeds as they were last read.
        torques: those that are still on their way to the motors, the oldest first.
        offset: what the whole turns that were wrapped off the angles add to them, in rad, less
            any whole steps of the encoder.
    """

    measured: Array
    torques: Array
    offset: Array


def first_signals(task: Task, key: Array, x: Array) -> Signals:
    whole, _ = task.rig.split_delay(task.frame_skip)
    offset = jnp.zeros(2, x.dtype)
    measured = _read(task, jax.random.fold_in(key, _FIRST_READING), x, offset, None)
    return Signals(measured, jnp.zeros((whole + 1, 2), x.dtype), offset)


def queued(task: Task, key: Array, signals: Signals, command: Array, limit: Array) -> Array:
    """The torques on their way, with that of this command last. The first two act in this step."""
    draws = jax.random.normal(jax.random.fold_in(key, _TORQUE), (2,), command.dtype)
    return jnp.vstack([signals.torques, noisy(command, task.rig.torque_noise * (limit > 0), draws)])


def next_signals(
    task: Task, key: Array, signals: Signals, torques: Array, x: Array, wrapped_off: Array
) -> Signals:
    """At the state `x`, from whose angles so much has just been taken to wrap them."""
    offset = (signals.offset + wrapped_off) % (task.rig.angle_step or 2 * jnp.pi)
    last = signals.measured[:2] - wrapped_off
    measured = _read(task, jax.random.fold_in(key, _READING), x, offset, last)
    return Signals(measured, torques[1:], offset)


def _read(task: Task, key: Array, x: Array, offset: Array, last: Array | None) -> Array:
    rig, draws = task.rig, jax.random.normal(key, (4,), x.dtype)
    angles, speeds = noisy(x[:2], rig.angle_noise, draws[:2]), x[2:]
    if rig.angle_step:
        angles = quantised(angles + offset, rig.angle_step) - offset
    if rig.speeds == "differenced":
        speeds = differenced(angles, angles if last is None else last, task.dt)
    return jnp.concatenate([angles, noisy(speeds, rig.speed_noise, draws[2:])])
