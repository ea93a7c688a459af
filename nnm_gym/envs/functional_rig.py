"""A rig in JAX, for one pendulum. It acts as in the other envs, but draws other random numbers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from nnm_gym.envs.effects import differenced, noisy, quantised
from nnm_gym.envs.task import Task

_FIRST_READING, _READING, _TORQUE = range(
    1, 4
)  # folded into the key, to separate the noise streams


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Signals:
    """A rig's internal state between two steps.

    Attributes:
        measured: The last measured angles and speeds.
        torques: The delayed torques that are still on their way to the motors, oldest first.
        offset: The whole turns that wrapping has removed from the angles, modulo the encoder's
            step, in rad. With it, a wrapped angle is rounded as the unwrapped one would be.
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
    """Return the delayed torques with this command appended. The first two act in this step."""
    draws = jax.random.normal(jax.random.fold_in(key, _TORQUE), (2,), command.dtype)
    return jnp.vstack([signals.torques, noisy(command, task.rig.torque_noise * (limit > 0), draws)])


def next_signals(
    task: Task, key: Array, signals: Signals, torques: Array, x: Array, wrapped_off: Array
) -> Signals:
    """Return the signals at the new state `x`, whose angles were just reduced by `wrapped_off`."""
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
