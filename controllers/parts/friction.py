"""Learn each joint's friction from the observations, and add the torque that cancels it.

After each step, the momentum that a joint lacks against the frictionless model's forecast is put
down to a torque f·sign(q̇) + b·q̇, and least squares over the episode gives f and b. What they do
not explain counts against them, so that noise, a push or a wrong mass is rarely taken for friction.
With a true model and no friction, both are exactly zero.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.laws import clip, energy_of, error, forecast, momentum_of, state_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array

# What a sub-env remembers, twice: for the shoulder, and then for the elbow.
(
    _DRY,  # f, N·m
    _VISCOUS,  # b, N·m·s/rad
    _SPEED,  # when the step began
    _NEXT_ANGLE,  # the forecast for its end
    _NEXT_SPEED,
    _S,  # the smoothed sign of the speed
    _V,  # the smoothed speed
    _R,  # the smoothed torque that was lost
    _SS,  # the sums of their products
    _SV,
    _VV,
    _SR,
    _VR,
    _RR,
    _SAMPLES,  # how many independent samples those are worth
    _FIELDS,
) = range(16)
MEMORY_SIZE = 2 * _FIELDS + 1
_IDLE = -1  # and last, the seconds that it has spent near hanging

# A joint may be stuck below this speed: a share of the lean that the motors can hold, swung at the
# fast mode's frequency. That is 0.03 rad/s at 0.5 N·m.
_SLIDING = 0.04
_RESET = 0.15  # rad; an angle so far from the forecast was not reached by this step
_EVIDENCE = 9.0  # squared standard errors that an estimate must exceed
_RIDGE = 0.1  # of the typical speed; until a joint has moved faster, all is put down to f
_NEGLIGIBLE = 0.005  # of the limit
_LOW = 0.05  # rad, times the peak gravity torque: a swing of more energy is never pushed
# rad from upright. Nearer, friction only helps, and too high an estimate would keep up a tremor.
_BALANCED = 0.03
_LEAST_SPARE = 0.05  # of the limit: the laws get this much even if friction takes it all


class Observer(NamedTuple):
    dt: float  # s
    steps: int  # RK4 steps of a forecast over dt
    rate: float  # 1/s, the fast mode's frequency: of the smoothing, and the typical speed
    patience: float  # s near hanging, after which the pendulum is taken to be stuck


def _joint(memory: Array, k: int) -> Array:
    """A joint's fields, which lie at the end of one sub-env's memory."""
    return memory[len(memory) - MEMORY_SIZE + k * _FIELDS :]


def friction_at(memory: Array, k: int, speed: float) -> float:
    """f + b·|q̇| of joint k in N·m, as one sub-env's memory has it."""
    return _joint(memory, k)[_DRY] + _joint(memory, k)[_VISCOUS] * abs(speed)


def mean_friction(dry: float, viscous: float, first: float, last: float) -> float:
    """The mean of f·sign(q̇) + b·q̇ over a step in which q̇ goes evenly from `first` to `last`."""
    return (first + last) * (dry / max(abs(first) + abs(last), 1e-300) + viscous / 2)


def _add_sample(joint: Array, speed: float, lost: float, weight: float) -> None:
    """All three signals pass one filter, which keeps their relation and takes out the noise that
    comes of differencing speeds."""
    blend = 1 - np.exp(-weight)
    s = joint[_S] = joint[_S] + blend * (np.sign(speed) - joint[_S])
    v = joint[_V] = joint[_V] + blend * (speed - joint[_V])
    r = joint[_R] = joint[_R] + blend * (lost - joint[_R])
    for place, product in enumerate((s * s, s * v, v * v, s * r, v * r, r * r, blend)):
        joint[_SS + place] += product


def _fit(joint: Array, speed: float, negligible: float) -> None:
    """Least squares with f, b ≥ 0, shrunk by the doubt that the residual leaves."""
    ss, sv, vv, sr, vr = joint[_SS], joint[_SV], joint[_VV], joint[_SR], joint[_VR]
    vv += (_RIDGE * speed) ** 2
    viscous = max((ss * vr - sv * sr) / (ss * vv - sv * sv), 0.0)
    dry = max((sr - viscous * sv) / ss, 0.0)
    viscous = max((vr - dry * sv) / vv, 0.0)
    explained, samples = dry * sr + viscous * vr, joint[_SAMPLES] - 1
    trust = 0.0
    if explained > 0 and samples > 0 and dry + viscous * speed > negligible:
        trust = max(1 - _EVIDENCE * (joint[_RR] - explained) / (samples * explained), 0.0)
    joint[_DRY], joint[_VISCOUS] = trust * dry, trust * viscous


