"""The parameters of a planar double pendulum."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.support.checks import Array, InputError, numbers, positive

Pair: TypeAlias = tuple[float, float]

TIMESTEP = 1e-3  # s; at 5 ms, RK4's energy drift is more than the weakest motors can correct


class Coefficients(NamedTuple):
    """The combinations of parameters that the motion depends on."""

    inertia1: float  # kg·m², link 1 and its rotor about the shoulder, with m2 at the elbow
    inertia2: float  # kg·m², link 2 about the elbow
    coupling: float  # kg·m², m2·l1·r2
    weight1: float  # N·m, g·(m1·r1 + m2·l1)
    weight2: float  # N·m, g·m2·r2
    damping1: float  # N·m·s/rad
    damping2: float
    armature2: float  # kg·m², the elbow's rotor


def coefficients_of(p: Any) -> Coefficients:
    """Compute the coefficients from a `Pendulum`'s fields, which may be arrays of any library."""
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
    """The shoulder torque that holds both links horizontal, in N·m. E_max is twice that, in J."""
    return c.weight1 + c.weight2


def top_speed(c: Coefficients) -> float:
    """The highest elbow speed at the energy E_max, in rad/s. It occurs at the hanging position."""
    m11, m12 = c.inertia1 + c.inertia2 + 2 * c.coupling, c.inertia2 + c.coupling
    return float(np.sqrt(4 * peak_gravity(c) / (c.inertia2 + c.armature2 - m12**2 / m11)))


@dataclass(frozen=True)
class Pendulum:
    """The physical parameters of a planar double pendulum with two rigid links, in SI units.

    Each pair is (shoulder, elbow), or equally (first link, second link). The defaults are those of
    the paper by Sachtler et al.

    Attributes:
        mass: The mass of each link, in kg.
        length: The length of each link, in m.
        com: The distance from each link's joint to its centre of mass, in m.
        inertia: The moment of inertia of each link about its centre of mass, in kg·m².
        damping: The viscous friction of each joint, in N·m·s/rad.
        friction: The dry friction of each joint, in N·m.
        gravity: The gravitational acceleration, in m/s².
        armature: The rotor inertia at each joint, in kg·m².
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
        """The combinations of parameters that appear in the equations of motion."""
        return coefficients_of(self)

    @property
    def peak_gravity_torque(self) -> float:
        """The shoulder torque that holds both links horizontal, in N·m."""
        return peak_gravity(self.coefficients)

    @property
    def max_energy(self) -> float:
        """E_max, the energy at rest upright, in J. The energy at rest hanging is zero."""
        return 2 * self.peak_gravity_torque

    def frictionless(self) -> "Pendulum":
        """Return a copy with no damping and no dry friction."""
        return replace(self, damping=(0.0, 0.0), friction=(0.0, 0.0))


def stored_fields(pendulum: Pendulum) -> dict[str, Any]:
    """Return a pendulum's fields as files store them. An armature of zero is left out."""
    fields = asdict(pendulum)
    return {key: value for key, value in fields.items() if key != "armature" or any(value)}


def as_torque_limit(torque_limit: ArrayLike, links: int = 2) -> Array:
    """Check a `torque_limit=` argument, and return it as an array of shape (links,), in N·m."""
    limit = numbers("torque_limit", torque_limit)
    if limit.shape not in ((), (links,)):
        several = "a pair" if links == 2 else f"{links} numbers"
        raise InputError(f"torque_limit must be a number or {several}, got shape {limit.shape}")
    if (limit < 0).any():
        raise InputError(f"torque_limit must not be negative, got {limit.tolist()}")
    if not limit.any():
        every = "both" if links == 2 else "all"
        raise InputError(f"torque_limit is zero on {every} joints; at least one needs a motor")
    return np.full(links, limit)
