"""The control laws with which the improved NNM controllers climb a mode, for a single state."""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.laws import dot, times, torque_headroom
from nnm_gym.modes.chart import Chart, nearest_state, state_on_ray
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_START_GAIN = 0.01  # the paper's β
_TRANSIENT_END = 0.15  # fraction of E_max by which the initial deviation has died away
# The deviation that `small_swing_torque` may cause, in units of `deviation_scale`.
_SMALL_SWING_DEVIATION = 5.0
# Where the family of orbits bends sharply, full pumping saturates the stabiliser, and the pendulum
# leaves the orbit. The "nearest" law then pumps less for a while, and this sets how much less.
_SATURATION_GAIN = 20.0
_LEAST_PUMPING = 0.15  # sensor noise also saturates the stabiliser, and must not stop the pumping


class Design(NamedTuple):
    """The gains, which are the same at every torque limit."""

    k_p: float  # 1/s²
    k_d: float  # 1/s
    dt: float  # s
    lead: float  # s, how far ahead the state is for which the torque is computed
    brake_rate: float  # 1/s, the braking rate of the Bootstrap stage
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    shape: Array  # the mode's linear shape
    # Pumping eases off at an energy error of tanh_width + tanh_angle · the weaker limit.
    tanh_width: float  # J
    tanh_angle: float  # rad
    caps: tuple[float, float]  # each motor's largest torque, as a multiple of the other's limit
    projects: bool  # whether torques are limited by `saturate`, and not clipped
    starts_early: bool  # whether Bootstrap may end before the pendulum is at rest
    holds_early: bool  # whether Hold may begin before a turning point
    stray_threshold: float  # for `has_strayed`, in units of `deviation_scale`
    small_swing_energy: float  # J, up to which `small_swing_torque` may act
    load_decay: float  # the factor by which the stabiliser's peak load decays in one step
    # The weight of angles against speeds in the "nearest" law, in 1/s, or 0 for the "phase" law.
    # The first applies from the start, and the second once the pendulum has strayed from the mode.
    nearness: tuple[float, float]


def mode_state(c: Coefficients, chart: Chart, nearness: float, energy: float, x: Array) -> Array:
    """Returns the target state on the orbit of this energy.

    It has the same phase as `x` if `nearness` is 0, and is otherwise the state nearest to `x`.
    """
    if nearness == 0:
        return state_on_ray(chart, energy, wrap(x[0]), x[2])
    return nearest_state(chart, energy, x, mass_matrix(c, x[1]), nearness)


def sampled_gains(rate: float, dt: float) -> tuple[float, float]:
    """Returns the k_p and k_d that give critical damping at `rate` under sampled control.

    The torque is held for `dt`, and computed for the state half a step ahead. As dt shrinks, the
    gains approach the paper's k_p = rate² and k_d = 2·√k_p.
    """
    pole = np.exp(-rate * dt)
    return ((1 - pole) / dt) ** 2, (1 - pole**2) / dt


def start_torque(mass: Array, shape: Array) -> Array:
    """τ = β·M·v, a nudge along the linear mode's shape v."""
    return _START_GAIN * times(mass, shape)


def stabiliser_torque(mass: Array, deviation: Array, k_p: float, k_d: float) -> Array:
    """τ_M = M·(−k_p·Δq − k_d·Δq̇)."""
    acceleration1 = -k_p * deviation[0] - k_d * deviation[2]
    acceleration2 = -k_p * deviation[1] - k_d * deviation[3]
    return times(mass, np.array((acceleration1, acceleration2)))


def energy_torque(
    mass: Array, speed: Array, deficit: float, width: float, dt: float, base: Array, limit: Array
) -> Array:
    """τ_E = α·tanh(deficit / width)·M·q̇, with the largest α that `base` leaves room for.

    The width is at least the work of one step at full α. A smaller one would overshoot and chatter.
    """
    momentum = times(mass, speed)
    headroom = torque_headroom(base, np.sign(deficit) * momentum, limit)
    work_of_a_step = headroom * dot(speed, momentum) * dt
    return headroom * np.tanh(deficit / max(width, work_of_a_step)) * momentum


def small_swing_torque(
    mass: Array, shape: Array, speed: Array, energy: float, limit: Array
) -> Array:
    """Pump along M·v, with v the linear mode's shape, and add the torque that this leaves unused.

    The added part, up to the weaker limit, follows the swing as a sine. It adds power, and makes
    the pendulum oscillate a little about the mode. A stabiliser would waste torque on that
    oscillation, so none acts.
    """
    along = times(mass, shape)
    plain = torque_headroom(np.zeros(2), along, limit) * along
    full = np.sign(shape) * np.maximum(np.abs(plain), min(limit[0], limit[1]))
    swing = dot(along, speed) / np.sqrt(2 * energy * dot(along, shape))
    return np.sign(swing) * plain + swing * (full - plain)


def deviation_scale(c: Coefficients, limit: float) -> float:
    """The scale, in J, of the deviations that a motor causes, and can correct."""
    return limit**2 / c.weight2


def has_strayed(
    c: Coefficients, design: Design, share: float, off_mode: float, weaker: float
) -> bool:
    """Whether the deviation is larger than in a normal swing-up. `share` is E / E_max."""
    return share > _TRANSIENT_END and off_mode > design.stray_threshold * deviation_scale(c, weaker)


def is_small_swing(
    c: Coefficients, design: Design, energy: float, off_mode: float, weaker: float
) -> bool:
    """Whether the swing is small, and no further off the mode than `small_swing_torque` puts it."""
    return (
        energy < design.small_swing_energy
        and off_mode < _SMALL_SWING_DEVIATION * deviation_scale(c, weaker)
    )


def pumping_share(peak_load: float) -> float:
    """The fraction of the pumping to keep. `peak_load` is the stabiliser's torque / limit."""
    return max(1 / (1 + _SATURATION_GAIN * max(peak_load - 1, 0.0) ** 2), _LEAST_PUMPING)
