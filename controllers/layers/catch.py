"""The LQR catch, which balances the pendulum once a controller has brought it near upright.

The "fall" is the larger of the two `unstable_coordinates` of upright. Beyond a fall of 1,
the motors cannot bring the pendulum back. Before the catch takes over, it runs a "trial": a
simulation of the LQR on the model.

Dry friction on a joint without a motor makes the usual LQR oscillate ever more widely. For that
case there is a second, gentler LQR, which is designed on the assumption that this joint is stuck.
"""

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, solve_discrete_are

from nnm_gym.controllers.by_limit import ByLimit, Rows
from nnm_gym.controllers.laws import UPRIGHT, Pair, clipped, error, linear, state_of
from nnm_gym.controllers.layers import Layer, Signals
from nnm_gym.controllers.layers.estimator import estimated_links, with_links
from nnm_gym.controllers.layers.friction import passive_friction, with_passive_friction
from nnm_gym.envs.task import Task
from nnm_gym.physics.dynamics import DryFriction, mass_matrix, regularisers_of, wrap
from nnm_gym.physics.integrator import State, flow_jacobian, rk4, rk4_with_friction
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.linear import GOAL, linear_modes, unstable_coordinates
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, Pendulum
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.records import Records

SWING_UP, CATCH = range(2)
STAGES = ("SwingUp", "Catch")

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


class Catch(NamedTuple):
    """The catch for one torque limit."""

    response: Array  # (4, 4): the LQR's gain stacked on the fall coordinates
    stuck_gain: Array  # (2, 4): the gain while the joint without a motor is stuck
    dt: float  # s from one action to the next
    steps: int  # RK4 steps for each action of a trial
    fall_time: float  # s, the time constant of the slow unstable mode


def lqr(pendulum: Pendulum, limit: Array, dt: float) -> tuple[Array, Array]:
    """The discrete LQR about upright: the gain (2, 4) in N·m, and the cost-to-go (4, 4)."""
    steps = round(dt / TIMESTEP)
    (jacobian,) = flow_jacobian(pendulum.coefficients, GOAL[None], np.zeros((1, 2)), dt, steps, 6)
    stiffness = linear_modes(pendulum).frequencies[0] ** 2 * mass_matrix(pendulum.coefficients, 0.0)
    weights = stiffness * stiffness[0, 0]  # a lean costs as much as the torque that would hold it
    return _regulator(jacobian, weights, limit, dt)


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


def design_catch(pendulum: Pendulum, limit: Array, dt: float) -> Catch:
    response = np.vstack([lqr(pendulum, limit, dt)[0], unstable_coordinates(pendulum, limit)])
    slow, fast = linear_modes(pendulum).frequencies.tolist()
    steps = math.ceil(dt * fast / _TRIAL_STEP)
    return Catch(response, _stuck_gain(pendulum, limit, dt), dt, steps, 1 / slow)


def fall_of(catch: Catch, x: State) -> float:
    """The fall, which is infinite far from upright."""
    lean = error(x, UPRIGHT)
    if not max(abs(lean[0]), abs(lean[1])) < _LINEAR_RANGE:
        return np.inf
    return max(abs(linear(catch.response[2], lean)), abs(linear(catch.response[3], lean)))


def _feedback(gain: Array, x: State) -> Pair:
    lean = error(x, UPRIGHT)
    return -linear(gain[0], lean), -linear(gain[1], lean)


def will_hold(c: Coefficients, catch: Catch, limit: Pair, x: State) -> bool:
    """Whether the catch can take over at `x` and keep the pendulum up.

    The fall coordinates are linear, and accept some states from which the saturated LQR fails. So
    the LQR is also simulated on the model, and the fall must never reach the point of giving up.
    """
    for step in range(int(_LONGEST_TRIAL * catch.fall_time / catch.dt) + 2):
        fall = fall_of(catch, x)
        if not fall < (_LOST_FALL if step else _CATCH_FALL):
            return False
        if fall < _HELD_FALL and step * catch.dt >= _SHORTEST_TRIAL * catch.fall_time:
            return True
        torque1, torque2 = clipped(_feedback(catch.response, x), limit)
        x = rk4(c, x, torque1, torque2, catch.dt / catch.steps, catch.steps)
    return False


