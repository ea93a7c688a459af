"""Estimate each joint's friction from the observations, and add the torque that cancels it.

After each step, a joint's momentum is compared with the frictionless model's prediction. The loss
is attributed to a torque f·sign(q̇) + b·q̇, and least squares over the episode gives f and b. A
large residual shrinks both estimates, so that noise, a push or a wrong mass is rarely mistaken for
friction. With a correct model and no friction, both are exactly zero. If the controller has a state
estimator, the model uses the estimated link parameters.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers import laws
from nnm_gym.controllers.laws import Pair, clipped, error, forecast, mass_at, state_of, times
from nnm_gym.controllers.layers import Layer, Signals
from nnm_gym.controllers.layers.estimator import estimated_links, with_links
from nnm_gym.physics.dynamics import DryFriction, regularisers_of
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.pendulum import Coefficients, Pendulum, peak_gravity
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Fields, Record, Records, record_type

# Each pair is for the shoulder and the elbow.
FIELDS: Fields = {
    "dry": (2,),  # f, N·m
    "viscous": (2,),  # b, N·m·s/rad
    "trust": (2,),  # from 0 to 1, the factor by which the fit was shrunk to give f and b
    "speed": (2,),  # at the start of the step
    "forecast": (4,),  # the predicted state at the end of the step
    "smoothed": (2, 3),  # the sign of the speed s, the speed v, and the torque that was lost r
    "sums": (2, 3, 3),  # of the products of those three
    "samples": (2,),  # the effective number of independent samples in those sums
    "idle": (),  # s that the pendulum has spent near hanging
}

# A joint may be stuck below a threshold speed. The threshold is this fraction of the lean that the
# motors can hold, times the fast mode's frequency. That is 0.03 rad/s at 0.5 N·m.
_MIN_SLIDING = 0.04
_RESET_JUMP = 0.15  # rad; an angle this far from the prediction means a reset, and is not used
_EVIDENCE = 9.0  # squared standard errors that an estimate must exceed
# Fraction of the typical speed. Until a joint has moved faster, all its friction counts as dry.
_RIDGE = 0.1
_NEGLIGIBLE = 0.005  # fraction of the limit below which friction is ignored
# Friction on a joint without a motor is ignored if, at 1 rad/s, it is below this fraction of the
# peak gravity torque.
_NEGLIGIBLE_PASSIVE = 1e-4
# rad. A swing with more energy than this times the peak gravity torque is never pushed.
_MAX_PUSH_ENERGY = 0.05
# Friction is not cancelled within this many rad of upright. It only helps there, and an
# overestimate would sustain an oscillation.
_BALANCE_ANGLE = 0.03
_LEAST_SPARE = 0.05  # fraction of the limit that the control law gets, however high the friction


class Observer(NamedTuple):
    dt: float  # s
    steps: int  # RK4 steps of a forecast over dt
    rate: float  # 1/s, the fast mode's frequency. It sets the smoothing and the typical speed.
    push_delay: float  # s near hanging, after which the pendulum is taken to be stuck


def friction_at(own: Record, k: int, speed: float) -> float:
    """Returns the estimated friction f + b·|q̇| of joint k, in N·m, from one sub-env's record."""
    return own.dry[k] + own.viscous[k] * abs(speed)


def torque_error(own: Record, k: int) -> float:
    """Returns the RMS torque on joint k that the frictionless model does not explain, in N·m."""
    return np.sqrt(own.sums[k, 2, 2] / (own.sums[k, 0, 0] + 1e-300))


def mean_friction(dry: float, viscous: float, first: float, last: float) -> float:
    """The mean of f·sign(q̇) + b·q̇ over a step in which q̇ goes evenly from `first` to `last`."""
    return (first + last) * (dry / max(abs(first) + abs(last), 1e-300) + viscous / 2)


