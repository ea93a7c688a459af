"""Swing up along a mode with the most power that a Lyapunov constraint allows.

The idea of choosing the steering and the pumping by one linear program comes from the sequel to the
paper (Natural Swing-Up of an Underpowered Double Pendulum, arXiv:2611.17575). The design here is
our own.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.controllers import laws
from nnm_gym.controllers.by_limit import Rows
from nnm_gym.controllers.laws import NO_TORQUE, Pair, dot, energy_of, forecast, mass_at
from nnm_gym.controllers.nnm.climb import SWING_UP, Aim, Design, usable_limit
from nnm_gym.controllers.nnm.improved import NNMController
from nnm_gym.modes.chart import Chart, nearest_state, state_on_ray
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.pendulum import Coefficients, top_speed
from nnm_gym.support.checks import Array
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
    nearness: float = 0.0  # as in `state_machine`
    sample_steps: int = 3  # RK4 steps for each predicted state
    action_steps: int = 2  # RK4 steps for one control step


# For each mode, in units of the fast mode's frequency and the elbow's gravity torque. Mode 2 does
# best with a soft pull onto the mode. That stalls mode 1, which has a hard constraint instead.
_TUBES = {1: Tube(1.5, 3.2, 0.3, 1.3, np.inf), 2: Tube(2.5, 1.4, 2.0, 0.0, 0.7)}


def mode_state(c: Coefficients, chart: Chart, nearness: float, energy: float, x: State) -> State:
    """The target on the orbit of this energy: at x's phase if `nearness` is 0, else nearest."""
    if nearness == 0:
        return state_on_ray(chart, energy, wrap(x[0]), x[2])
    return nearest_state(chart, energy, x, mass_at(c, x), nearness)


def distance(c: Coefficients, chart: Chart, tube: Tube, x: State) -> float:
    """The Lyapunov function, in √J: the predicted RMS deviation from the mode with the motors off.

    Predicting ahead averages out harmless oscillations about the mode, and reveals a drift early.
    """
    total = 0.0
    for _ in range(_SAMPLES):
        x = forecast(c, x, NO_TORQUE, tube.horizon / _SAMPLES, tube.sample_steps)
        deviation = laws.error(x, mode_state(c, chart, tube.nearness, energy_of(c, x), x))
        total += laws.deviation_energy(mass_at(c, x), deviation, tube.spring)
    return np.sqrt(total / _SAMPLES)


def most_power(speed: Pair, slope: Pair, room: float, price: float, limit: Pair) -> Pair:
    """Returns the τ that maximises speedᵀ·τ − price·δ, subject to slopeᵀ·τ ≤ room + δ and δ ≥ 0.

    τ also stays within `limit`. This is a fractional knapsack problem. Start from full power, and
    first reduce the joint that relieves the constraint most for the power lost, unless the slack δ
    is cheaper. An infinite price makes the constraint hard.
    """
    torque = np.sign(speed[0]) * limit[0], np.sign(speed[1]) * limit[1]
    first = 0 if abs(speed[0] * slope[1]) < abs(speed[1] * slope[0]) else 1
    for joint in (first, 1 - first):
        excess = dot(slope, torque) - room
        if excess > 0 and abs(speed[joint]) < price * abs(slope[joint]):
            reduced = laws.clip(torque[joint] - excess / slope[joint], limit[joint])
            torque = (torque[0], reduced) if joint else (reduced, torque[1])
    return torque


@compiled
def _reallocate(
    tube: Tube,
    settings: tuple[Plain, Plain, Plain, Plain, Plain],
    rows: Rows,
    observations: Array,
    spare: Array,
    memory: Records,
    parts: Array,
) -> None:
    """In the middle of a swing-up, replace the `parts` of `state_machine` by the linear program's.

    The second is then the part of the torque that does no work.
    """
    c, design, chart = Coefficients(*settings[0]), Design(*settings[1]), Chart(*settings[3])
    dt, target = design.dt, Aim(*settings[4]).target
    for i in rows:
        x, own = laws.state_of(observations, i), memory[i]
        limit = usable_limit((spare[i, 0], spare[i, 1]), design.caps)
        energy, weaker = energy_of(c, x), min(limit[0], limit[1])
        deficit = (target - energy) / weaker
        is_at_an_end = deficit < _MIN_DEFICIT or energy < _MIN_ENERGY * weaker
        if own.stage != SWING_UP or own.strayed or is_at_an_end:
            continue
        own.peak_load = 0  # the paper's stabiliser is not acting

        probe1, probe2, distances = _PROBE * limit[0], _PROBE * limit[1], np.empty(4)
        # One call in a loop compiles much sooner than four, since each is inlined.
        for k, torque in enumerate((NO_TORQUE, NO_TORQUE, (probe1, 0.0), (0.0, probe2))):
            ahead = forecast(c, x, torque, dt, tube.action_steps) if k else x
            distances[k] = distance(c, chart, tube, ahead)
        now, coasting, probed1, probed2 = distances
        slope = (probed1 - coasting) / probe1, (probed2 - coasting) / probe2
        scale = weaker * min(deficit / _TAPER_ENERGY, 1.0)
        room = now - coasting + tube.pull * dt * (tube.radius * scale - now)
        price = tube.price * coasting / scale / dt

        # Power is measured with the speeds on the mode. Using the actual q̇ would also pump energy
        # into the deviation.
        speed = mode_state(c, chart, tube.nearness, energy, x)[2:]
        torque = most_power(speed, slope, room, price, limit)
        momentum = laws.times(mass_at(c, x), x[2:])
        pumping = dot(x[2:], torque) / max(dot(x[2:], momentum), 1e-300)
        for k in range(2):
            parts[0, i, k], parts[1, i, k] = torque[k], torque[k] - pumping * momentum[k]


class NNMLPController(NNMController):
    """The NNM controller, with a SwingUp torque that comes from a linear program.

    The program maximises the power along the mode, under a constraint on the distance from the
    mode. Its torque splits into τ = steering + p·M·q̇, and `torque_parts` reports the steering as
    "stabiliser".

    It takes the arguments of `NNMController`: `env`, `mode`, `manifold`, `k_p`, `law`, `without`,
    `compensate_friction` and `estimate_state`. The paper's stabiliser acts at the start and the end
    of the swing-up, and once the pendulum has strayed.
    """

    # This controller deviates further from the mode on purpose. Only the milder orbits, which have
    # a valid phase, tolerate that.
    _STRAY_THRESHOLDS: Mapping[str, float] = {"phase": 1.0, "nearest": 0.3}
    _ELBOW_CAP = 1.25  # the program would use all of a strong elbow's torque, and leave the mode

    @cached_property
    def _tube(self) -> Tube:
        tube, fast, weight = _TUBES[self.manifold.mode], self._rates[1], self._c.weight2
        speed = top_speed(self._c)
        return Tube(
            tube.horizon / fast,
            tube.spring * fast,
            tube.pull * fast,
            tube.radius / np.sqrt(weight),
            tube.price * weight,
            self._nearness[0],
            max(math.ceil(speed * tube.horizon / fast / _SAMPLES / _RK4_TURN), tube.sample_steps),
            max(math.ceil(speed * self.dt / _STEP_TURN), tube.action_steps),
        )

    def _climb(self, *arguments: Any) -> None:
        super()._climb(*arguments)
        _reallocate(self._tube, *arguments[:-2])
