"""Dry friction as MuJoCo has it, in closed form.

MuJoCo's `frictionloss` is a soft constraint. Its torques f, each within ±loss, minimise
fᵀ·(M⁻¹ + R)·f / 2 + fᵀ·(q̈ + b·q̇), where q̈ is the acceleration without them. The give R lets a
joint creep under a load that would not move a true Coulomb joint.
"""

from typing import NamedTuple

from nnm_gym.physics.dynamics import Real, Trig, acceleration, mass_entries, trig_of
from nnm_gym.physics.integrator import State, moved
from nnm_gym.physics.pendulum import Coefficients, Pendulum

# From MuJoCo's default solref (0.02, 1) and solimp (0.9, 0.95).
_BRAKING = 2 / (0.95 * 0.02)  # b, 1/s
_SOFTNESS = (1 - 0.9) / 0.9  # R over the diagonal of M⁻¹ when hanging

LONGEST_STEP = 1 / _BRAKING  # s, of an RK4 step that follows the braking


class DryFriction(NamedTuple):
    loss1: float  # N·m
    loss2: float
    give1: float  # 1/(kg·m²)
    give2: float


def dry_friction(pendulum: Pendulum) -> DryFriction:
    return DryFriction(*pendulum.friction, *gives_of(pendulum.coefficients))


def gives_of(c: Coefficients) -> tuple[float, float]:
    m11, m12, m22 = mass_entries(c, 1.0)
    scale = _SOFTNESS / (m11 * m22 - m12 * m12)
    return scale * m22, scale * m11


def rough_acceleration(
    c: Coefficients, dry: DryFriction, trig: Trig, v1: Real, v2: Real, torque1: Real, torque2: Real
) -> tuple[Real, Real]:
    """q̈ in rad/s², with the dry friction."""
    a1, a2 = acceleration(c, trig, v1, v2, torque1, torque2)
    m11, m12, m22 = mass_entries(c, trig[2])
    inverse_determinant = 1 / (m11 * m22 - m12 * m12)
    w11, w12, w22 = m22 * inverse_determinant, -m12 * inverse_determinant, m11 * inverse_determinant
    h1, h2 = w11 + dry.give1, w22 + dry.give2
    slope1, slope2 = a1 + _BRAKING * v1, a2 + _BRAKING * v2
    # In two dimensions this is the exact minimum on the box: clip one torque of the free minimum,
    # and then take the best of each for the other.
    f1 = _within((w12 * slope2 - h2 * slope1) / (h1 * h2 - w12 * w12), dry.loss1)
    f2 = _within(-(slope2 + w12 * f1) / h2, dry.loss2)
    f1 = _within(-(slope1 + w12 * f2) / h1, dry.loss1)
    return a1 + w11 * f1 + w12 * f2, a2 + w12 * f1 + w22 * f2


def rough_rk4(
    c: Coefficients, dry: DryFriction, x: State, torque1: float, torque2: float, duration: float
) -> State:
    """The state after `duration` seconds of a constant torque, with the dry friction."""
    steps = int(duration / LONGEST_STEP) + 1
    h = duration / steps
    for _ in range(steps):
        k = total = 0.0, 0.0, 0.0, 0.0
        for share, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            q1, q2, v1, v2 = moved(x, share * h, k)
            a1, a2 = rough_acceleration(c, dry, trig_of(q1, q2), v1, v2, torque1, torque2)
            k = v1, v2, a1, a2
            total = moved(total, weight, k)
        x = moved(x, h / 6, total)
    return x


def _within(value: Real, most: Real) -> Real:
    """`value` clipped to ±`most`, in arithmetic that every array library has."""
    return (_magnitude(value + most) - _magnitude(value - most)) / 2


def _magnitude(value: Real) -> Real:
    """`abs`, with a slope of zero at zero. JAX's has 1, which would make friction move a joint."""
    return (abs(value) + abs(-value)) / 2
