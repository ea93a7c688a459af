"""The LQR catch, for controllers that only bring the pendulum near the top."""

import math
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, solve_discrete_are

from nnm_gym.controllers.parts.estimator import estimated_links, with_links
from nnm_gym.controllers.parts.laws import clip
from nnm_gym.controllers.parts.layer import Layer, Signals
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
_HELD, _CAUGHT, _LOST = 0.4, 0.8, 1.5  # of the fall that the motors can undo
_NEAR = 0.5  # rad, for each joint: the reach of the linear model
# In time constants of the slow fall, 0.27 s for the paper's pendulum: how long a trial lasts at the
# least, and by when it must have brought the fall down to _HELD.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 3, 9
_TRIAL_STEP = 0.1  # of the fast fall's time constant, the longest RK4 step of a trial


class Catches(NamedTuple):
    """The catch for each of a controller's torque limits."""

    responses: Array  # (limits, 4, 4): the LQR's gain stacked on the fall coordinates
    dt: float  # s from one action to the next
    steps: int  # RK4 steps for each action of a trial
    fall_time: float  # s, the slow fall's time constant


def lqr(pendulum: Pendulum, limit: Array, dt: float) -> tuple[Array, Array]:
    """The discrete LQR about upright: the gain (2, 4) in N·m, and the cost-to-go (4, 4)."""
    steps = round(dt / TIMESTEP)
    (jacobian,) = flow_jacobian(pendulum.coefficients, GOAL[None], np.zeros((1, 2)), dt, steps, 6)
    a, b = jacobian[:, :4], jacobian[:, 4:] * limit / limit.max()
    stiffness = linear_modes(pendulum).frequencies[0] ** 2 * mass_matrix(pendulum.coefficients, 0.0)
    q = block_diag(_STATE_WEIGHT * stiffness * stiffness[0, 0], np.zeros((2, 2)))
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
    return Catches(np.array(responses), dt, math.ceil(dt * fast / _TRIAL_STEP), 1 / slow)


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


@compiled
def _catch(
    model: Coefficients,
    links: Array,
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
        c = with_links(model, links, i)
        own.caught = fall < _LOST if own.caught else will_hold(c, catches, k, limits[i], x)


class CatchLayer(Layer):
    """Overrules the law with the LQR, from where that will hold the pendulum until it loses it.

    Args:
        c: the model of the trials.
        limits: the motors' distinct torque limits.
        usable: what the controller may use of each, if not all.

    Attributes:
        catches: the LQR of each limit.
    """

    name, fields = "catch", MappingProxyType({"caught": (), "torque": (2,)})

    def __init__(
        self, pendulum: Pendulum, c: Coefficients, limits: Array, dt: float, usable: Array | None
    ) -> None:
        self._c, self._usable = c, usable
        self.catches = design_catches(pendulum, limits if usable is None else usable, dt)

    def before(self, signals: Signals, memory: Records) -> None:
        if self._usable is not None:
            signals.spare = np.minimum(signals.spare, self._usable[signals.which])
        model = self._c, estimated_links(signals), self.catches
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
