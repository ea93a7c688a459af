"""An extended Kalman filter on the state, the links' parameters and the joints' friction.

Call `correct` with each observation, and then `predict` with the command that followed it. The
prediction uses the torque that really acts, after the rig's delay. If an innovation is too large
for the filter's covariance, the filter assumes that the pendulum was pushed. If an angle is far
from its prediction, the filter restarts the state estimate from the measurement.
"""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.estimation import steps
from nnm_gym.estimation.design import QUEUE, Design
from nnm_gym.estimation.motion import COLUMNS, DAMPING, FRICTION, LINKS, SIZE, advance
from nnm_gym.physics.dynamics import trig_of, wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Fields, Record, Records

_DIVERGED = 1e10  # rad/s; RK4 gets there from the speed that explains a jump of the angles

FIELDS: Fields = {
    "state": (4,),  # the prediction for the next observation
    "links": (5,),  # the first five of the pendulum's `coefficients`
    "damping": (2,),  # N·m·s/rad
    "friction": (2,),  # N·m
    "covariance": (SIZE, SIZE),  # of the four fields above, in that order
    "commands": (QUEUE, 2),  # N·m, the latest first
    "reading": (2,),  # the last measured angles
    "started": (),
}


def _measured(observation: Array) -> State:
    cos1, sin1, cos2, sin2, v1, v2 = observation
    return np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2


def _vector(own: Record) -> Array:
    z = np.empty(SIZE)
    for k in range(4):
        z[k] = own.state[k]
    for k in range(5):
        z[LINKS + k] = own.links[k]
    for k in range(2):
        z[DAMPING + k], z[FRICTION + k] = own.damping[k], own.friction[k]
    return z


def _store(own: Record, z: Array) -> None:
    for k in range(4):
        own.state[k] = wrap(z[k]) if k < 2 else z[k]
    for k in range(5):
        own.links[k] = z[LINKS + k]
    for k in range(2):
        own.damping[k], own.friction[k] = z[DAMPING + k], z[FRICTION + k]


def _start_state(design: Design, x: State, z: Array, covariance: Array) -> None:
    """Set the state estimate to the measurement `x`, and reset the state's covariance."""
    has_speeds = design.speed_variance < np.inf
    steps.forget(covariance, SIZE, 0, LINKS)
    for k in range(2):
        z[k], covariance[k, k] = x[k], design.angle_variance
        # A wrong reading gives a differenced speed that no pendulum has.
        is_possible = abs(x[2 + k]) < design.fastest or has_speeds
        z[2 + k] = x[2 + k] if is_possible else 0.0
        lag = x[2 + k] * design.fast_rate * design.dt  # the possible error of a differenced speed
        unmeasured = design.start_variance + lag**2
        covariance[2 + k, 2 + k] = design.speed_variance if has_speeds else unmeasured


def _is_a_new_start(design: Design, own: Record, x: State) -> bool:
    far = has_moved = False
    for k in range(2):
        spread = np.sqrt(own.covariance[k, k] + design.angle_variance)
        far |= not abs(wrap(x[k] - own.state[k])) < steps.RESTART_DISTANCE + 6 * min(spread, 0.5)
        has_moved |= abs(wrap(x[k] - own.reading[k])) > 1e-6
    return far or (design.shows_resets and has_moved and x[2] == 0 and x[3] == 0)


@compiled
def follow_on(fields: Plain, memory: Records, observations: Array) -> NDArray[np.bool_]:
    """Return, for each row, whether the observation can continue the filter's current episode."""
    design, follows = Design(*fields), np.empty(len(memory), np.bool_)
    for i in range(len(memory)):
        follows[i] = not _is_a_new_start(design, memory[i], _measured(observations[i]))
    return follows


@compiled
def correct(fields: Plain, memory: Records, limits: Array, observations: Array) -> Array:
    """Update the filters with `observations`, and return the estimated observations (n, 6).

    The estimates are for the moment at which the next command will act.
    """
    design = Design(*fields)
    estimates, no_slopes = np.empty_like(observations), np.empty((0, COLUMNS))
    for i in range(len(memory)):
        own, x = memory[i], _measured(observations[i])
        z, is_new = _vector(own), not own.started or _is_a_new_start(design, own, x)
        if not is_new:
            steps.update_or_push(design, limits[i], x, z, own.covariance, SIZE)
        if not (own.started and steps.is_plausible(design, z)):
            steps.reset_parameters(design, limits[i], z, own.covariance, SIZE)
            is_new = True
        if is_new:
            _start_state(design, x, z, own.covariance)
        _store(own, z)
        own.reading[0], own.reading[1], own.started = x[0], x[1], 1

        for age in range(design.whole_delay, -1, -1):
            duration = design.rest_of_delay if age == design.whole_delay else design.dt
            advance(z, design.known, own.commands[age], duration, design.longest_step, no_slopes)
        if not abs(z[2]) + abs(z[3]) < _DIVERGED:  # the filter restarts at the next reading
            z[0], z[1], z[2], z[3] = x
        for k, value in enumerate((*trig_of(z[0], z[1]), z[2], z[3])):
            estimates[i, k] = value
    return estimates


@compiled
def predict(fields: Plain, memory: Records, limits: Array, torques: Array) -> None:
    """Advance the estimates by one control step, in which `torques` (n, 2) were commanded."""
    design = Design(*fields)
    for i in range(len(memory)):
        own, limit, age = memory[i], limits[i], design.whole_delay
        for k in range(2):
            for older in range(age + 1, 0, -1):
                own.commands[older, k] = own.commands[older - 1, k]
            own.commands[0, k] = min(max(torques[i, k], -limit[k]), limit[k])
        z, slopes = _vector(own), steps.new_slopes()
        for older, duration in ((1, design.rest_of_delay), (0, design.dt - design.rest_of_delay)):
            torque = own.commands[age + older]
            advance(z, design.known, torque, duration, design.longest_step, slopes)
        shoulder = steps.torque_variance(design, own.state[2], z, own.covariance, limit, 0)
        elbow = steps.torque_variance(design, own.state[3], z, own.covariance, limit, 1)
        steps.propagate_covariance(slopes, (shoulder, elbow), own.covariance, SIZE)
        _store(own, z)
