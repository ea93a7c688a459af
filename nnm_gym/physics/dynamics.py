"""The closed-form dynamics, M(q)·q̈ + c(q, q̇) + D·q̇ + g(q) = τ, and MuJoCo's dry friction.

The functions are plain arithmetic on the sines and cosines of the angles. So one definition serves
Python floats, arrays of any shape, complex numbers, symbols and compiled kernels.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

Real: TypeAlias = Any  # a number, or anything that does arithmetic like one
Trig: TypeAlias = tuple[Real, Real, Real, Real]  # cos q1, sin q1, cos q2, sin q2

REVERSED = np.array([1.0, 1.0, -1.0, -1.0])  # multiply a state by this to reverse time

# The dry friction, from MuJoCo's default solref (0.02, 1) and solimp (0.9, 0.95).
_DAMPING_RATE = 2 / (0.95 * 0.02)  # b, 1/s
_SOFTNESS = (1 - 0.9) / 0.9  # R divided by the diagonal of M⁻¹ at the hanging position
LONGEST_STEP = 1 / _DAMPING_RATE  # s, the longest RK4 step that resolves the damping rate b


def trig_of(q1: Real, q2: Real) -> Trig:
    return np.cos(q1), np.sin(q1), np.cos(q2), np.sin(q2)


def turn(cos: Real, sin: Real, angle: Real) -> tuple[Real, Real]:
    """The cosine and sine after adding a small `angle`, exact to rounding up to 0.125 rad."""
    x = angle * angle
    sine = angle + angle * x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880))))
    versine = x * (1 / 2 + x * (-1 / 24 + x * (1 / 720 + x * (-1 / 40320))))
    return cos - (cos * versine + sin * sine), sin - (sin * versine - cos * sine)


def wrap(angle: Real) -> Real:
    """Wrap an angle to [−π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def quick_wrap(angle: float) -> float:
    """A `wrap` that the compiler can vectorise, for inner loops. It may differ in the last bit."""
    return angle - 2 * np.pi * np.floor(angle * (0.5 / np.pi) + 0.5)


def quantised(angle: Real, step: float) -> Real:
    """Round `angle` to the nearest multiple of `step`, as an encoder does."""
    return step * ((angle / step + 0.5) // 1)


def mass_entries(c: Coefficients, cos2: Real) -> tuple[Real, Real, Real]:
    """M11, M12 = M21 and M22, in kg·m²."""
    m12 = c.inertia2 + c.coupling * cos2
    return c.inertia1 + m12 + c.coupling * cos2, m12, c.inertia2 + c.armature2


def mass_matrix(c: Coefficients, q2: float) -> Array:
    """M(q) for one configuration, (2, 2)."""
    mass = np.empty((2, 2))
    mass[0, 0], mass[0, 1], mass[1, 1] = mass_entries(c, np.cos(q2))
    mass[1, 0] = mass[0, 1]
    return mass


def gravity_torque(c: Coefficients, trig: Trig) -> tuple[Real, Real]:
    """g(q), the torques that hold the pendulum still, in N·m."""
    cos1, sin1, cos2, sin2 = trig
    elbow = c.weight2 * (sin1 * cos2 + cos1 * sin2)
    return c.weight1 * sin1 + elbow, elbow


def potential_energy(c: Coefficients, trig: Trig) -> Real:
    """V(q) in J, zero when hanging."""
    cos1, sin1, cos2, sin2 = trig
    return c.weight1 * (1 - cos1) + c.weight2 * (1 - cos1 * cos2 + sin1 * sin2)


def kinetic_energy(c: Coefficients, trig: Trig, v1: Real, v2: Real) -> Real:
    """q̇ᵀ·M(q)·q̇ / 2 in J."""
    m11, m12, m22 = mass_entries(c, trig[2])
    return 0.5 * (m11 * v1 * v1 + m22 * v2 * v2) + m12 * v1 * v2


def energy(c: Coefficients, trig: Trig, v1: Real, v2: Real) -> Real:
    """The total energy in J, zero when hanging at rest."""
    return potential_energy(c, trig) + kinetic_energy(c, trig, v1, v2)


def acceleration(
    c: Coefficients, trig: Trig, v1: Real, v2: Real, torque1: Real, torque2: Real
) -> tuple[Real, Real]:
    """q̈ in rad/s², without dry friction."""
    m11, m12, m22 = mass_entries(c, trig[2])
    gravity1, gravity2 = gravity_torque(c, trig)
    centrifugal = c.coupling * trig[3]
    net1 = torque1 - gravity1 - c.damping1 * v1 + centrifugal * v2 * (v1 + v1 + v2)
    net2 = torque2 - gravity2 - c.damping2 * v2 - centrifugal * v1 * v1
    inverse_determinant = 1 / (m11 * m22 - m12 * m12)
    return (
        (m22 * net1 - m12 * net2) * inverse_determinant,
        (m11 * net2 - m12 * net1) * inverse_determinant,
    )


class DryFriction(NamedTuple):
    """Each joint's largest friction torque (`loss`) and its entry of R (`regulariser`)."""

    loss1: float  # N·m
    loss2: float
    regulariser1: float  # 1/(kg·m²)
    regulariser2: float


def dry_friction(pendulum: Pendulum) -> DryFriction:
    return DryFriction(*pendulum.friction, *regularisers_of(pendulum.coefficients))


def regularisers_of(c: Coefficients) -> tuple[float, float]:
    """Return the diagonal of the regulariser R, in 1/(kg·m²)."""
    m11, m12, m22 = mass_entries(c, 1.0)
    scale = _SOFTNESS / (m11 * m22 - m12 * m12)
    return scale * m22, scale * m11


def acceleration_with_friction(
    c: Coefficients, dry: DryFriction, trig: Trig, v1: Real, v2: Real, torque1: Real, torque2: Real
) -> tuple[Real, Real]:
    """Return q̈ in rad/s², including dry friction.

    MuJoCo's `frictionloss` is a soft constraint. Its torques f, each within ±loss, minimise
    fᵀ·(M⁻¹ + R)·f / 2 + fᵀ·(q̈ + b·q̇), where q̈ is the acceleration without them. The diagonal
    regulariser R lets a joint creep under a load that would not move a true Coulomb joint.
    """
    a1, a2 = acceleration(c, trig, v1, v2, torque1, torque2)
    m11, m12, m22 = mass_entries(c, trig[2])
    inverse_determinant = 1 / (m11 * m22 - m12 * m12)
    w11, w12, w22 = m22 * inverse_determinant, -m12 * inverse_determinant, m11 * inverse_determinant
    h1, h2 = w11 + dry.regulariser1, w22 + dry.regulariser2
    slope1, slope2 = a1 + _DAMPING_RATE * v1, a2 + _DAMPING_RATE * v2
    # Clip f1 of the unconstrained minimum, minimise over f2, and then minimise over f1 again.
    # In two dimensions this finds the exact minimum within the bounds.
    f1 = _clip((w12 * slope2 - h2 * slope1) / (h1 * h2 - w12 * w12), dry.loss1)
    f2 = _clip(-(slope2 + w12 * f1) / h2, dry.loss2)
    f1 = _clip(-(slope1 + w12 * f2) / h1, dry.loss1)
    return a1 + w11 * f1 + w12 * f2, a2 + w12 * f1 + w22 * f2


def _clip(value: Real, bound: Real) -> Real:
    """Clip `value` to ±`bound`, using only arithmetic that every array library supports."""
    return (_magnitude(value + bound) - _magnitude(value - bound)) / 2


def _magnitude(value: Real) -> Real:
    """`abs` with a derivative of 0 at zero. JAX uses 1, which would make friction move a joint."""
    return (abs(value) + abs(-value)) / 2