def _lean(x: State) -> float:
    """Returns the larger of the two links' angles from upright, in rad."""
    return max(abs(wrap(x[0] - np.pi)), abs(wrap(x[0] + x[1] - np.pi)))


def _holds_with_friction(
    c: Coefficients, dry: DryFriction, catch: Catch, gain: Array, limit: Pair, x: State
) -> bool:
    """Whether a trial with dry friction stays near upright, where it never settles exactly."""
    steps = int(_LONGEST_TRIAL * catch.fall_time / catch.dt) + 2
    for step in range(steps):
        if not _lean(x) < (_FRICTION_START_LEAN if 2 * step < steps else _FRICTION_END_LEAN):
            return False
        torque1, torque2 = clipped(_feedback(gain, x), limit)
        x = rk4_with_friction(c, dry, x, torque1, torque2, catch.dt)
    return True


@compiled
def _catch(
    settings: tuple[Plain, Plain, float],
    rows: Rows,
    links: Array,
    passive: Array,
    limits: Array,
    observations: Array,
    memory: Records,
) -> None:
    """Record in `memory` whether the LQR is in control of each sub-env, and the LQR's torques."""
    model, catch, max_distance = Coefficients(*settings[0]), Catch(*settings[1]), settings[2]
    for i in rows:
        x, own, limit = state_of(observations, i), memory[i], (limits[i, 0], limits[i, 1])
        c, dry = with_passive_friction(with_links(model, links, i), passive[i])
        fall = fall_of(catch, x)
        near = max(_lean(x), max(abs(x[2]), abs(x[3])) * catch.fall_time) < max_distance
        if own.caught:
            own.caught = _lean(x) < _STUCK_LOST_LEAN if own.stuck else fall < _LOST_FALL
        elif dry.loss1 + dry.loss2 > 0:
            own.caught = own.stuck = _holds_with_friction(c, dry, catch, catch.stuck_gain, limit, x)
            if near and fall < _CATCH_FALL and not own.stuck:
                own.caught = _holds_with_friction(c, dry, catch, catch.response, limit, x)
        else:
            own.caught, own.stuck = near and will_hold(c, catch, limit, x), False
        torque = _feedback(catch.stuck_gain if own.stuck else catch.response, x)
        own.torque[0], own.torque[1] = torque if own.stuck or fall < np.inf else (0.0, 0.0)


class CatchLayer(Layer):
    """Replaces the control law's torque by the LQR's, from a successful trial until the LQR fails.

    Args:
        tasks: The settings of the sub-envs, for whose pendulum and limits the LQR is designed.
        c: The model that the trials simulate.
        max_distance: The usual LQR takes over only this close to upright. It bounds the leans in
            rad, and the speeds in rad per time constant of the slow unstable mode.
    """

    name, fields = "catch", MappingProxyType({"caught": (), "stuck": (), "torque": (2,)})

    def __init__(
        self, tasks: Sequence[Task], c: Coefficients, max_distance: float = np.inf
    ) -> None:
        def settings(task: Task) -> Plain:
            catch = design_catch(task.pendulum, np.array(task.torque_limit), task.dt)
            return tuple(c), tuple(catch), max_distance

        self._pendulum, self._catches = tasks[0].pendulum, ByLimit(tasks, settings)
        self._has_passive_joint = not all(all(task.torque_limit) for task in tasks)

    def before(self, signals: Signals, memory: Records) -> None:
        links, passive = estimated_links(signals), self.passive_friction(signals)
        for settings, rows in self._catches.split(len(memory)):
            _catch(settings, rows, links, passive, signals.spare, signals.observations, memory)

    def after(self, signals: Signals, memory: Records) -> None:
        signals.torques = np.where(memory["caught"][:, None], memory["torque"], signals.torques)

    def passive_friction(self, signals: Signals) -> Array:
        """The friction that no motor can cancel, as rows (n, 4) of f1, f2, b1 and b2."""
        if self._has_passive_joint:
            return passive_friction(signals, self._pendulum)
        return np.zeros((len(signals.limits), 4))


def stages_in(signals: Signals) -> NDArray[np.intp]:
    """SWING_UP or CATCH, for each sub-env."""
    return signals.memories[CatchLayer.name]["caught"].astype(np.intp)
