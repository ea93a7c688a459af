"""The laws by which the modal controllers climb a mode. Each takes one state."""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.hold import Hold
from nnm_gym.controllers.parts.laws import (
    dot,
    times,
    torque_headroom,
)
from nnm_gym.modes.chart import Chart, nearest_state, state_on_ray
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

_UNDER_WAY = 0.15  # of E_max: by here the deviation of the start has died away
_SWAY = 5.0  # in units of `sway`: the deviation that `small_swing_torque` may cause
# Where a family bends sharply, full pumping drives the stabiliser past its limit, and the orbit is
# lost. The nearest law then pumps less for a while.
_CAUTION = 20.0
_LEAST_PUMPING = 0.15  # sensor noise strains it too, and must not stall the climb


class Design(NamedTuple):
    """The gains, which are the same at every torque limit."""

    k_p: float  # 1/s²
    k_d: float  # 1/s
    dt: float  # s
    brake_rate: float  # 1/s, of the bootstrap
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    shape: Array  # the mode's linear shape
    tanh_width: float  # rad
    hold: Hold
    trouble: float  # in units of `sway`
    free_energy: float  # J, up to which `small_swing_torque` may act
    fading: float  # of the strain, in a step
    # 1/s, weighs angles against speeds in the nearest law, and is 0 for the phase law: at first,
    # and after trouble.
    nearness: tuple[float, float]


def mode_state(c: Coefficients, chart: Chart, nearness: float, energy: float, x: Array) -> Array:
    """The state to steer for, on the orbit of this energy: that of x's phase, or the nearest."""
    if nearness == 0:
        return state_on_ray(chart, energy, wrap(x[0]), x[2])
    return nearest_state(chart, energy, x, mass_matrix(c, x[1]), nearness)


def sampled_gains(rate: float, dt: float) -> tuple[float, float]:
    """k_p and k_d that damp critically at `rate` when held for `dt` and led by half of that.

    As dt shrinks they become the paper's k_p = rate² and k_d = 2·√k_p.
    """
    pole = np.exp(-rate * dt)
    return ((1 - pole) / dt) ** 2, (1 - pole**2) / dt


def stabiliser_torque(mass: Array, deviation: Array, k_p: float, k_d: float) -> Array:
    """τ_M = M·(−k_p·Δq − k_d·Δq̇)."""
    acceleration1 = -k_p * deviation[0] - k_d * deviation[2]
    acceleration2 = -k_p * deviation[1] - k_d * deviation[3]
    return times(mass, np.array((acceleration1, acceleration2)))


def energy_torque(
    mass: Array, speed: Array, lack: float, width: float, dt: float, base: Array, limit: Array
) -> Array:
    """τ_E = α·tanh(lack / width)·M·q̇, with the largest α that the torque `base` leaves room for.

    The width is never less than the work of one step at full α, which would overshoot and chatter.
    """
    momentum = times(mass, speed)
    headroom = torque_headroom(base, np.sign(lack) * momentum, limit)
    return headroom * np.tanh(lack / max(width, headroom * dot(speed, momentum) * dt)) * momentum


def small_swing_torque(
    mass: Array, shape: Array, speed: Array, energy: float, limit: Array
) -> Array:
    """Pumping along the linear mode's M·v, and with what that leaves idle of the weaker limit.

    The idle part follows the swing as a sine. It adds power, and makes the pendulum sway a little
    about the mode. A stabiliser would spend the motors on that sway, so none acts.
    """
    along = times(mass, shape)
    plain = torque_headroom(np.zeros(2), along, limit) * along
    full = np.sign(shape) * np.maximum(np.abs(plain), min(limit[0], limit[1]))
    swing = dot(along, speed) / np.sqrt(2 * energy * dot(along, shape))
    return np.sign(swing) * plain + swing * (full - plain)


def sway(c: Coefficients, limit: float) -> float:
    """The scale, in J, of the deviations that a motor causes, and can correct."""
    return limit**2 / c.weight2


def is_losing(
    c: Coefficients, design: Design, share: float, off_mode: float, weaker: float
) -> bool:
    """Whether the climb, at this share of E_max, is further off the mode than a sound one gets."""
    return share > _UNDER_WAY and off_mode > design.trouble * sway(c, weaker)


def only_sways(
    c: Coefficients, design: Design, energy: float, off_mode: float, weaker: float
) -> bool:
    """Whether the swing is small, and no further off the mode than `small_swing_torque` puts it."""
    return energy < design.free_energy and off_mode < _SWAY * sway(c, weaker)


def eased(strain: float) -> float:
    """The share of the pumping that is left, after the stabiliser asked for `strain` limits."""
    return max(1 / (1 + _CAUTION * max(strain - 1, 0.0) ** 2), _LEAST_PUMPING)
