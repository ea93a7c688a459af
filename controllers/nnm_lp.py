"""Steering and pumping: climb the mode with the most power that a Lyapunov constraint allows.

The idea of one linear program for both is from the sequel to the paper (Natural Swing-Up of an
Underpowered Double Pendulum, arXiv:2611.17575). This design of it is ours.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.nnm import SWING_UP, NNMController
from nnm_gym.controllers.parts.climb import mode_state
from nnm_gym.controllers.parts.laws import (
    clip,
    dot,
    energy_of,
    error,
    forecast,
    momentum_of,
    put,
    size_of,
    state_of,
)
from nnm_gym.modes import Eigenmanifold
from nnm_gym.modes.chart import Chart
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, top_speed
from nnm_gym.support.checks import Array
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Records

_LOOKS = 3  # forecasts that the distance is averaged over
_LOOK_TURN, _STEP_TURN = 1.3, 0.5  # rad at top speed in an RK4 step: of a look, and of an action
_PROBE = 0.01  # of the limit: the torque by which the constraint's slope is measured

# Energies, in radians of the weaker motor's full torque.
_TAPER = 5.0  # the constraint tightens over this much below the target
_FIRST = 2.0  # below this the swing is too small to outweigh the sway: the paper's law pumps
_LAST = 1.0  # and within this of the target, it lands the energy


class Tube(NamedTuple):
    """The constraint: the distance must head for a tube about the mode, or pay for slack."""

    horizon: float  # s over which the distance looks ahead
    spring: float  # 1/s, weighs angles against speeds in the distance
    pull: float  # 1/s at which the distance must return to the tube
    radius: float  # √J for each N·m of the weaker limit
    price: float  # J; slack costs this times the distance over the weaker limit
    nearness: float = 0.0  # as in the controller's `Design`
    look_steps: int = 3  # RK4 steps of a look
    action_steps: int = 2  # and of an action


# By mode, in units of the fast mode's frequency and the elbow's gravity torque. Mode 2 does best
# with a soft pull onto the mode. The same stalls mode 1, which gets a hard wall around it.
_TUBES = {1: Tube(1.5, 3.2, 0.3, 1.3, np.inf), 2: Tube(2.5, 1.4, 2.0, 0.0, 0.7)}


def distance(c: Coefficients, chart: Chart, tube: Tube, x: Array) -> float:
    """The Lyapunov function, in √J: the RMS deviation from the mode if the motors went off now.

    Looking ahead makes it blind to the harmless sway about the mode, and quick to see a drift.
    """
    total, off = 0.0, np.zeros(2)
    for _ in range(_LOOKS):
        x = forecast(c, x, off, tube.horizon / _LOOKS, tube.look_steps)
        deviation = error(x, mode_state(c, chart, tube.nearness, energy_of(c, x), x))
        total += size_of(mass_matrix(c, x[1]), deviation, tube.spring)
    return np.sqrt(total / _LOOKS)


def most_power(speed: Array, slope: Array, room: float, price: float, limit: Array) -> Array:
    """The τ within the limit that maximises speedᵀ·τ − price·δ, with slopeᵀ·τ ≤ room + δ, δ ≥ 0.

    This is a fractional knapsack: from full power, give up first the joint that buys the most room
    for the power it costs, unless slack is cheaper. At an infinite price the constraint is hard.
    """
    torque = np.sign(speed) * limit
    first = 0 if abs(speed[0] * slope[1]) < abs(speed[1] * slope[0]) else 1
    for joint in (first, 1 - first):
        excess = dot(slope, torque) - room
        if excess > 0 and abs(speed[joint]) < price * abs(slope[joint]):
            torque[joint] = clip(torque[joint] - excess / slope[joint], limit[joint])
    return torque


@compiled
def _reallocate(
    c: Coefficients,
    chart: Chart,
    tube: Tube,
    dt: float,
    limits: Array,
    targets: Array,
    observations: Array,
    memory: Records,
    torques: Array,
    steering: Array,
) -> None:
    """Replace the paper's torques, and their part that does no work, in the middle of a climb."""
    for i in range(len(limits)):
        x, limit, own = state_of(observations[i]), limits[i], memory[i]
        energy, weaker = energy_of(c, x), min(limit[0], limit[1])
        lack = (targets[i] - energy) / weaker
        if own.stage != SWING_UP or own.trouble or lack < _LAST or energy < _FIRST * weaker:
            continue
        own.strain = 0  # the paper's stabiliser is not what acts

        now = distance(c, chart, tube, x)
        coasting = distance(c, chart, tube, forecast(c, x, np.zeros(2), dt, tube.action_steps))
        slope = np.empty(2)
        for joint in range(2):
            probe = np.zeros(2)
            probe[joint] = _PROBE * limit[joint]
            probed = distance(c, chart, tube, forecast(c, x, probe, dt, tube.action_steps))
            slope[joint] = (probed - coasting) / probe[joint]
        scale = weaker * min(lack / _TAPER, 1.0)
        room = now - coasting + tube.pull * dt * (tube.radius * scale - now)
        price = tube.price * coasting / scale / dt

        # Power is counted along the mode: along the true q̇ it would pump the deviation too.
        speed = mode_state(c, chart, tube.nearness, energy, x)[2:]
        torque = most_power(speed, slope, room, price, limit)
        momentum = momentum_of(c, x)
        pumping = dot(x[2:], torque) / max(dot(x[2:], momentum), 1e-300)
        put(torques[i], torque)
        put(steering[i], torque - pumping * momentum)


class NNMLPController(NNMController):
    """The NNM controller with another SwingUp torque: τ = steering + p·M·q̇, from one program.

    The arguments are those of `NNMController`. In `torque_parts`, "stabiliser" is the steering.
    """

    # It strays further on purpose, which only the tamer orbits that have a phase forgive.
    _TROUBLE: Mapping[str, float] = {"phase": 1.0, "nearest": 0.3}
    _ELBOW_CAP = 1.25  # the program would use all of a strong elbow, and shake off the mode

    def __init__(
        self,
        env: Any,
        mode: int = 2,
        *,
        manifold: Eigenmanifold | PathLike | None = None,
        k_p: float | None = None,
        law: str = "auto",
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(
            env,
            mode,
            manifold=manifold,
            k_p=k_p,
            law=law,
            compensate_friction=compensate_friction,
            estimate_state=estimate_state,
        )
        tube, fast, weight = _TUBES[mode], self._rates[1], self._c.weight2
        speed = top_speed(self._c)
        self._tube = Tube(
            tube.horizon / fast,
            tube.spring * fast,
            tube.pull * fast,
            tube.radius / np.sqrt(weight),
            tube.price * weight,
            self._design.nearness[0],
            max(math.ceil(speed * tube.horizon / fast / _LOOKS / _LOOK_TURN), tube.look_steps),
            max(math.ceil(speed * self.dt / _STEP_TURN), tube.action_steps),
        )

    def _stage_torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, own: Records, forced: int
    ) -> tuple[Array, Array]:
        parts = super()._stage_torques(observations, which, spare, own, forced)
        batch = self._usable(spare), self._targets[which], observations, own
        _reallocate(self._c, self.manifold.chart, self._tube, self.dt, *batch, *parts)
        return parts
