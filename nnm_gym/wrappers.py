"""Gymnasium wrappers to test or to train with: what real hardware adds, and random pendulums."""

from nnm_gym.envs.disturbances import ActionDelay, Pushes, SensorNoise, TorqueNoise
from nnm_gym.envs.randomisation import RandomPendulum, VectorRandomPendulum

__all__ = [
    "ActionDelay",
    "Pushes",
    "RandomPendulum",
    "SensorNoise",
    "TorqueNoise",
    "VectorRandomPendulum",
]
