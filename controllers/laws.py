"""What the control laws share: small vector functions, and the Bootstrap and Hold stages.

Each function takes one state x = (q1, q2, q̇1, q̇2), and runs both in Python and in Numba. Vectors
are tuples, since Numba compiles and runs those several times as fast as small arrays.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from nnm_gym.envs.task import MAX_VALUE
from nnm_gym.physics.dynamics import (
    energy,
    gravity_torque,
    mass_entries,
    mass_matrix,
    trig_of,
    wrap,
)
from nnm_gym.physics.integrator import State, rk4
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

Pair: TypeAlias = tuple[float, float]  # shoulder, elbow
Matrix: TypeAlias = tuple[float, float, float]  # symmetric: the entries 11, 12 and 22

UPRIGHT = (np.pi, 0.0, 0.0, 0.0)
NO_TORQUE = (0.0, 0.0)
_FORECAST_STEP = 0.005  # s

# Hold begins when stopping the fall needs less than this fraction of the limit. The remaining
# torque brings the pendulum to upright.
ENTRY_LOAD = 0.8
EXIT_LOAD = 3.0  # Hold ends at this multiple of the limit, far enough above 1 to ignore noise


def state_of(observations: Array, i: int) -> State:
    """The state that row i shows, with the angles in [−π, π]."""
    q1 = np.arctan2(observations[i, 1], observations[i, 0])
    q2 = np.arctan2(observations[i, 3], observations[i, 2])
    return q1, q2, observations[i, 4], observations[i, 5]


def forecast(c: Coefficients, x: State, torque: Pair, duration: float, steps: int) -> State:
    """The model's state after `duration` seconds of `torque`, or `x` if it is too fast for RK4."""
    end = rk4(c, x, torque[0], torque[1], duration / steps, steps)
    return end if abs(end[2]) + abs(end[3]) < MAX_VALUE else x


def forecast_steps(dt: float) -> int:
    """The number of RK4 steps with which to predict one control step."""
    return int(dt / _FORECAST_STEP) + 1


def energy_of(c: Coefficients, x: State) -> float:
    return energy(c, trig_of(x[0], x[1]), x[2], x[3])


def mass_at(c: Coefficients, x: State) -> Matrix:
    return mass_entries(c, math.cos(x[1]))


def error(x: State, target: State) -> State:
    """x − target, with the angles wrapped: on mode 2 the elbow makes a full turn."""
    return wrap(x[0] - target[0]), wrap(x[1] - target[1]), x[2] - target[2], x[3] - target[3]


def times(matrix: Matrix, v: Pair) -> Pair:
    return matrix[0] * v[0] + matrix[1] * v[1], matrix[1] * v[0] + matrix[2] * v[1]


def dot(a: Pair, b: Pair) -> float:
    return a[0] * b[0] + a[1] * b[1]


def linear(row: Array | State, x: State) -> float:
    """One row of a gain, applied to a deviation."""
    return row[0] * x[0] + row[1] * x[1] + row[2] * x[2] + row[3] * x[3]


def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def clipped(torque: Pair, limit: Pair) -> Pair:
    return clip(torque[0], limit[0]), clip(torque[1], limit[1])


def load(torque: Pair, limit: Pair) -> float:
    """The larger of the two torques, as a fraction of its limit."""
    return max(abs(torque[0]) / limit[0], abs(torque[1]) / limit[1])


def deviation_energy(mass: Matrix, deviation: State, rate: float) -> float:
    """(Δq̇ᵀ·M·Δq̇ + rate²·Δqᵀ·M·Δq) / 2: the energy, in J, of a deviation on a spring."""
    angles, speeds = deviation[:2], deviation[2:]
    return (dot(speeds, times(mass, speeds)) + rate**2 * dot(angles, times(mass, angles))) / 2


