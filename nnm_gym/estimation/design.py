"""Derive the Kalman filter's settings from the rig and the pendulum, with nothing to tune."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.estimation.motion import DAMPING, LINKS, SIZE, KnownParameters
from nnm_gym.physics.dynamics import dry_friction
from nnm_gym.physics.jit import Plain
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, top_speed
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array, Unsupported

QUEUE = 64  # the number of past commands that the filter keeps, which bounds the delay

_LINK_UNCERTAINTY = 0.05  # relative standard deviation of each mass, centre of mass and inertia
# The least torque noise, as a fraction of the peak gravity torque. It covers integration error.
_MODEL_ERROR = 1e-4
_MIN_SENSOR_NOISE = 1e-6  # rad and rad/s; this floor keeps the filter well conditioned
_MAX_TURN_PER_STEP = 0.25  # rad, the most that a joint may turn in one step of RK4
_FASTEST = 2.0  # times the top speed at the energy of upright; that takes four times the energy
_LONGEST_STEP = 0.005  # s; dry friction needs steps this short


class Design(NamedTuple):
    """The filter's constant settings."""

    nominal: Array  # the filter's vector z for the nominal pendulum, hanging at rest
    link_covariance: Array  # (5, 5), the initial covariance of the first five `Coefficients`
    known: KnownParameters
    dt: float  # s
    longest_step: float  # s
    whole_delay: int  # control steps
    rest_of_delay: float  # s
    angle_variance: float  # rad²
    speed_variance: float  # rad²/s²; infinite for differenced speeds, which add no information
    shows_resets: bool  # whether speeds are differenced and noise-free, so a reset reads exactly 0
    start_variance: float  # rad²/s², the variance of the speeds at the start of an episode
    torque_noise: float  # N·m, the standard deviation at a joint that has a motor
    model_error: float  # N·m, the standard deviation of further torque noise at every joint
    fast_rate: float  # 1/s, the fast mode's frequency
    fastest: float  # rad/s; a differenced speed beyond this is taken to come from a wrong reading


def design_filter(pendulum: Pendulum, rig: Rig, dt: float, start_noise: float) -> Plain:
    """Return the filter's settings. `start_noise` is the initial speeds' half-width, in rad/s."""
    whole, rest = rig.split_delay(max(round(dt / TIMESTEP), 1))
    if whole + 2 > QUEUE:
        raise Unsupported(
            f"the state estimator covers a delay of under {QUEUE - 1} control steps, and this rig "
            f"has {whole}; raise frame_skip, or pass estimate_state=False"
        )
    c, dry, differenced = pendulum.coefficients, dry_friction(pendulum), rig.speeds == "differenced"
    nominal = np.zeros(SIZE)
    nominal[LINKS:DAMPING], nominal[DAMPING:] = c[:5], (*pendulum.damping, *pendulum.friction)
    design = Design(
        nominal,
        _link_covariance(pendulum),
        (c.armature2, dry.regulariser1, dry.regulariser2),
        dt,
        min(_MAX_TURN_PER_STEP / top_speed(c), _LONGEST_STEP),
        whole,
        rest * TIMESTEP,
        rig.angle_variance + _MIN_SENSOR_NOISE**2,
        np.inf if differenced else rig.speed_noise**2 + _MIN_SENSOR_NOISE**2,
        differenced and not rig.speed_noise,
        start_noise**2 / 3 + rig.speed_noise**2 + _MIN_SENSOR_NOISE**2,
        rig.torque_noise,
        _MODEL_ERROR * pendulum.peak_gravity_torque,
        float(linear_modes(pendulum).frequencies[1]),
        _FASTEST * top_speed(c),
    )
    return tuple(design)


def _link_covariance(pendulum: Pendulum) -> Array:
    """Return the coefficients' covariance, given independent errors in the link parameters."""
    changes = []
    for name in ("mass", "com", "inertia"):
        for factors in 1 + _LINK_UNCERTAINTY * np.eye(2):
            values: Any = factors * getattr(pendulum, name)
            other = replace(pendulum, **{name: values})
            changes.append(np.subtract(other.coefficients[:5], pendulum.coefficients[:5]))
    return np.transpose(changes) @ np.array(changes)
