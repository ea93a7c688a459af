"""How a real pendulum counts its angles and torques, and the conversion to how we count them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnm_gym.physics.pendulum import Pair
from nnm_gym.support.checks import Array, InputError, numbers, one_of

SECOND_ANGLES = ("relative", "absolute")
_JOINTS = ("first", "second")
_NEAR = 0.35  # rad from a named position, within which a zero is described by that name
_POSITIONS = ("hanging", "horizontal", "upright", "horizontal")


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

    def words(self) -> str:
        """Describe the convention in a few sentences."""
        is_absolute = self.second_angle == "absolute"
        second = (
            _POSITIONS
            if is_absolute
            else ("straight", "at a right angle", "folded", "at a right angle")
        )
        ways = (
            "the same way as" if self.direction[0] == self.direction[1] else "the opposite way to"
        )
        sentences = [
            f"The first angle is zero with its link {_position(self.zero[0], _POSITIONS)}.",
            f"The second is {'absolute' if is_absolute else 'relative to the first link'}, counts "
            f"{ways} the first, and is zero with {'its link' if is_absolute else 'the elbow'} "
            f"{_position(self.zero[1], second)}.",
        ]
        for joint, angle, torque in zip(
            _JOINTS, self.direction, self.torque_direction, strict=True
        ):
            if angle != torque:
                sentences.append(f"The {joint} torque acts against its angle.")
        return " ".join(sentences)


def split_convention(fields: Mapping[str, Any]) -> tuple[Convention, dict[str, Any]]:
    """Take a convention's keys out of those of a rig."""
    own = {key: fields[key] for key in vars(Convention()) if key in fields}
    return Convention(**own), {key: x for key, x in fields.items() if key not in own}


def _position(zero: float, names: tuple[str, ...]) -> str:
    quarters = round(zero / (math.pi / 2))
    off = zero - quarters * math.pi / 2
    if abs(off) > _NEAR:
        return f"{abs(math.remainder(zero, math.tau)):.3f} rad from {names[0]}"
    name = names[quarters % 4]
    return name if abs(off) < 5e-4 else f"{name}, but for {1000 * off:.0f} mrad"
