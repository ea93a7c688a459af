"""The LQR catch, which balances the pendulum once a controller has brought it near upright.

The "fall" is the larger of the two `unstable_coordinates` of upright. Beyond a fall of 1,
the motors cannot bring the pendulum back. Before the catch takes over, it runs a "trial": a
simulation of the LQR on the model.

Dry friction on a joint without a motor makes the usual LQR oscillate ever more widely. For that
case there is a second, gentler LQR, which is designed on the assumption that this joint is stuck.
"""

import math
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, solve_discrete_are

from nnm_gym.controllers.parts.estimator import estimated_links, with_links
from nnm_gym.controllers.parts.friction import dry_friction_of, passive_friction, with_damping
from nnm_gym.controllers.parts.laws import clip
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.physics.dry_friction import DryFriction, regularisers_of
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.integrator import State, flow_jacobian, rk4, rk4_with_friction
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, Pendulum
from nnm_gym.physics.upright import GOAL, unstable_coordinates
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.records import Records

SWING_UP, CATCH = range(2)
STAGES = ("SwingUp", "Catch")

_STATE_WEIGHT = 1.0  # the cost of a lean, relative to that of the torque that would hold it
# The LQR for a stuck joint aims for a gravity torque on that joint that makes it creep back towards
# upright: _CREEP_BACK times the torque of the joint's own lean, with the opposite sign. An error in
# that torque costs _STUCK_WEIGHT times as much as motor torque. A larger weight would break the
# joint loose.
_CREEP_BACK, _STUCK_WEIGHT = 0.25, 1.0
# The falls at which a trial succeeds, the catch may take over, and the catch gives up.
_HELD_FALL, _CATCH_FALL, _LOST_FALL = 0.4, 0.8, 1.5
_LINEAR_RANGE = 0.5  # rad from upright, for each joint: the range of the linear model
# The shortest length of a trial, and the time by which it must have reduced the fall to _HELD_FALL.
# Both are in time constants of the slow unstable mode, 0.27 s for the paper's pendulum.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 3, 9
_TRIAL_STEP = 0.1  # a trial's longest RK4 step, in time constants of the fast unstable mode
# Leans of either link, in rad. A trial with dry friction must stay within the first, and during its
# second half within the second. The LQR for a stuck joint gives up at the third.
_FRICTION_START_LEAN, _FRICTION_END_LEAN, _STUCK_LOST_LEAN = 0.15, 0.07, 0.2
_NO_FRICTION = np.empty((0, 4))


class Catches(NamedTuple):
    """The catch for each of a controller's torque limits."""

    responses: Array  # (limits, 4, 4): the LQR's gain stacked on the fall coordinates
    stuck_gains: Array  # (limits, 2, 4): the gain while the joint without a motor is stuck
    dt: float  # s from one action to the next
    steps: int  # RK4 steps for each action of a trial
    fall_time: float  # s, the time constant of the slow unstable mode


def lqr(pendulum: Pendulum, limit: Array, dt: float) -> tuple[Array, Array]:
    """The discrete LQR about upright: the gain (2, 4) in N·m, and the cost-to-go (4, 4)."""
    steps = round(dt / TIMESTEP)
    (jacobian,) = flow_jacobian(pendulum.coefficients, GOAL[None], np.zeros((1, 2)), dt, steps, 6)
    stiffness = linear_modes(pendulum).frequencies[0] ** 2 * mass_matrix(pendulum.coefficients, 0.0)
    return _regulator(jacobian, _STATE_WEIGHT * stiffness * stiffness[0, 0], limit, dt)


def _stuck_gain(pendulum: Pendulum, limit: Array, dt: float) -> Array:
    """Returns the LQR gain (2, 4) for when dry friction holds the joint without a motor.

    A stuck joint still creeps, in a way that does not depend on how much friction it has.
    """
    if limit.all():
        return np.zeros((2, 4))
    c, nudge = pendulum.coefficients, 1e-7
    dry = DryFriction(float(limit[0] == 0), float(limit[1] == 0), *regularisers_of(c))
    starts = np.append(GOAL, [0, 0]) + nudge * np.eye(6)
    ends = [rk4_with_friction(c, dry, tuple(row[:4]), row[4], row[5], dt) for row in starts]
    # The derivatives of the stuck joint's gravity torque with respect to the two angles.
    load = np.array([c.weight1 * (limit[0] == 0), 0]) + c.weight2
    load *= 1 + _CREEP_BACK * (limit == 0)
    return _regulator((ends - GOAL).T / nudge, _STUCK_WEIGHT * np.outer(load, load), limit, dt)[0]


