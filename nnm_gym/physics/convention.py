"""How a real pendulum counts its angles and torques, and the conversion to how we count them."""

from dataclasses import dataclass

import numpy as np

from nnm_gym.physics.pendulum import Pair
from nnm_gym.support.checks import Array, InputError, numbers, one_of

SECOND_ANGLES = ("relative", "absolute")


@dataclass(frozen=True)
class Convention:
    """How a pendulum's readings and torques relate to ours. The default is ours.

    We count both angles in one direction, the first from hanging and the second from the first
    link, and each torque in that direction too.

    Attributes:
        zero: What the two angles read when the pendulum hangs, in rad.
        direction: For each angle, 1, or −1 if it counts the other way.
        second_angle: "relative" to the first link, or "absolute".
        torque_direction: For each torque, 1, or −1 if it acts against our direction.
    """

    zero: Pair = (0.0, 0.0)
    direction: Pair = (1.0, 1.0)
    second_angle: str = "relative"
    torque_direction: Pair = (1.0, 1.0)

    def __post_init__(self) -> None:
        one_of("second_angle", self.second_angle, SECOND_ANGLES)
        for name in ("zero", "direction", "torque_direction"):
            pair = numbers(name, getattr(self, name), (2,))
            if name != "zero" and (np.abs(pair) != 1).any():
                raise InputError(f"{name} must be 1 or -1 for each joint, got {pair.tolist()}")
            object.__setattr__(self, name, tuple((pair + 0.0).tolist()))

    def angles(self, readings: Array) -> Array:
        """Convert readings (..., 2) to our angles."""
        return self.speeds(readings - self.zero)

    def speeds(self, readings: Array) -> Array:
        """Convert the readings' rates (..., 2) to our speeds."""
        speeds = readings * self.direction
        if self.second_angle == "absolute":
            speeds[..., 1] -= speeds[..., 0]
        return speeds

    def readings(self, angles: Array) -> Array:
        """Convert our angles (..., 2) to readings."""
        if self.second_angle == "absolute":
            angles = np.cumsum(angles, axis=-1)
        return angles * self.direction + self.zero

    def torques(self, torques: Array) -> Array:
        """Convert torques (..., 2), in either direction."""
        return torques * self.torque_direction + 0.0
