"""Size the filter from the rig and the pendulum. Nothing else is there to tune."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.estimation.motion import DAMPING, LINKS, SIZE, Known
from nnm_gym.physics.dry_friction import dry_friction
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, top_speed
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array, Unsupported

QUEUE = 64  # commands that the filter keeps, which bounds the delay

_LINK_DOUBT = 0.05  # how well each mass, centre of mass and inertia is taken to be known
_MODEL_ERROR = (
    1e-4  # of the peak gravity torque: the least torque noise, which covers the integrator
)
_FINEST = (
    1e-6  # rad and rad/s: the least noise of a sensor, which keeps the filter well conditioned
)
_STEP_TURN = 0.25  # rad, the most that a joint may turn in one step of RK4
_LONGEST_STEP = 0.005  # s, which dry friction needs


class Design(NamedTuple):
    nominal: Array  # z of the model at rest
    link_covariance: Array  # (5, 5), the doubt in its `Coefficients` when an episode starts
    known: Known
    dt: float  # s
    longest_step: float  # s
    whole_delay: int  # control steps
    rest_of_delay: float  # s
    angle_variance: float  # rad²
    speed_variance: float  # rad²/s²; infinite for differenced speeds, which tell nothing new
    shows_resets: bool  # whether the speeds are differenced and have no noise of their own
    start_variance: float  # of the speeds when an episode starts
    torque_noise: float  # N·m, of a motor
    model_error: float  # N·m, of any joint
    fast_rate: float  # 1/s, the fast mode's frequency


def design_filter(pendulum: Pendulum, rig: Rig, dt: float, start_noise: float) -> Design:
    """`start_noise` is the half-width of the speeds at the start of an episode, in rad/s."""
    whole, rest = rig.split_delay(max(round(dt / TIMESTEP), 1))
    if whole + 2 > QUEUE:
        raise Unsupported(
            f"the state estimator covers a delay of under {QUEUE - 1} control steps, and this rig "
            f"has {whole}; raise frame_skip, or pass estimate_state=False"
        )
    c, dry, differenced = pendulum.coefficients, dry_friction(pendulum), rig.speeds == "differenced"
    nominal = np.zeros(SIZE)
    nominal[LINKS:DAMPING], nominal[DAMPING:] = c[:5], (*pendulum.damping, *pendulum.friction)
    return Design(
        nominal,
        _link_covariance(pendulum),
        (c.armature2, dry.give1, dry.give2),
        dt,
        min(_STEP_TURN / top_speed(c), _LONGEST_STEP),
        whole,
        rest * TIMESTEP,
        rig.angle_step**2 / 12 + rig.angle_noise**2 + _FINEST**2,
        np.inf if differenced else rig.speed_noise**2 + _FINEST**2,
        differenced and not rig.speed_noise,
        start_noise**2 / 3 + rig.speed_noise**2 + _FINEST**2,
        rig.torque_noise,
        _MODEL_ERROR * pendulum.peak_gravity_torque,
        float(linear_modes(pendulum).frequencies[1]),
    )


def _link_covariance(pendulum: Pendulum) -> Array:
    """The coefficients move together, as they would if one of the links' parameters were off."""
    changes = []
    for name in ("mass", "com", "inertia"):
        for factors in 1 + _LINK_DOUBT * np.eye(2):
            values: Any = factors * getattr(pendulum, name)
            other = replace(pendulum, **{name: values})
            changes.append(np.subtract(other.coefficients[:5], pendulum.coefficients[:5]))
    return np.transpose(changes) @ np.array(changes)
