"""The sensors and the drives between a real pendulum and its controller, and how they count."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nnm_gym.physics.parameters import read_numbers, with_known_keys
from nnm_gym.physics.pendulum import TIMESTEP, Pair
from nnm_gym.support.checks import Array, InputError, brief, numbers, one_of, positive

SPEEDS = ("exact", "differenced")
SECOND_ANGLES = ("relative", "absolute")

# Upper bounds, with their units. A larger value was probably meant in another unit.
_LARGEST = {
    "angle_step": (1.0, "rad"),
    "angle_noise": (1.0, "rad"),
    "speed_noise": (100.0, "rad/s"),
    "delay": (1.0, "s"),
    "torque_noise": (1000.0, "N·m"),
}


@dataclass(frozen=True)
class Rig:
    """A model of the sensors and motor drives between a real pendulum and its controller.

    The default rig is exact: it has no noise, no rounding and no delay.

    Attributes:
        angle_step: The encoder resolution, in rad. After noise is added, each angle is rounded to
            the nearest multiple of it. Zero means no rounding.
        angle_noise: The standard deviation of Gaussian noise on the angles, in rad.
        speed_noise: The standard deviation of Gaussian noise on the speeds, in rad/s.
        speeds: How the speeds are measured. "exact" uses the true speeds. "differenced" divides the
            change in the measured angles by the control step, and is zero after a reset.
        delay: The time for which the previous torque still acts after a new command, in s. It is
            rounded to the physics step. The torque is zero until the first command arrives.
        torque_noise: The standard deviation of Gaussian noise on the torques, in N·m. It is drawn
            once per action, and added to the clipped torque of each joint that has a motor.
    """

    angle_step: float = 0.0
    angle_noise: float = 0.0
    speed_noise: float = 0.0
    speeds: str = "exact"
    delay: float = 0.0
    torque_noise: float = 0.0

    def __post_init__(self) -> None:
        for name, (largest, unit) in _LARGEST.items():
            value = positive(name, getattr(self, name), or_zero=True) + 0.0  # −0 becomes 0
            if value >= largest:
                raise InputError(f"{name} must be under {largest:g} {unit}, got {value:g}")
            object.__setattr__(self, name, value)
        one_of("speeds", self.speeds, SPEEDS)

    @property
    def is_exact(self) -> bool:
        """Whether this is the default rig, which changes neither observations nor torques."""
        return self == EXACT

    @property
    def angle_variance(self) -> float:
        """The variance of a measured angle, from rounding and noise, in rad²."""
        return self.angle_step**2 / 12 + self.angle_noise**2

    def split_delay(self, frame_skip: int) -> tuple[int, int]:
        """Split the delay into whole control steps of `frame_skip` ms, and the ms left over."""
        return divmod(math.floor(self.delay / TIMESTEP + 0.5), frame_skip)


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


@dataclass(frozen=True, eq=False)
class RealRig(Rig):
    """A real pendulum's rig. A control loop follows its `convention`, and an env ignores it."""

    convention: Convention = field(default_factory=Convention)

    def simulated(self) -> Rig:
        return Rig(**{each.name: getattr(self, each.name) for each in fields(Rig)})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rig) and self.simulated() == as_rig(other)

    def __hash__(self) -> int:
        return hash(self.simulated())


RigLike: TypeAlias = Rig | Mapping[str, Any] | str | os.PathLike[str] | None

EXACT = Rig()
# Measured on the recordings of RealAIGym's pendulums.
ENCODER = Rig(angle_step=2 * math.pi / 2**14, speeds="differenced", delay=0.004, torque_noise=0.003)
NAMED = {"exact": EXACT, "encoder": ENCODER}


def as_rig(rig: RigLike) -> Rig:
    """Convert a `rig=` argument: a `Rig`, a dict of its fields, a name, or a file's path."""
    return as_real_rig(rig).simulated() if type(rig) is not Rig else rig


def as_real_rig(rig: RigLike) -> RealRig:
    """Convert a `rig=` argument, and keep any convention that it states."""
    if rig is None or isinstance(rig, Rig):
        return rig if isinstance(rig, RealRig) else RealRig(**vars(rig or EXACT))
    if isinstance(rig, Mapping):
        given = with_known_keys(rig, [*vars(EXACT), *vars(Convention())], ())
        counting = {key: given.pop(key) for key in vars(Convention()) if key in given}
        return RealRig(**given, convention=Convention(**counting))
    if not isinstance(rig, str | os.PathLike):
        raise InputError(f"rig must be a nnm_gym.Rig, a dict, a name or a path, got {brief(rig)}")
    if str(rig) in NAMED:
        return as_real_rig(NAMED[str(rig)])
    if not Path(rig).exists():
        raise InputError(f"the rig {str(rig)!r} is neither a file nor one of {', '.join(NAMED)}")
    try:
        return as_real_rig(read_numbers(Path(rig), words=["speeds", "second_angle"]))
    except InputError as error:
        raise InputError(f"{rig}: {error}") from None


def rig_text(rig: Rig) -> str:
    """Describe a rig for a message, such as "the encoder rig" or "a rig with delay 0.01"."""
    rig = as_rig(rig)
    if name := next((name for name, each in NAMED.items() if each == rig), None):
        return f"the {name} rig"
    changed = ((key, x) for key, x in vars(rig).items() if x != getattr(EXACT, key))
    words = (f"{key} {x}" if isinstance(x, str) else f"{key} {x:.6g}" for key, x in changed)
    return f"a rig with {', '.join(words)}"
