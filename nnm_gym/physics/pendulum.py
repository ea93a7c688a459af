"""The parameters of a planar double pendulum."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.support.checks import Array, InputError, numbers, positive

Pair: TypeAlias = tuple[float, float]

TIMESTEP = 1e-3  # s; RK4 at 5 ms drifts by more energy than the weakest motors can catch


class Coefficients(NamedTuple):
    """The combinations of parameters that the motion depends on."""

    inertia1: (
        float  # kg·m², link 1 and its rotor about the shoulder, with link 2's mass at the elbow
    )
    inertia2: float  # kg·m², link 2 about the elbow
    coupling: float  # kg·m², m2·l1·r2
    weight1: float  # N·m, g·(m1·r1 + m2·l1)
    weight2: float  # N·m, g·m2·r2
    damping1: float  # N·m·s/rad
    damping2: float
    armature2: float  # kg·m², the elbow's rotor


def coefficients_of(p: Any) -> Coefficients:
    """From the fields of a `Pendulum`, as numbers or as arrays of any library."""
    (m1, m2), (l1, _), (r1, r2), (i1, i2) = p.mass, p.length, p.com, p.inertia
    return Coefficients(
        i1 + m1 * r1**2 + m2 * l1**2 + p.armature[0],
        i2 + m2 * r2**2,
        m2 * l1 * r2,
        p.gravity * (m1 * r1 + m2 * l1),
        p.gravity * m2 * r2,
        p.damping[0],
        p.damping[1],
        p.armature[1],
    )


def peak_gravity(c: Coefficients) -> float:
    """The shoulder torque that holds the pendulum out level, in N·m. E_max is twice that, in J."""
    return c.weight1 + c.weight2


def top_speed(c: Coefficients) -> float:
    """The most that the elbow can turn at with E_max, in rad/s: as it passes hanging straight."""
    m11, m12 = c.inertia1 + c.inertia2 + 2 * c.coupling, c.inertia2 + c.coupling
    return float(np.sqrt(4 * peak_gravity(c) / (c.inertia2 + c.armature2 - m12**2 / m11)))


@dataclass(frozen=True)
class Pendulum:
    """Two rigid links, in SI units. Pairs are (shoulder, elbow); the defaults are the paper's.

    Attributes:
        mass: kg.
        length: m.
        com: distance from a link's joint to its centre of mass, m.
        inertia: about the centre of mass, kg·m².
        damping: viscous joint friction, N·m·s/rad.
        friction: dry joint friction, N·m.
        gravity: m/s².
        armature: rotor inertia at each joint, kg·m².
    """

    mass: Pair = (0.66183, 0.66183)
    length: Pair = (0.5, 0.5)
    com: Pair = (0.25, 0.25)
    inertia: Pair = (0.0153, 0.0153)
    damping: Pair = (0.0, 0.0)
    friction: Pair = (0.0, 0.0)
    gravity: float = 9.81
    armature: Pair = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("mass", "length", "com", "inertia", "damping", "friction", "armature"):
            or_zero = name not in ("mass", "length", "com")
            pair = numbers(name, getattr(self, name)).tolist()
            if np.shape(pair) != (2,):
                raise InputError(f"{name} must have shape (2,), as [shoulder, elbow], got {pair}")
            if min(pair) <= 0:
                positive(name, min(pair), or_zero=or_zero)
            object.__setattr__(self, name, (pair[0] + 0.0, pair[1] + 0.0))  # −0 becomes 0
        object.__setattr__(self, "gravity", positive("gravity", self.gravity))

    @property
    def coefficients(self) -> Coefficients:
        return coefficients_of(self)

    @property
    def peak_gravity_torque(self) -> float:
        """The shoulder torque that holds the pendulum out level, N·m."""
        return peak_gravity(self.coefficients)

    @property
    def max_energy(self) -> float:
        """The energy at rest upright, J. Hanging at rest is zero."""
        return 2 * self.peak_gravity_torque

    def frictionless(self) -> "Pendulum":
        """The same links on ideal joints."""
        return replace(self, damping=(0.0, 0.0), friction=(0.0, 0.0))


def stored_fields(pendulum: Pendulum) -> dict[str, Any]:
    """A pendulum as files hold it. No armature is zero, so zero is left out."""
    fields = asdict(pendulum)
    return {key: value for key, value in fields.items() if key != "armature" or any(value)}


def as_torque_limit(torque_limit: ArrayLike) -> Array:
    """What a `torque_limit=` argument stands for: (2,), in N·m."""
    limit = numbers("torque_limit", torque_limit)
    if limit.shape not in ((), (2,)):
        raise InputError(f"torque_limit must be a number or a pair, got shape {limit.shape}")
    if (limit < 0).any():
        raise InputError(f"torque_limit must not be negative, got {limit.tolist()}")
    if not limit.any():
        raise InputError("torque_limit is zero on both joints; at least one needs a motor")
    return np.full(2, limit)
