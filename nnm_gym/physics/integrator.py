"""Classical Runge–Kutta on the closed-form dynamics, and the Jacobian of its flow."""

from typing import TypeAlias

import numpy as np

from nnm_gym.physics.dynamics import (
    LONGEST_STEP,
    DryFriction,
    Real,
    Trig,
    acceleration,
    acceleration_with_friction,
    trig_of,
)
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

State: TypeAlias = tuple[Real, Real, Real, Real]  # q1, q2, q̇1, q̇2

# Complex-step differentiation has no cancellation error, so the step can be tiny.
_COMPLEX_STEP = 1e-30


def slope_at(
    c: Coefficients,
    dry: DryFriction | None,
    trig: Trig,
    v1: Real,
    v2: Real,
    torque1: Real,
    torque2: Real,
) -> State:
    """The time derivative of the state. Compiled code keeps only the branch that it needs."""
    if dry is None:
        a1, a2 = acceleration(c, trig, v1, v2, torque1, torque2)
    else:
        a1, a2 = acceleration_with_friction(c, dry, trig, v1, v2, torque1, torque2)
    return v1, v2, a1, a2


def rate(
    c: Coefficients, x: State, torque1: Real, torque2: Real, dry: DryFriction | None = None
) -> State:
    """`slope_at` for a state."""
    return slope_at(c, dry, trig_of(x[0], x[1]), x[2], x[3], torque1, torque2)


def moved(x: State, h: Real, slope: State) -> State:
    """x + h·slope."""
    return x[0] + h * slope[0], x[1] + h * slope[1], x[2] + h * slope[2], x[3] + h * slope[3]


def rk4(
    c: Coefficients,
    x: State,
    torque1: Real,
    torque2: Real,
    h: Real,
    steps: int,
    dry: DryFriction | None = None,
) -> State:
    """The state after `steps` steps of `h` seconds under a constant torque."""
    for _ in range(steps):
        k1 = rate(c, x, torque1, torque2, dry)
        k2 = rate(c, moved(x, h / 2, k1), torque1, torque2, dry)
        k3 = rate(c, moved(x, h / 2, k2), torque1, torque2, dry)
        k4 = rate(c, moved(x, h, k3), torque1, torque2, dry)
        x = moved(x, h / 6, moved(moved(moved(k1, 2.0, k2), 2.0, k3), 1.0, k4))
    return x


def rk4_with_friction(
    c: Coefficients, dry: DryFriction, x: State, torque1: float, torque2: float, duration: float
) -> State:
    """`rk4` for `duration` seconds, in steps that are short enough for dry friction."""
    steps = int(duration / LONGEST_STEP) + 1
    return rk4(c, x, torque1, torque2, duration / steps, steps, dry)


@compiled
def flow(c: Coefficients, states: Array, torques: Array, duration: float, steps: int) -> Array:
    """Integrate `states` (n, 4) for `duration` seconds under `torques` (n, 2), in `steps` steps."""
    ends = np.empty_like(states)
    for i in range(len(states)):
        x = states[i, 0], states[i, 1], states[i, 2], states[i, 3]
        end = rk4(c, x, torques[i, 0], torques[i, 1], duration / steps, steps)
        for row in range(4):
            ends[i, row] = end[row]
    return ends


@compiled
def flow_jacobian(
    c: Coefficients, states: Array, torques: Array, duration: float, steps: int, columns: int
) -> Array:
    """Return the Jacobian of `flow`, of shape (n, 4, columns).

    With 4 `columns` it is taken with respect to the state, and with 6 to the state and the torque.
    Complex-step differentiation through the integrator is equivalent to integrating the variational
    equation by the same method, and is exact to rounding.
    """
    jacobians = np.empty((len(states), 4, columns))
    z = np.empty(6, np.complex128)
    for i in range(len(states)):
        for column in range(columns):
            for row in range(6):
                value = states[i, row] if row < 4 else torques[i, row - 4]
                z[row] = complex(value, _COMPLEX_STEP * (row == column))
            end = rk4(c, (z[0], z[1], z[2], z[3]), z[4], z[5], duration / steps, steps)
            for row in range(4):
                jacobians[i, row, column] = end[row].imag / _COMPLEX_STEP
    return jacobians
