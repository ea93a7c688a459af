"""The LQR catch, for controllers that only bring the pendulum near the top.

Dry friction on a joint without a motor makes the usual LQR swing ever wider. For that case there is
a second, gentle LQR, which is designed for that joint being stuck.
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
from nnm_gym.physics.dry_friction import DryFriction, gives_of, rough_rk4
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.integrator import State, flow_jacobian, rk4
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, Pendulum
from nnm_gym.physics.upright import GOAL, fall_coordinates
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.records import Records

SWING_UP, CATCH = range(2)
STAGES = ("SwingUp", "Catch")

_STATE_WEIGHT = 1.0  # a lean costs this many times the torque that holding it would
# The load of gravity on a stuck joint should be this share of its own lean's, the other way round,
# so that it creeps back. Missing that costs so many times the torque; more would tear it loose.
_CREEP_BACK, _STUCK_WEIGHT = 0.25, 1.0
_HELD, _CAUGHT, _LOST = 0.4, 0.8, 1.5  # of the fall that the motors can undo
_NEAR = 0.5  # rad, for each joint: the reach of the linear model
# In time constants of the slow fall, 0.27 s for the paper's pendulum: how long a trial lasts at the
# least, and by when it must have brought the fall down to _HELD.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 3, 9
_TRIAL_STEP = 0.1  # of the fast fall's time constant, the longest RK4 step of a trial
# rad of either link. With dry friction, a trial starts within the first and must come to stay
# within the second. The LQR for a stuck joint lets go at the third.
_ROUGH_START, _ROUGH_END, _TORN_LOOSE = 0.15, 0.07, 0.2
_NO_FRICTION = np.empty((0, 4))


class Catches(NamedTuple):
    """The catch for each of a controller's torque limits."""

    responses: Array  # (limits, 4, 4): the LQR's gain stacked on the fall coordinates
    stuck_gains: Array  # (limits, 2, 4): the gain while the joint without a motor is stuck
    dt: float  # s from one action to the next
    steps: int  # RK4 steps for each action of a trial
    fall_time: float  # s, the slow fall's time constant


def lqr(pendulum: Pendulum, limit: Array, dt: float) -> tuple[Array, Array]:
    """The discrete LQR about upright: the gain (2, 4) in N·m, and the cost-to-go (4, 4)."""
    steps = round(dt / TIMESTEP)
    (jacobian,) = flow_jacobian(pendulum.coefficients, GOAL[None], np.zeros((1, 2)), dt, steps, 6)
    stiffness = linear_modes(pendulum).frequencies[0] ** 2 * mass_matrix(pendulum.coefficients, 0.0)
    return _regulator(jacobian, _STATE_WEIGHT * stiffness * stiffness[0, 0], limit, dt)


def _stuck_gain(pendulum: Pendulum, limit: Array, dt: float) -> Array:
    """A stuck joint still creeps, in a way that does not depend on how much friction it has."""
    if limit.all():
        return np.zeros((2, 4))
    c, nudge = pendulum.coefficients, 1e-7
    dry = DryFriction(float(limit[0] == 0), float(limit[1] == 0), *gives_of(c))
    starts = np.append(GOAL, [0, 0]) + nudge * np.eye(6)
    ends = [rough_rk4(c, dry, tuple(row[:4]), row[4], row[5], dt) for row in starts]
    load = np.array([c.weight1 * (limit[0] == 0), 0]) + c.weight2  # its slopes by the angles
    load *= 1 + _CREEP_BACK * (limit == 0)
    return _regulator((ends - GOAL).T / nudge, _STUCK_WEIGHT * np.outer(load, load), limit, dt)[0]