def _add_sample(own: Record, k: int, speed: float, lost: float, weight: float) -> None:
    """Smooth the speed, its sign and the lost torque, and add them to the least-squares sums.

    All three pass through the same filter. That keeps the relation between them, and removes the
    noise that comes from differencing speeds.
    """
    blend, smoothed, sums = 1 - np.exp(-weight), own.smoothed, own.sums
    sample = np.sign(speed), speed, lost
    for a in range(3):
        smoothed[k, a] += blend * (sample[a] - smoothed[k, a])
        for b in range(a + 1):
            sums[k, b, a] += smoothed[k, b] * smoothed[k, a]
    own.samples[k] += blend


def _fit(own: Record, k: int, speed: float, negligible: float) -> None:
    """Fit f, b ≥ 0 by least squares, and shrink them according to the size of the residual."""
    sums = own.sums
    ss, sv, sr, vr, rr = sums[k, 0, 0], sums[k, 0, 1], sums[k, 0, 2], sums[k, 1, 2], sums[k, 2, 2]
    vv = sums[k, 1, 1] + (_RIDGE * speed) * (_RIDGE * speed)
    viscous = max((ss * vr - sv * sr) / max(ss * vv - sv * sv, 1e-100), 0.0)
    dry = max((sr - viscous * sv) / ss, 0.0)
    viscous = max((vr - dry * sv) / vv, 0.0)
    explained, samples = dry * sr + viscous * vr, own.samples[k] - 1
    trust = 0.0
    if explained > 0 and samples > 0 and dry + viscous * speed > negligible:
        trust = max(1 - _EVIDENCE * (rr - explained) / (samples * explained), 0.0)
    own.dry[k], own.viscous[k], own.trust[k] = trust * dry, trust * viscous, trust


def _is_pushed(c: Coefficients, observer: Observer, x: State, limit: Pair, own: Record) -> bool:
    """A pendulum that stays near hanging is pushed, for half a period of the fast mode.

    Dry friction stops the small swing that a feedback law starts from, and can be measured only in
    motion. "Near" means with at most about the energy of the lean that the weaker motor can hold.
    """
    energy, peak, pushed = laws.energy_of(c, x), peak_gravity(c), own.idle - observer.push_delay
    weaker = min(limit[0], limit[1]) or max(limit[0], limit[1])
    is_pushed = 0 < pushed < np.pi / observer.rate and energy < _MAX_PUSH_ENERGY * peak
    has_left = energy > min(weaker * weaker / peak, _MAX_PUSH_ENERGY * peak)
    if not is_pushed and (pushed > 0 or has_left):
        own.idle = 0
    own.idle += observer.dt
    return is_pushed


@compiled
def _learn(
    settings: tuple[Plain, Plain], links: Array, observations: Array, memory: Records, spare: Array
) -> None:
    """Update the estimates, and subtract the friction from `spare`, in place."""
    model, observer = Coefficients(*settings[0]), Observer(*settings[1])
    for i in range(len(spare)):
        c, x, own = with_links(model, links, i), state_of(observations, i), memory[i]
        ahead = own.forecast[0], own.forecast[1], own.forecast[2], own.forecast[3]
        miss = error(x, ahead)
        expected, found = times(mass_at(c, ahead), ahead[2:]), times(mass_at(c, x), x[2:])
        creep = _MIN_SLIDING * observer.rate * max(spare[i, 0], spare[i, 1]) / peak_gravity(c)
        for k in range(2):
            before, after, limit = own.speed[k], observations[i, 4 + k], spare[i, k]
            slides = before * after > 0 and min(abs(before), abs(after)) > creep
            if slides and max(abs(miss[0]), abs(miss[1])) < _RESET_JUMP:
                lost = (expected[k] - found[k]) / observer.dt
                _add_sample(own, k, (before + after) / 2, lost, observer.rate * observer.dt)
                _fit(own, k, observer.rate, _NEGLIGIBLE * limit)
            spare[i, k] = max(limit - friction_at(own, k, after), _LEAST_SPARE * limit)


