"""Small vector and matrix functions that the control laws share.

Each takes a single state x = [q1, q2, q̇1, q̇2] or torque, and runs both in Python and in Numba.
"""

import numpy as np

from nnm_gym.physics.dynamics import energy, gravity_torque, mass_matrix, trig_of, wrap
from nnm_gym.physics.integrator import rk4
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array


def state_of(observation: Array) -> Array:
    """Convert an observation to a state, with the angles in [−π, π]."""
    cos1, sin1, cos2, sin2, v1, v2 = observation
    return np.array((np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2))


def forecast(c: Coefficients, x: Array, torque: Array, duration: float, steps: int) -> Array:
    """The model's state after `duration` seconds of `torque`."""
    return np.array(rk4(c, (x[0], x[1], x[2], x[3]), torque[0], torque[1], duration / steps, steps))


def energy_of(c: Coefficients, x: Array) -> float:
    return energy(c, trig_of(x[0], x[1]), x[2], x[3])


def momentum_of(c: Coefficients, x: Array) -> Array:
    return times(mass_matrix(c, x[1]), x[2:])


def gravity_at(c: Coefficients, x: Array) -> Array:
    return np.array(gravity_torque(c, trig_of(x[0], x[1])))


def error(x: Array, target: Array) -> Array:
    """x − target, with the angles wrapped: on mode 2 the elbow makes a full turn."""
    return np.array(
        (wrap(x[0] - target[0]), wrap(x[1] - target[1]), x[2] - target[2], x[3] - target[3])
    )


def times(matrix: Array, vector: Array) -> Array:
    """matrix @ vector. At this size a loop compiles and runs faster than a call to BLAS."""
    product = np.zeros(len(matrix))
    for row in range(len(matrix)):
        for column in range(len(vector)):
            product[row] += matrix[row, column] * vector[column]
    return product


def dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1]


def put(row: Array, values: Array) -> None:
    """row[:] = values, without the shape checks that take Numba seconds to compile."""
    for i in range(len(row)):
        row[i] = values[i]


def deviation_energy(mass: Array, deviation: Array, rate: float) -> float:
    """(Δq̇ᵀ·M·Δq̇ + rate²·Δqᵀ·M·Δq) / 2: the energy, in J, of a deviation on a spring."""
    angles, speeds = deviation[:2], deviation[2:]
    return (dot(speeds, times(mass, speeds)) + rate**2 * dot(angles, times(mass, angles))) / 2


def load(torque: Array, limit: Array) -> float:
    """The larger of the two torques, as a fraction of its limit."""
    return max(abs(torque[0]) / limit[0], abs(torque[1]) / limit[1])


def torque_headroom(base: Array, direction: Array, limit: Array) -> float:
    """Largest a ≥ 0 with |base + a · direction| ≤ limit on both joints.

    This solves the paper's linear program. Zero where `base` already saturates a motor, or where
    `direction` is zero.
    """
    headroom = np.inf
    for joint in range(2):
        if direction[joint] != 0:
            room = limit[joint] - np.sign(direction[joint]) * base[joint]
            headroom = min(headroom, room / abs(direction[joint]))
    return headroom if headroom < np.inf and load(base, limit) < 1 else 0.0


def saturate(mass: Array, torque: Array, limit: Array) -> Array:
    """Returns the torque within the limit whose acceleration is nearest to that of `torque`.

    Clipping each joint alone can reverse an acceleration, because the joints are strongly coupled.
    This is the projection in the metric M⁻¹: one joint is clipped, and the other makes up for it.
    """
    best, least = torque, np.inf
    for joint in range(2):
        other, nearest = 1 - joint, np.empty(2)
        nearest[joint] = clip(torque[joint], limit[joint])
        correction = mass[0, 1] / mass[joint, joint] * (nearest[joint] - torque[joint])
        nearest[other] = clip(torque[other] + correction, limit[other])
        miss1, miss2 = nearest[0] - torque[0], nearest[1] - torque[1]
        cost = mass[1, 1] * miss1**2 - 2 * mass[0, 1] * miss1 * miss2 + mass[0, 0] * miss2**2
        if cost < least:
            best, least = nearest, cost
    return best


def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
