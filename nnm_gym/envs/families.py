"""Moved to `nnm_gym.envs.randomisation`."""

from nnm_gym.envs.randomisation import GRAVITY_TORQUE, random_pendulum, rods, unknown_pendulum

__all__ = ["GRAVITY_TORQUE", "random_pendulum", "rods", "unknown_pendulum"]