@compiled
def _compensate(
    settings: tuple[Plain, Plain],
    links: Array,
    observations: Array,
    memory: Records,
    limits: Array,
    torques: Array,
) -> None:
    """Add to `torques`, in place, the friction that is expected during the coming step."""
    model, observer = Coefficients(*settings[0]), Observer(*settings[1])
    for i in range(len(limits)):
        c, x, own = with_links(model, links, i), state_of(observations, i), memory[i]
        torque, limit = (torques[i, 0], torques[i, 1]), (limits[i, 0], limits[i, 1])
        if _is_pushed(c, observer, x, limit, own):
            torque = limit[0], -limit[1]
        ahead = forecast(c, x, clipped(torque, limit), observer.dt, observer.steps)
        lean, dry, viscous = error(x, laws.UPRIGHT), own.dry, own.viscous
        has_friction = friction_at(own, 0, 1.0) + friction_at(own, 1, 1.0) > 0
        if has_friction and max(abs(lean[0]), abs(lean[1])) > _BALANCE_ANGLE:
            shoulder = torque[0] + mean_friction(dry[0], viscous[0], x[2], ahead[2])
            torque = shoulder, torque[1] + mean_friction(dry[1], viscous[1], x[3], ahead[3])
            ahead = forecast(c, x, clipped(torque, limit), observer.dt, observer.steps)
        torques[i, 0], torques[i, 1] = torque
        own.speed[0], own.speed[1] = x[2:]
        for k in range(4):
            own.forecast[k] = ahead[k]


class FrictionLayer(Layer):
    """Subtracts the estimated friction from the law's limits, and adds it to the law's torque.

    Args:
        c: The coefficients of the frictionless model.
        dt: The time from one action to the next, in s.
        rate: The fast mode's frequency, in 1/s.
        push_delay: The time near hanging after which the pendulum is pushed, in s.
    """

    name, fields = "friction", FIELDS

    def __init__(self, c: Coefficients, dt: float, rate: float, push_delay: float) -> None:
        self._settings = tuple(c), tuple(Observer(dt, laws.forecast_steps(dt), rate, push_delay))

    def before(self, signals: Signals, memory: Records) -> None:
        links = estimated_links(signals)
        _learn(self._settings, links, signals.observations, memory, signals.spare)

    def after(self, signals: Signals, memory: Records) -> None:
        links, observations = estimated_links(signals), signals.observations
        _compensate(self._settings, links, observations, memory, signals.limits, signals.torques)


def friction_in(signals: Signals) -> Records:
    """Returns the friction layer's records, or zeros if the controller has no such layer."""
    if FrictionLayer.name in signals.memories:
        return signals.memories[FrictionLayer.name]
    return np.zeros(len(signals.limits), record_type(FIELDS))


def passive_friction(signals: Signals, pendulum: Pendulum) -> Array:
    """Returns the friction that no motor can cancel, as rows (n, 4) of f1, f2, b1 and b2.

    It is zero for a joint with a motor. The model's values give way to the layer's estimates as the
    trust in those grows.
    """
    own = friction_in(signals)
    doubt = 1 - own["trust"]
    dry, viscous = own["dry"] + doubt * pendulum.friction, own["viscous"] + doubt * pendulum.damping
    found = np.stack([dry, viscous], axis=1) * (signals.limits == 0)[:, None]
    slight = _NEGLIGIBLE_PASSIVE * pendulum.peak_gravity_torque
    return np.where(found > slight, found, 0.0).reshape(-1, 4)


def with_passive_friction(c: Coefficients, passive: Array) -> tuple[Coefficients, DryFriction]:
    """`c` with the viscous friction from a row of `passive_friction`, and its dry friction."""
    damping1, damping2 = passive[2] or c.damping1, passive[3] or c.damping2
    damped = Coefficients(c[0], c[1], c[2], c[3], c[4], damping1, damping2, c[7])
    return damped, DryFriction(passive[0], passive[1], *regularisers_of(c))