def _regulator(jacobian: Array, weights: Array, limit: Array, dt: float) -> tuple[Array, Array]:
    """Returns the gain and the cost-to-go, for a step's Jacobian (4, 6) and angle weights."""
    a, b = jacobian[:, :4], jacobian[:, 4:] * limit / limit.max()
    q = block_diag(weights, np.zeros((2, 2)))
    try:
        cost = solve_discrete_are(a, b, q, np.eye(2))
    except ValueError:  # the growth over one step exceeds the precision of a float
        raise Unsupported(
            f"no LQR balances this pendulum with an action every {dt:g} s; lower frame_skip"
        ) from None
    gain = np.linalg.solve(np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
    return gain * (limit / limit.max())[:, None], cost


def design_catches(pendulum: Pendulum, limits: Array, dt: float) -> Catches:
    responses = [
        np.vstack([lqr(pendulum, x, dt)[0], unstable_coordinates(pendulum, x)]) for x in limits
    ]
    slow, fast = linear_modes(pendulum).frequencies.tolist()
    stuck_gains = np.array([_stuck_gain(pendulum, x, dt) for x in limits])
    return Catches(
        np.array(responses), stuck_gains, dt, math.ceil(dt * fast / _TRIAL_STEP), 1 / slow
    )


def respond(response: Array, x: State) -> tuple[float, float, float]:
    """Returns the LQR's two unclipped torques, and the fall: infinite far from upright."""
    lean1, lean2 = wrap(x[0] - np.pi), wrap(x[1])
    if not max(abs(lean1), abs(lean2)) < _LINEAR_RANGE:
        return 0.0, 0.0, np.inf
    deviation = lean1, lean2, x[2], x[3]
    fall = max(abs(_dot(response[2], deviation)), abs(_dot(response[3], deviation)))
    return -_dot(response[0], deviation), -_dot(response[1], deviation), fall


def _dot(row: Array, x: State) -> float:
    return row[0] * x[0] + row[1] * x[1] + row[2] * x[2] + row[3] * x[3]


def will_hold(c: Coefficients, catches: Catches, k: int, limit: Array, x: State) -> bool:
    """Whether the catch for the k-th torque limit can take over at `x` and keep the pendulum up.

    The fall coordinates are linear, and accept some states from which the saturated LQR fails. So
    the LQR is also simulated on the model, and the fall must never reach the point of giving up.
    """
    response, most = catches.responses[k], _CATCH_FALL
    for step in range(int(_LONGEST_TRIAL * catches.fall_time / catches.dt) + 2):
        torque1, torque2, fall = respond(response, x)
        if not fall < most:
            return False
        if fall < _HELD_FALL and step * catches.dt >= _SHORTEST_TRIAL * catches.fall_time:
            return True
        torque1, torque2, most = clip(torque1, limit[0]), clip(torque2, limit[1]), _LOST_FALL
        x = rk4(c, x, torque1, torque2, catches.dt / catches.steps, catches.steps)
    return False


def _lean(x: State) -> float:
    """Returns the larger of the two links' angles from upright, in rad."""
    return max(abs(wrap(x[0] - np.pi)), abs(wrap(x[0] + x[1] - np.pi)))


def _feedback(gain: Array, x: State) -> tuple[float, float]:
    deviation = wrap(x[0] - np.pi), wrap(x[1]), x[2], x[3]
    return -_dot(gain[0], deviation), -_dot(gain[1], deviation)


def _holds_with_friction(
    c: Coefficients, dry: DryFriction, catches: Catches, gain: Array, limit: Array, x: State
) -> bool:
    """Whether a trial with dry friction stays near upright, where it never settles exactly."""
    steps = int(_LONGEST_TRIAL * catches.fall_time / catches.dt) + 2
    for step in range(steps):
        if not _lean(x) < (_FRICTION_START_LEAN if 2 * step < steps else _FRICTION_END_LEAN):
            return False
        torque1, torque2 = _feedback(gain, x)
        x = rk4_with_friction(
            c, dry, x, clip(torque1, limit[0]), clip(torque2, limit[1]), catches.dt
        )
    return True


@compiled
def _catch(
    model: Coefficients,
    links: Array,
    passive: Array,
    max_distance: float,
    catches: Catches,
    which: NDArray[np.intp],
    limits: Array,
    observations: Array,
    memory: Records,
) -> None:
    """Record in `memory` whether the LQR is in control of each sub-env, and the LQR's torques."""
    for i, k in enumerate(which):
        cos1, sin1, cos2, sin2, v1, v2 = observations[i]
        x, own = (np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2), memory[i]
        own.torque[0], own.torque[1], fall = respond(catches.responses[k], x)
        c, limit, has_dry_friction = with_links(model, links, i), limits[i], False
        if len(passive):
            c, has_dry_friction = with_damping(c, passive[i]), passive[i, 0] + passive[i, 1] > 0
        near = max(_lean(x), max(abs(v1), abs(v2)) * catches.fall_time) < max_distance
        if own.caught:
            own.caught = _lean(x) < _STUCK_LOST_LEAN if own.stuck else fall < _LOST_FALL
        elif has_dry_friction:
            dry, gain = dry_friction_of(c, passive[i]), catches.responses[k, :2]
            own.stuck = _holds_with_friction(c, dry, catches, catches.stuck_gains[k], limit, x)
            own.caught = own.stuck or (
                near
                and fall < _CATCH_FALL
                and _holds_with_friction(c, dry, catches, gain, limit, x)
            )
        else:
            own.caught, own.stuck = near and will_hold(c, catches, k, limit, x), False
        if own.stuck:
            own.torque[0], own.torque[1] = _feedback(catches.stuck_gains[k], x)


class CatchLayer(Layer):
    """Replaces the control law's torque by the LQR's, from a successful trial until the LQR fails.

    Args:
        pendulum: The pendulum that the LQR is designed for.
        c: The model that the trials simulate.
        limits: The motors' distinct torque limits, in N·m.
        dt: The time from one action to the next, in s.
        usable: The part of each limit that the controller may use, or None for all of it.

    Attributes:
        catches: The LQR for each limit.
        max_distance: The usual LQR takes over only this close to upright. It bounds the leans in
            rad, and the speeds in rad per time constant of the slow unstable mode.
    """

    name, fields = "catch", MappingProxyType({"caught": (), "stuck": (), "torque": (2,)})

    def __init__(
        self, pendulum: Pendulum, c: Coefficients, limits: Array, dt: float, usable: Array | None
    ) -> None:
        self._c, self._usable, self.max_distance = c, usable, np.inf
        self._pendulum, self._one_motor = pendulum, not limits.all()
        self.catches = design_catches(pendulum, limits if usable is None else usable, dt)

    def before(self, signals: Signals, memory: Records) -> None:
        if self._usable is not None:
            signals.spare = np.minimum(signals.spare, self._usable[signals.which])
        passive = passive_friction(signals, self._pendulum) if self._one_motor else _NO_FRICTION
        model = self._c, estimated_links(signals), passive, self.max_distance, self.catches
        _catch(*model, signals.which, signals.spare, signals.observations, memory)

    def after(self, signals: Signals, memory: Records) -> None:
        torques = np.where(memory["caught"][:, None], memory["torque"], signals.torques)
        if self._usable is not None:
            usable = self._usable[signals.which]
            torques = np.minimum(np.maximum(torques, -usable), usable)
        signals.torques = torques


def stages_in(signals: Signals) -> NDArray[np.intp]:
    """SWING_UP or CATCH, for each sub-env."""
    return signals.built_in[CatchLayer.name]["caught"].astype(np.intp)
