"""The optimal control problem of a swing-up. Its cost, in seconds, is

∫ 1 + effort_price·|τ|² + torque_change_price·|τ̇|² + speed_price·|q̇|² dt.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.planning.shooting import Model
from nnm_gym.support.checks import Array


class Preferences(NamedTuple):
    """The speed limit and the cost weights of a swing-up. `MPCController` documents each."""

    top_speed: float = np.inf
    effort_price: float = 0.0
    torque_change_price: float = 0.0
    speed_price: float = 0.0


class Problem(NamedTuple):
    model: Model
    limit: Array  # (2,), N·m
    preferences: Preferences
    node: float  # s, the usual duration of an interval
    rate: float  # 1/s: a speed of this many rad/s counts as much as an angle of 1 rad
    last_torque: Array  # (2,), N·m, from which the change of the first torque is measured
    # rad. Within about this lean of upright, time costs less. A plan then gets near upright soon,
    # and comes to rest there slowly.
    arrival: float = 0.0
    end_tolerance: float = 0.0  # rad, by which the last state may be off upright
