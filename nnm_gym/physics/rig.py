"""The sensors and the drives that lie between a real pendulum and its controller."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeAlias

from nnm_gym.physics.parameters import with_known_keys
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.support.checks import InputError, brief, one_of, positive

SPEEDS = ("exact", "differenced")

# The largest values, with their units. A larger one was probably meant in another unit.
_LARGEST = {
    "angle_step": (1.0, "rad"),
    "angle_noise": (1.0, "rad"),
    "speed_noise": (100.0, "rad/s"),
    "delay": (1.0, "s"),
    "torque_noise": (1000.0, "N·m"),
}


@dataclass(frozen=True)
class Rig:
    """What lies between a real pendulum and its controller. The default is exact.

    Attributes:
        angle_step: rad. After their noise, the angles are rounded to the nearest multiple.
        angle_noise: rad, the standard deviation of Gaussian noise.
        speed_noise: the same for the speeds, in rad/s.
        speeds: "exact", or "differenced": this reading's angles less the last one's, over the
            control step. That is zero after a reset.
        delay: s for which the previous torque still acts, rounded to the physics step. The torque
            is zero before the first.
        torque_noise: N·m, the standard deviation of Gaussian noise. It is drawn once an action, and
            added to the clipped torque of each joint that has a motor.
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
        if not isinstance(self.speeds, str):
            raise InputError(f"speeds must be {' or '.join(SPEEDS)}, got {brief(self.speeds)}")
        one_of("speeds", self.speeds, SPEEDS)

    @property
    def is_exact(self) -> bool:
        return self == EXACT

    def split_delay(self, frame_skip: int, timestep: float = TIMESTEP) -> tuple[int, int]:
        """The delay as whole control steps of `frame_skip` physics steps, and the physics steps
        that are left over."""
        return divmod(math.floor(self.delay / timestep + 0.5), frame_skip)


RigLike: TypeAlias = Rig | Mapping[str, Any] | str | os.PathLike[str] | None

EXACT = Rig()
# Measured on the recordings of RealAIGym's pendulums.
ENCODER = Rig(angle_step=2 * math.pi / 2**14, speeds="differenced", delay=0.004, torque_noise=0.003)
NAMED = {"exact": EXACT, "encoder": ENCODER}


def as_rig(rig: RigLike) -> Rig:
    """What a `rig=` argument stands for: a `Rig`, its fields, its name, or a file of its fields."""
    if rig is None or isinstance(rig, Rig):
        return rig or EXACT
    if isinstance(rig, Mapping):
        return Rig(**with_known_keys(rig, [field.name for field in fields(Rig)], ()))
    if not isinstance(rig, str | os.PathLike):
        raise InputError(f"rig must be a nnm_gym.Rig, a dict, a name or a path, got {brief(rig)}")
    if str(rig) in NAMED:
        return NAMED[str(rig)]
    if not Path(rig).exists():
        raise InputError(f"the rig {str(rig)!r} is no file, nor one of {', '.join(NAMED)}")

    from nnm_gym.physics.flat_yaml import read_numbers

    try:
        return as_rig(read_numbers(Path(rig), words=["speeds"]))
    except InputError as error:
        raise InputError(f"{rig}: {error}") from None


def rig_text(rig: Rig) -> str:
    """Such as "the encoder rig", or "a rig with delay 0.01"."""
    if name := next((name for name, each in NAMED.items() if each == rig), None):
        return f"the {name} rig"
    changed = ((key, x) for key, x in vars(rig).items() if x != getattr(EXACT, key))
    words = (f"{key} {x}" if isinstance(x, str) else f"{key} {x:.6g}" for key, x in changed)
    return f"a rig with {', '.join(words)}"
