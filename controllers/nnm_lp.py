"""Swing up along a mode with the most power that a Lyapunov constraint allows.

The idea of choosing the steering and the pumping by one linear program comes from the sequel to the
paper (Natural Swing-Up of an Underpowered Double Pendulum, arXiv:2611.17575). The design here is
our own.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.nnm import NNMController
from nnm_gym.controllers.parts.climb import mode_state
from nnm_gym.controllers.parts.laws import (
    clip,
    deviation_energy,
    dot,
    energy_of,
    error,
    forecast,
    momentum_of,
    put,
    state_of,
)
from nnm_gym.controllers.parts.state_machine import SWING_UP, usable_limit
from nnm_gym.modes import Eigenmanifold
from nnm_gym.modes.chart import Chart
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, top_speed
from nnm_gym.support.checks import Array
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Records

_SAMPLES = 3  # predicted states over which the distance from the mode is averaged
# The most that a joint at top speed may turn in one RK4 step, in rad: when predicting those states,
# and when predicting one control step.
_RK4_TURN, _STEP_TURN = 1.3, 0.5
_PROBE = 0.01  # fraction of the limit: the finite-difference step for the constraint's slope

# These energies are in units of the weaker motor's work over 1 rad.
_TAPER_ENERGY = 5.0  # the constraint tightens over this range below the target energy
_MIN_ENERGY = 2.0  # the paper's law acts below this, where deviations are as large as the swing
_MIN_DEFICIT = 1.0  # it also acts within this of the target, to reach that energy precisely


class Tube(NamedTuple):
    """The soft constraint that the pendulum must move towards a tube around the mode."""

    horizon: float  # s, how far ahead `distance` predicts
    spring: float  # 1/s, weighs angles against speeds in the distance
    pull: float  # 1/s, the rate at which the distance must shrink to the tube's radius
    radius: float  # √J for each N·m of the weaker limit
    price: float  # J. The cost of slack is this times the distance, divided by the weaker limit.
    nearness: float = 0.0  # as in the controller's `Design`
    sample_steps: int = 3  # RK4 steps for each predicted state
    action_steps: int = 2  # RK4 steps for one control step


# For each mode, in units of the fast mode's frequency and the elbow's gravity torque. Mode 2 does
# best with a soft pull onto the mode. That stalls mode 1, which has a hard constraint instead.
_TUBES = {1: Tube(1.5, 3.2, 0.3, 1.3, np.inf), 2: Tube(2.5, 1.4, 2.0, 0.0, 0.7)}


def distance(c: Coefficients, chart: Chart, tube: Tube, x: Array) -> float:
    """The Lyapunov function, in √J: the predicted RMS deviation from the mode with the motors off.

    Predicting ahead averages out harmless oscillations about the mode, and reveals a drift early.
    """
    total, off = 0.0, np.zeros(2)
    for _ in range(_SAMPLES):
        x = forecast(c, x, off, tube.horizon / _SAMPLES, tube.sample_steps)
        deviation = error(x, mode_state(c, chart, tube.nearness, energy_of(c, x), x))
        total += deviation_energy(mass_matrix(c, x[1]), deviation, tube.spring)
    return np.sqrt(total / _SAMPLES)


def most_power(speed: Array, slope: Array, room: float, price: float, limit: Array) -> Array:
    """Returns the τ that maximises speedᵀ·τ − price·δ, subject to slopeᵀ·τ ≤ room + δ and δ ≥ 0.

    τ also stays within `limit`. This is a fractional knapsack problem. Start from full power, and
    first reduce the joint that relieves the constraint most for the power lost, unless the slack δ
    is cheaper. An infinite price makes the constraint hard.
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
    caps: tuple[float, float],
    spare: Array,
    aims: Records,
    observations: Array,
    memory: Records,
    torques: Array,
    steering: Array,
) -> None:
    """In the middle of a swing-up, replace the paper's `torques` by the linear program's, in place.

    `steering` receives the part of each new torque that does no work.
    """
    for i in range(len(spare)):
        x, own = state_of(observations[i]), memory[i]
        limit = usable_limit(spare[i], caps)
        energy, weaker = energy_of(c, x), min(limit[0], limit[1])
        deficit = (aims[i].target - energy) / weaker
        if (
            own.stage != SWING_UP
            or own.strayed
            or deficit < _MIN_DEFICIT
            or energy < _MIN_ENERGY * weaker
        ):
            continue
        own.peak_load = 0  # the paper's stabiliser is not acting

        now = distance(c, chart, tube, x)
        coasting = distance(c, chart, tube, forecast(c, x, np.zeros(2), dt, tube.action_steps))
        slope = np.empty(2)
        for joint in range(2):
            probe = np.zeros(2)
            probe[joint] = _PROBE * limit[joint]
            probed = distance(c, chart, tube, forecast(c, x, probe, dt, tube.action_steps))
            slope[joint] = (probed - coasting) / probe[joint]
        scale = weaker * min(deficit / _TAPER_ENERGY, 1.0)
        room = now - coasting + tube.pull * dt * (tube.radius * scale - now)
        price = tube.price * coasting / scale / dt

        # Power is measured with the speeds on the mode. Using the actual q̇ would also pump energy
        # into the deviation.
        speed = mode_state(c, chart, tube.nearness, energy, x)[2:]
        torque = most_power(speed, slope, room, price, limit)
        momentum = momentum_of(c, x)
        pumping = dot(x[2:], torque) / max(dot(x[2:], momentum), 1e-300)
        put(torques[i], torque)
        put(steering[i], torque - pumping * momentum)


class NNMLPController(NNMController):
    """The NNM controller, with a SwingUp torque that comes from a linear program.

    The program maximises the power along the mode, under a constraint on the distance from the
    mode. Its torque splits into τ = steering + p·M·q̇, and `torque_parts` reports the steering as
    "stabiliser".

    Args:
        env: The env to read the settings from. Both joints must have a motor.
        mode: The mode to follow: 1 is the slow one, and 2 the fast one.
        manifold: An `Eigenmanifold` or the path of its file. The default is
            `modes.load(mode, pendulum)`.
        k_p: The gain of the paper's stabiliser in 1/s², as for `NNMController`. That stabiliser
            acts at the start and the end of the swing-up, and once the pendulum has strayed.
        law: How the target on the mode is picked: "auto", "phase" or "nearest", as for
            `NNMController`.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.
    """

    # This controller deviates further from the mode on purpose. Only the milder orbits, which have
    # a valid phase, tolerate that.
    _STRAY_THRESHOLDS: Mapping[str, float] = {"phase": 1.0, "nearest": 0.3}
    _ELBOW_CAP = 1.25  # the program would use all of a strong elbow's torque, and leave the mode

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
            max(math.ceil(speed * tube.horizon / fast / _SAMPLES / _RK4_TURN), tube.sample_steps),
            max(math.ceil(speed * self.dt / _STEP_TURN), tube.action_steps),
        )

    def _stage_torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, own: Records, forced: int
    ) -> tuple[Array, Array]:
        parts = super()._stage_torques(observations, which, spare, own, forced)
        batch = self._caps, spare, self._aims[which], observations, own
        _reallocate(self._c, self.manifold.chart, self._tube, self.dt, *batch, *parts)
        return parts