def _unstick(
    c: Coefficients, observer: Observer, x: Array, limit: Array, memory: Array, torque: Array
) -> None:
    """Push a pendulum that stays near hanging, for half a period of the fast mode.

    Dry friction kills the small swing that a feedback law starts from, and shows only in motion.
    Near means with about the energy of the lean that the weaker motor can hold.
    """
    energy, peak, pushed = energy_of(c, x), peak_gravity(c), memory[_IDLE] - observer.patience
    weaker = min(limit[0], limit[1]) or max(limit[0], limit[1])
    if 0 < pushed < np.pi / observer.rate and energy < _LOW * peak:
        torque[0], torque[1] = limit[0], -limit[1]
    elif pushed > 0 or energy > min(weaker**2 / peak, _LOW * peak):
        memory[_IDLE] = 0
    memory[_IDLE] += observer.dt


def _next_state(
    c: Coefficients, observer: Observer, x: Array, torque: Array, limit: Array
) -> Array:
    applied = np.array((clip(torque[0], limit[0]), clip(torque[1], limit[1])))
    return forecast(c, x, applied, observer.dt, observer.steps)


@compiled
def learn(
    c: Coefficients, observer: Observer, limits: Array, observations: Array, memory: Array
) -> Array:
    """Update the estimates. Gives the torque (n, 2) that friction leaves to a control law."""
    spare = limits.copy()
    for i in range(len(limits)):
        x, joints = state_of(observations[i]), (_joint(memory[i], 0), _joint(memory[i], 1))
        shoulder, elbow = joints
        ahead = np.array(
            (shoulder[_NEXT_ANGLE], elbow[_NEXT_ANGLE], shoulder[_NEXT_SPEED], elbow[_NEXT_SPEED])
        )
        miss = error(x, ahead)
        expected, found = momentum_of(c, ahead), momentum_of(c, x)
        creep = _SLIDING * observer.rate * max(limits[i, 0], limits[i, 1]) / peak_gravity(c)
        for k, joint in enumerate(joints):
            before, after = joint[_SPEED], x[2 + k]
            slides = before * after > 0 and min(abs(before), abs(after)) > creep
            if slides and max(abs(miss[0]), abs(miss[1])) < _RESET:
                lost = (expected[k] - found[k]) / observer.dt
                _add_sample(joint, (before + after) / 2, lost, observer.rate * observer.dt)
                _fit(joint, observer.rate, _NEGLIGIBLE * limits[i, k])
            left = limits[i, k] - friction_at(memory[i], k, after)
            spare[i, k] = max(left, _LEAST_SPARE * limits[i, k])
    return spare


@compiled
def compensate(
    c: Coefficients,
    observer: Observer,
    limits: Array,
    observations: Array,
    memory: Array,
    torques: Array,
) -> None:
    """Add to `torques` the friction of the motion that they are meant to cause."""
    for i in range(len(limits)):
        x, torque, limit = state_of(observations[i]), torques[i], limits[i]
        _unstick(c, observer, x, limit, memory[i], torque)
        ahead = _next_state(c, observer, x, torque, limit)
        lean = error(x, GOAL)
        rough = friction_at(memory[i], 0, 1.0) + friction_at(memory[i], 1, 1.0) > 0
        if rough and max(abs(lean[0]), abs(lean[1])) > _BALANCED:
            for k in range(2):
                joint = _joint(memory[i], k)
                torque[k] += mean_friction(joint[_DRY], joint[_VISCOUS], x[2 + k], ahead[2 + k])
            ahead = _next_state(c, observer, x, torque, limit)
        for k in range(2):
            joint = _joint(memory[i], k)
            joint[_SPEED], joint[_NEXT_ANGLE], joint[_NEXT_SPEED] = x[2 + k], ahead[k], ahead[2 + k]
