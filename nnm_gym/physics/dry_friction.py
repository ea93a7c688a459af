"""Moved to `nnm_gym.physics.dynamics`."""

from nnm_gym.physics.dynamics import (
    LONGEST_STEP,
    DryFriction,
    acceleration_with_friction,
    dry_friction,
    regularisers_of,
)

__all__ = [
    "LONGEST_STEP",
    "DryFriction",
    "acceleration_with_friction",
    "dry_friction",
    "regularisers_of",
]
