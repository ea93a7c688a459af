"""The ten terms in which each joint's momentum balance is linear, and the pendulum they make."""

from collections.abc import Sequence

import numpy as np

from nnm_gym.physics.dynamics import Real, Trig, gravity_torque, mass_entries
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

# The name, unit and meaning of each term: a pendulum's `Coefficients`, and then its dry friction.
TERMS = {
    "inertia1": ("kg·m²", "link 1 about the shoulder + rotor + m2·l1²"),
    "inertia2": ("kg·m²", "link 2 about the elbow"),
    "coupling": ("kg·m²", "m2·l1·r2"),
    "weight1": ("N·m", "g·(m1·r1 + m2·l1)"),
    "weight2": ("N·m", "g·m2·r2"),
    "damping1": ("N·m·s/rad", "viscous friction of the shoulder"),
    "damping2": ("N·m·s/rad", "viscous friction of the elbow"),
    "armature2": ("kg·m²", "the elbow's rotor"),
    "friction1": ("N·m", "dry friction of the shoulder"),
    "friction2": ("N·m", "dry friction of the elbow"),
}
LINK_TERMS = 5  # the first five terms describe the links, and are never zero

# The mass of a uniform rod, divided by the least mass that has the same first moment and inertia.
_ROD = 4 / 3


def balance(c: Coefficients, trig: Trig, v1: Real, v2: Real) -> tuple[Real, Real, Real, Real]:
    """The joints' two momenta, and the two torques but dry friction that make those fall."""
    (m11, m12, m22), (gravity1, gravity2) = mass_entries(c, trig[2]), gravity_torque(c, trig)
    elbow = gravity2 + c.damping2 * v2 + c.coupling * trig[3] * v1 * (v1 + v2)
    return m11 * v1 + m12 * v2, m12 * v1 + m22 * v2, gravity1 + c.damping1 * v1, elbow


def pendulum_of(terms: Array, gravity: float, lengths: Sequence[float] | None) -> Pendulum:
    """Of the many pendulums with these terms, return one whose links are nearest uniform rods."""
    inertia1, inertia2, coupling, weight1, weight2, b1, b2, armature, f1, f2 = terms.tolist()
    moment2 = weight2 / gravity
    length1, lightest = coupling / moment2, moment2**2 / inertia2
    heaviest = min(inertia1 / length1**2, weight1 / gravity / length1)
    mass2 = min(_ROD * lightest, (lightest + heaviest) / 2)
    moment1, about_shoulder = weight1 / gravity - mass2 * length1, inertia1 - mass2 * length1**2
    mass1 = _ROD * moment1**2 / about_shoulder
    return Pendulum(
        mass=(mass1, mass2),
        length=(lengths[0], lengths[1]) if lengths else (length1, 1.5 * inertia2 / moment2),
        com=(moment1 / mass1, moment2 / mass2),
        inertia=(about_shoulder * (1 - 1 / _ROD), max(inertia2 - moment2**2 / mass2, 0.0)),
        damping=(b1, b2),
        friction=(f1, f2),
        gravity=gravity,
        armature=(0.0, armature),
    )


def terms_of(pendulum: Pendulum) -> Array:
    return np.array([*pendulum.coefficients, *pendulum.friction])
