"""MuJoCo's model of dry friction, in closed form.

MuJoCo's `frictionloss` is a soft constraint. Its torques f, each within ±loss, minimise fᵀ·(M⁻¹ +
R)·f / 2 + fᵀ·(q̈ + b·q̇), where q̈ is the acceleration without them. The diagonal regulariser R
lets a joint creep under a load that would not move a true Coulomb joint.
"""

from typing import NamedTuple

from nnm_gym.physics.dynamics import Real, Trig, acceleration, mass_entries
from nnm_gym.physics.pendulum import Coefficients, Pendulum

# From MuJoCo's default solref (0.02, 1) and solimp (0.9, 0.95).
_DAMPING_RATE = 2 / (0.95 * 0.02)  # b, 1/s
_SOFTNESS = (1 - 0.9) / 0.9  # R divided by the diagonal of M⁻¹ at the hanging position

LONGEST_STEP = 1 / _DAMPING_RATE  # s, the longest RK4 step that resolves the damping rate b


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
    """Return q̈ in rad/s², including dry friction."""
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
