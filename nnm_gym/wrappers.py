"""Gymnasium wrappers for disturbances, domain randomisation and state estimation."""

from nnm_gym.envs.disturbances import ActionDelay, Pushes, SensorNoise, TorqueNoise
from nnm_gym.envs.randomisation import (
    RandomPendulum,
    UnknownPendulum,
    VectorRandomPendulum,
    VectorUnknownPendulum,
)
from nnm_gym.estimation.wrappers import EstimateState, VectorEstimateState

__all__ = [
    "ActionDelay",
    "EstimateState",
    "Pushes",
    "RandomPendulum",
    "SensorNoise",
    "TorqueNoise",
    "UnknownPendulum",
    "VectorEstimateState",
    "VectorRandomPendulum",
    "VectorUnknownPendulum",
]