def saturate(mass: Matrix, torque: Pair, limit: Pair) -> Pair:
    """Returns the torque within the limit whose acceleration is nearest to that of `torque`.

    Clipping each joint alone can reverse an acceleration, because the joints are strongly coupled.
    This is the projection in the metric M⁻¹: one joint is clipped, and the other makes up for it.
    """
    m11, m12, m22 = mass
    shoulder, elbow = clipped(torque, limit)
    first = shoulder, clip(torque[1] + m12 / m11 * (shoulder - torque[0]), limit[1])
    second = clip(torque[0] + m12 / m22 * (elbow - torque[1]), limit[0]), elbow
    best, least = torque, np.inf
    for nearest in (first, second):
        miss1, miss2 = nearest[0] - torque[0], nearest[1] - torque[1]
        cost = m22 * (miss1 * miss1) - 2 * m12 * miss1 * miss2 + m11 * (miss2 * miss2)
        if cost < least:
            best, least = nearest, cost
    return best


def bootstrap_torque(c: Coefficients, x: State, rate: float) -> Pair:
    """τ = −D·q̇ with a diagonal D, so that it still takes energy out once the motors clip it.

    Each entry of D slows its joint at 2 · `rate`, in 1/s, while the other joint is free.
    """
    m11, m12, m22 = mass_at(c, x)
    damping = 2 * rate * (m11 * m22 - m12 * m12)
    return -damping / m22 * x[2], -damping / m11 * x[3]


class Hold(NamedTuple):
    stiffness: Matrix  # K_R, N·m/rad
    balance: tuple[State, State]  # from x − UPRIGHT to the constant torque that just stops the fall


def design_hold(pendulum: Pendulum, rate: float) -> Hold:
    """Choose K_R = rate²·M, so that both links converge to upright at `rate`, in 1/s.

    Each mode of the upright pendulum has the unstable coordinate Δq + q̇/ω. At rest, the torque
    that keeps both coordinates from growing is the gravity torque. So this torque extends the
    paper's test, which applies at a turning point, to a pendulum that is still moving.
    """
    mass = mass_matrix(pendulum.coefficients, 0.0)
    rates, shapes = linear_modes(pendulum)
    falls = np.hstack([rates[:, None] ** 2 * shapes @ mass, rates[:, None] * shapes @ mass])
    shoulder, elbow = np.linalg.solve(shapes, falls).tolist()
    k11, k12, _, k22 = (rate**2 * mass).ravel().tolist()
    return Hold((k11, k12, k22), (tuple(shoulder), tuple(elbow)))


def can_hold(c: Coefficients, hold: Hold, x: State, limit: Pair, holding: bool) -> bool:
    """Whether Hold can begin or, if already `holding`, continue."""
    lean = error(x, UPRIGHT)
    need = load((linear(hold.balance[0], lean), linear(hold.balance[1], lean)), limit)
    if holding:
        return need < EXIT_LOAD
    return need < ENTRY_LOAD and load(gravity_torque(c, trig_of(x[0], x[1])), limit) < 1


def _root(matrix: Matrix) -> Matrix:
    """The symmetric square root of a positive definite matrix."""
    m11, m12, m22 = matrix
    shift = math.sqrt(m11 * m22 - m12 * m12)
    scale = math.sqrt((m11 + shift) + (m22 + shift))
    return (m11 + shift) / scale, m12 / scale, (m22 + shift) / scale


def hold_torque(c: Coefficients, hold: Hold, x: State, limit: Pair) -> Pair:
    """τ = g(q) − K·(q − q_des) − D·q̇, critically damped by D = √K·√M(q) + √M(q)·√K."""
    mass = mass_at(c, x)
    root_k, root_m = _root(hold.stiffness), _root(mass)
    km, mk = times(root_k, times(root_m, x[2:])), times(root_m, times(root_k, x[2:]))
    spring = times(hold.stiffness, error(x, UPRIGHT)[:2])
    gravity = gravity_torque(c, trig_of(x[0], x[1]))
    torque = gravity[0] - spring[0] - (km[0] + mk[0]), gravity[1] - spring[1] - (km[1] + mk[1])
    return saturate(mass, torque, limit)
