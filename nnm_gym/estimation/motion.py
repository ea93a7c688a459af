"""The filter's process model, and its Jacobian with respect to everything that is estimated.

The filter's vector z holds the state, followed by the parameters that the motion depends on.
Jacobians are called `slopes` in the code.
"""

import math

import numpy as np

from nnm_gym.physics.dynamics import DryFriction, Trig, acceleration_with_friction, trig_of, turn
from nnm_gym.physics.integrator import State, moved
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

# Where the parts of z begin: [q1, q2, q̇1, q̇2], the first five `Coefficients`, and the two kinds of
# friction at each joint. The Jacobians have two more columns, for the torques.
STATE, LINKS, DAMPING, FRICTION, SIZE, COLUMNS = 0, 4, 9, 11, 13, 15

_DIFFERENCE_STEP = 1e-7  # in SI units
_UNSTABLE_TURN = 0.4  # rad in one step of RK4, beyond which it may diverge
_MOST_REFINEMENT = 16  # of the step, which bounds the time that a call takes
_FADE_SPEED = 0.01  # rad/s, below which a negative friction fades out

# What is not estimated: the elbow's armature, and the two regularisers of `DryFriction`.
KnownParameters = tuple[float, float, float]


def coefficients_in(z: Array, known: KnownParameters) -> Coefficients:
    links, damping = z[LINKS:DAMPING], z[DAMPING:FRICTION]
    return Coefficients(
        links[0], links[1], links[2], links[3], links[4], damping[0], damping[1], known[0]
    )


def _acceleration(
    z: Array,
    known: KnownParameters,
    trig: Trig,
    v1: float,
    v2: float,
    torque1: float,
    torque2: float,
) -> tuple[float, float]:
    """Return q̈. Friction may be negative, as clipping its estimate would bias the other ones."""
    dry = DryFriction(max(z[FRICTION], 0.0), max(z[FRICTION + 1], 0.0), known[1], known[2])
    torque1 -= min(z[FRICTION], 0.0) * min(max(v1 / _FADE_SPEED, -1.0), 1.0)
    torque2 -= min(z[FRICTION + 1], 0.0) * min(max(v2 / _FADE_SPEED, -1.0), 1.0)
    return acceleration_with_friction(
        coefficients_in(z, known), dry, trig, v1, v2, torque1, torque2
    )


def _rk4_step(
    z: Array, known: KnownParameters, x: State, torque: Array, h: float
) -> tuple[State, State]:
    """Take one RK4 step, and return the states at its middle and at its end."""
    slope = total = 0.0, 0.0, 0.0, 0.0
    middle = x
    for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        q1, q2, v1, v2 = moved(x, reach * h, slope)
        a1, a2 = _acceleration(z, known, trig_of(q1, q2), v1, v2, torque[0], torque[1])
        slope = v1, v2, a1, a2
        total = moved(total, weight, slope)
        middle = (q1, q2, v1, v2) if reach == 0.5 else middle
    return middle, moved(x, h / 6, total)


def _acceleration_slopes(
    z: Array, known: KnownParameters, x: State, torque: Array, slopes: Array
) -> None:
    """Fill `slopes` (2, COLUMNS) with the Jacobian of q̈ at `x`, by finite differences."""
    cos1, sin1, cos2, sin2 = trig = trig_of(x[0], x[1])
    plain = _acceleration(z, known, trig, x[2], x[3], torque[0], torque[1])
    for column in range(COLUMNS):
        trig = turn(cos1, sin1, _DIFFERENCE_STEP * (column == 0)) + turn(
            cos2, sin2, _DIFFERENCE_STEP * (column == 1)
        )
        v1, v2 = x[2] + _DIFFERENCE_STEP * (column == 2), x[3] + _DIFFERENCE_STEP * (column == 3)
        torque1 = torque[0] + _DIFFERENCE_STEP * (column == SIZE)
        torque2 = torque[1] + _DIFFERENCE_STEP * (column == SIZE + 1)
        place = column if LINKS <= column < SIZE else STATE  # the state in z is not read
        kept = z[place]
        z[place] = kept + _DIFFERENCE_STEP
        nudged = _acceleration(z, known, trig, v1, v2, torque1, torque2)
        z[place] = kept
        for k in range(2):
            slopes[k, column] = (nudged[k] - plain[k]) / _DIFFERENCE_STEP


def _propagate_jacobian(local: Array, h: float, slopes: Array) -> None:
    """Propagate the state's Jacobian `slopes` (4, COLUMNS) over one step, by the midpoint rule.

    `local` is the Jacobian of the acceleration in the middle of the step.
    """
    for column in range(COLUMNS):
        start = slopes[0, column], slopes[1, column], slopes[2, column], slopes[3, column]
        direct, now = column >= LINKS, start
        for reach in (h / 2, h):
            a1, a2 = local[0, column] * direct, local[1, column] * direct
            for k in range(4):
                a1, a2 = a1 + local[0, k] * now[k], a2 + local[1, k] * now[k]
            now = moved(start, reach, (now[2], now[3], a1, a2))
        slopes[0, column], slopes[1, column], slopes[2, column], slopes[3, column] = now


def advance(
    z: Array, known: KnownParameters, torque: Array, duration: float, longest: float, slopes: Array
) -> None:
    """Advance the state in `z` under a constant torque, in steps of at most `longest` seconds.

    The Jacobian `slopes` is propagated too, unless it has no rows. `duration` may be negative.
    """
    speed = max(abs(z[2]), abs(z[3]))
    if speed * longest > _UNSTABLE_TURN:  # far faster than a swing-up, as after a wrong reading
        longest = max(_UNSTABLE_TURN / speed, longest / _MOST_REFINEMENT)
    steps, local = math.ceil(abs(duration) / longest - 1e-9), np.empty((2, COLUMNS))
    x = z[0], z[1], z[2], z[3]
    for _ in range(steps):
        middle, x = _rk4_step(z, known, x, torque, duration / steps)
        if len(slopes):
            _acceleration_slopes(z, known, middle, torque, local)
            _propagate_jacobian(local, duration / steps, slopes)
    z[0], z[1], z[2], z[3] = x