def _regulator(jacobian: Array, weights: Array, limit: Array, dt: float) -> tuple[Array, Array]:
    """For a step's Jacobian (4, 6), and the `weights` (2, 2) of the angles."""
    a, b = jacobian[:, :4], jacobian[:, 4:] * limit / limit.max()
    q = block_diag(weights, np.zeros((2, 2)))
    try:
        cost = solve_discrete_are(a, b, q, np.eye(2))
    except ValueError:  # within one step, the fall outgrows the digits of a float
        raise Unsupported(
            f"no LQR balances this pendulum with an action every {dt:g} s; lower frame_skip"
        ) from None
    gain = np.linalg.solve(np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
    return gain * (limit / limit.max())[:, None], cost


def design_catches(pendulum: Pendulum, limits: Array, dt: float) -> Catches:
    responses = [
        np.vstack([lqr(pendulum, x, dt)[0], fall_coordinates(pendulum, x)]) for x in limits
    ]
    slow, fast = linear_modes(pendulum).frequencies.tolist()
    stuck_gains = np.array([_stuck_gain(pendulum, x, dt) for x in limits])
    return Catches(
        np.array(responses), stuck_gains, dt, math.ceil(dt * fast / _TRIAL_STEP), 1 / slow
    )


def respond(response: Array, x: State) -> tuple[float, float, float]:
    """The LQR's two torques, unclipped, and the larger fall: infinite away from the top."""
    lean1, lean2 = wrap(x[0] - np.pi), wrap(x[1])
    if not max(abs(lean1), abs(lean2)) < _NEAR:
        return 0.0, 0.0, np.inf
    deviation = lean1, lean2, x[2], x[3]
    fall = max(abs(_along(response[2], deviation)), abs(_along(response[3], deviation)))
    return -_along(response[0], deviation), -_along(response[1], deviation), fall


def _along(row: Array, x: State) -> float:
    return row[0] * x[0] + row[1] * x[1] + row[2] * x[2] + row[3] * x[3]


def will_hold(c: Coefficients, catches: Catches, k: int, limit: Array, x: State) -> bool:
    """Whether the catch of the k-th limit can take over at `x`, and keep the pendulum.

    The fall coordinates are linear, and pass states that the saturated LQR then drops. So a state
    that passes is put on trial: the LQR runs on the model, and must never come to let go.
    """
    response, most = catches.responses[k], _CAUGHT
    for step in range(int(_LONGEST_TRIAL * catches.fall_time / catches.dt) + 2):
        torque1, torque2, fall = respond(response, x)
        if not fall < most:
            return False
        if fall < _HELD and step * catches.dt >= _SHORTEST_TRIAL * catches.fall_time:
            return True
        torque1, torque2, most = clip(torque1, limit[0]), clip(torque2, limit[1]), _LOST
        x = rk4(c, x, torque1, torque2, catches.dt / catches.steps, catches.steps)
    return False


def _lean(x: State) -> float:
    """Of the link that leans more."""
    return max(abs(wrap(x[0] - np.pi)), abs(wrap(x[0] + x[1] - np.pi)))


def _feedback(gain: Array, x: State) -> tuple[float, float]:
    deviation = wrap(x[0] - np.pi), wrap(x[1]), x[2], x[3]
    return -_along(gain[0], deviation), -_along(gain[1], deviation)


def _holds_with_friction(
    c: Coefficients, dry: DryFriction, catches: Catches, gain: Array, limit: Array, x: State
) -> bool:
    """The trial with dry friction, under which no LQR comes to rest exactly upright."""
    steps = int(_LONGEST_TRIAL * catches.fall_time / catches.dt) + 2
    for step in range(steps):
        if not _lean(x) < (_ROUGH_START if 2 * step < steps else _ROUGH_END):
            return False
        torque1, torque2 = _feedback(gain, x)
        x = rough_rk4(c, dry, x, clip(torque1, limit[0]), clip(torque2, limit[1]), catches.dt)
    return True


@compiled
def _catch(
    model: Coefficients,
    links: Array,
    passive: Array,
    reach: float,
    catches: Catches,
    which: NDArray[np.intp],
    limits: Array,
    observations: Array,
    memory: Records,
) -> None:
    """Note wherever the LQR has taken over, and its torques."""
    for i, k in enumerate(which):
        cos1, sin1, cos2, sin2, v1, v2 = observations[i]
        x, own = (np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2), memory[i]
        own.torque[0], own.torque[1], fall = respond(catches.responses[k], x)
        c, limit, rough = with_links(model, links, i), limits[i], False
        if len(passive):
            c, rough = with_damping(c, passive[i]), passive[i, 0] + passive[i, 1] > 0
        near = max(_lean(x), max(abs(v1), abs(v2)) * catches.fall_time) < reach
        if own.caught:
            own.caught = _lean(x) < _TORN_LOOSE if own.stuck else fall < _LOST
        elif rough:
            dry, gain = dry_friction_of(c, passive[i]), catches.responses[k, :2]
            own.stuck = _holds_with_friction(c, dry, catches, catches.stuck_gains[k], limit, x)
            own.caught = own.stuck or (
                near and fall < _CAUGHT and _holds_with_friction(c, dry, catches, gain, limit, x)
            )
        else:
            own.caught, own.stuck = near and will_hold(c, catches, k, limit, x), False
        if own.stuck:
            own.torque[0], own.torque[1] = _feedback(catches.stuck_gains[k], x)


class CatchLayer(Layer):
    """Overrules the law with the LQR, from where that will hold the pendulum until it loses it.

    Args:
        c: the model of the trials.
        limits: the motors' distinct torque limits.
        usable: what the controller may use of each, if not all.

    Attributes:
        catches: the LQR of each limit.
        reach: how near upright it takes over at the most, in rad, or rad a time constant.
    """

    name, fields = "catch", MappingProxyType({"caught": (), "stuck": (), "torque": (2,)})

    def __init__(
        self, pendulum: Pendulum, c: Coefficients, limits: Array, dt: float, usable: Array | None
    ) -> None:
        self._c, self._usable, self.reach = c, usable, np.inf
        self._pendulum, self._one_motor = pendulum, not limits.all()
        self.catches = design_catches(pendulum, limits if usable is None else usable, dt)

    def before(self, signals: Signals, memory: Records) -> None:
        if self._usable is not None:
            signals.spare = np.minimum(signals.spare, self._usable[signals.which])
        passive = passive_friction(signals, self._pendulum) if self._one_motor else _NO_FRICTION
        model = self._c, estimated_links(signals), passive, self.reach, self.catches
        _catch(*model, signals.which, signals.spare, signals.observations, memory)

    def after(self, signals: Signals, memory: Records) -> None:
        torques = np.where(memory["caught"][:, None], memory["torque"], signals.torques)
        if self._usable is not None:
            usable = self._usable[signals.which]
            torques = np.minimum(np.maximum(torques, -usable), usable)
        signals.torques = torques


def stages_in(signals: Signals) -> NDArray[np.intp]:
    """SWING_UP or CATCH, for each sub-env."""
    return signals.memories[CatchLayer.name]["caught"].astype(np.intp)
