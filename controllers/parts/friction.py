"""Learn each joint's friction from the observations, and add the torque that cancels it.

After each step, the momentum that a joint lacks against the frictionless model's forecast is put
down to a torque f·sign(q̇) + b·q̇, and least squares over the episode gives f and b. What they do
not explain counts against them, so that noise, a push or a wrong mass is rarely taken for friction.
With a true model and no friction, both are exactly zero. Behind the state estimator, the model has
the links that it estimates.
"""

from typing import NamedTuple

import numpy as np

from nnm_gym.controllers.parts.continuity import forecast_steps
from nnm_gym.controllers.parts.estimator import estimated_links, with_links
from nnm_gym.controllers.parts.laws import clip, energy_of, error, forecast, momentum_of, state_of
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.physics.dry_friction import DryFriction, gives_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients, Pendulum, peak_gravity
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Fields, Record, Records, record_type

# Each pair is for the shoulder and the elbow.
FIELDS: Fields = {
    "dry": (2,),  # f, N·m
    "viscous": (2,),  # b, N·m·s/rad
    "trust": (2,),  # from 0 to 1, the share of the least-squares fit that those two are
    "speed": (2,),  # when the step began
    "forecast": (4,),  # of the state at its end
    "s": (2,),  # the smoothed sign of the speed
    "v": (2,),  # the smoothed speed
    "r": (2,),  # the smoothed torque that was lost
    **dict.fromkeys(("ss", "sv", "vv", "sr", "vr", "rr"), (2,)),  # the sums of their products
    "samples": (2,),  # how many independent samples those are worth
    "idle": (),  # s that it has spent near hanging
}

# A joint may be stuck below this speed: a share of the lean that the motors can hold, swung at the
# fast mode's frequency. That is 0.03 rad/s at 0.5 N·m.
_SLIDING = 0.04
_RESET = 0.15  # rad; an angle so far from the forecast was not reached by this step
_EVIDENCE = 9.0  # squared standard errors that an estimate must exceed
_RIDGE = 0.1  # of the typical speed; until a joint has moved faster, all is put down to f
_NEGLIGIBLE = 0.005  # of the limit
_SLIGHT = 1e-4  # of the peak gravity torque, at 1 rad/s: less on a passive joint is left out
_LOW = 0.05  # rad, times the peak gravity torque: a swing of more energy is never pushed
# rad from upright. Nearer, friction only helps, and too high an estimate would keep up a tremor.
_BALANCED = 0.03
_LEAST_SPARE = 0.05  # of the limit: the laws get this much even if friction takes it all


class Observer(NamedTuple):
    dt: float  # s
    steps: int  # RK4 steps of a forecast over dt
    rate: float  # 1/s, the fast mode's frequency: of the smoothing, and the typical speed
    patience: float  # s near hanging, after which the pendulum is taken to be stuck


def friction_at(own: Record, k: int, speed: float) -> float:
    """f + b·|q̇| of joint k in N·m, as one sub-env's record has it."""
    return own.dry[k] + own.viscous[k] * abs(speed)


def torque_error(own: Record, k: int) -> float:
    """The root mean square, in N·m, of the torque on joint k that the model has not foreseen."""
    return np.sqrt(own.rr[k] / (own.ss[k] + 1e-300))


def mean_friction(dry: float, viscous: float, first: float, last: float) -> float:
    """The mean of f·sign(q̇) + b·q̇ over a step in which q̇ goes evenly from `first` to `last`."""
    return (first + last) * (dry / max(abs(first) + abs(last), 1e-300) + viscous / 2)


def _add_sample(own: Record, k: int, speed: float, lost: float, weight: float) -> None:
    """All three signals pass one filter, which keeps their relation and takes out the noise that
    comes of differencing speeds."""
    blend = 1 - np.exp(-weight)
    s = own.s[k] = own.s[k] + blend * (np.sign(speed) - own.s[k])
    v = own.v[k] = own.v[k] + blend * (speed - own.v[k])
    r = own.r[k] = own.r[k] + blend * (lost - own.r[k])
    own.ss[k], own.sv[k], own.vv[k] = own.ss[k] + s * s, own.sv[k] + s * v, own.vv[k] + v * v
    own.sr[k], own.vr[k], own.rr[k] = own.sr[k] + s * r, own.vr[k] + v * r, own.rr[k] + r * r
    own.samples[k] += blend


def _fit(own: Record, k: int, speed: float, negligible: float) -> None:
    """Least squares with f, b ≥ 0, shrunk by the doubt that the residual leaves."""
    ss, sv, vv, sr, vr = own.ss[k], own.sv[k], own.vv[k], own.sr[k], own.vr[k]
    vv += (_RIDGE * speed) ** 2
    viscous = max((ss * vr - sv * sr) / (ss * vv - sv * sv), 0.0)
    dry = max((sr - viscous * sv) / ss, 0.0)
    viscous = max((vr - dry * sv) / vv, 0.0)
    explained, samples = dry * sr + viscous * vr, own.samples[k] - 1
    trust = 0.0
    if explained > 0 and samples > 0 and dry + viscous * speed > negligible:
        trust = max(1 - _EVIDENCE * (own.rr[k] - explained) / (samples * explained), 0.0)
    own.dry[k], own.viscous[k], own.trust[k] = trust * dry, trust * viscous, trust


def _unstick(
    c: Coefficients, observer: Observer, x: Array, limit: Array, own: Record, torque: Array
) -> None:
    """Push a pendulum that stays near hanging, for half a period of the fast mode.

    Dry friction kills the small swing that a feedback law starts from, and shows only in motion.
    Near means with about the energy of the lean that the weaker motor can hold.
    """
    energy, peak, pushed = energy_of(c, x), peak_gravity(c), own.idle - observer.patience
    weaker = min(limit[0], limit[1]) or max(limit[0], limit[1])
    if 0 < pushed < np.pi / observer.rate and energy < _LOW * peak:
        torque[0], torque[1] = limit[0], -limit[1]
    elif pushed > 0 or energy > min(weaker**2 / peak, _LOW * peak):
        own.idle = 0
    own.idle += observer.dt


def _next_state(
    c: Coefficients, observer: Observer, x: Array, torque: Array, limit: Array
) -> Array:
    applied = np.array((clip(torque[0], limit[0]), clip(torque[1], limit[1])))
    return forecast(c, x, applied, observer.dt, observer.steps)


@compiled
def _learn(
    model: Coefficients,
    links: Array,
    observer: Observer,
    limits: Array,
    observations: Array,
    memory: Records,
) -> Array:
    """Update the estimates. Gives the torque (n, 2) that friction leaves to a control law."""
    spare = limits.copy()
    for i in range(len(limits)):
        c, x, own = with_links(model, links, i), state_of(observations[i]), memory[i]
        ahead = np.array((own.forecast[0], own.forecast[1], own.forecast[2], own.forecast[3]))
        miss = error(x, ahead)
        expected, found = momentum_of(c, ahead), momentum_of(c, x)
        creep = _SLIDING * observer.rate * max(limits[i, 0], limits[i, 1]) / peak_gravity(c)
        for k in range(2):
            before, after = own.speed[k], x[2 + k]
            slides = before * after > 0 and min(abs(before), abs(after)) > creep
            if slides and max(abs(miss[0]), abs(miss[1])) < _RESET:
                lost = (expected[k] - found[k]) / observer.dt
                _add_sample(own, k, (before + after) / 2, lost, observer.rate * observer.dt)
                _fit(own, k, observer.rate, _NEGLIGIBLE * limits[i, k])
            left = limits[i, k] - friction_at(own, k, after)
            spare[i, k] = max(left, _LEAST_SPARE * limits[i, k])
    return spare


@compiled
def _compensate(
    model: Coefficients,
    links: Array,
    observer: Observer,
    limits: Array,
    observations: Array,
    memory: Records,
    torques: Array,
) -> None:
    """Add to `torques` the friction of the motion that they are meant to cause."""
    for i in range(len(limits)):
        x, own, torque, limit = state_of(observations[i]), memory[i], torques[i], limits[i]
        c = with_links(model, links, i)
        _unstick(c, observer, x, limit, own, torque)
        ahead = _next_state(c, observer, x, torque, limit)
        lean = error(x, GOAL)
        rough = friction_at(own, 0, 1.0) + friction_at(own, 1, 1.0) > 0
        if rough and max(abs(lean[0]), abs(lean[1])) > _BALANCED:
            for k in range(2):
                torque[k] += mean_friction(own.dry[k], own.viscous[k], x[2 + k], ahead[2 + k])
            ahead = _next_state(c, observer, x, torque, limit)
        own.speed[0], own.speed[1] = x[2], x[3]
        for k in range(4):
            own.forecast[k] = ahead[k]


class FrictionLayer(Layer):
    """Leaves the law what friction does not take of the limits, and adds the rest to its torque.

    Args:
        c: of the frictionless model.
        dt, rate, patience: as in `Observer`.
    """

    name, fields = "friction", FIELDS

    def __init__(self, c: Coefficients, dt: float, rate: float, patience: float) -> None:
        self._c, self._observer = c, Observer(dt, forecast_steps(dt), rate, patience)

    def before(self, signals: Signals, memory: Records) -> None:
        model = self._c, estimated_links(signals), self._observer
        signals.spare = _learn(*model, signals.spare, signals.observations, memory)

    def after(self, signals: Signals, memory: Records) -> None:
        model = self._c, estimated_links(signals), self._observer
        _compensate(*model, signals.limits, signals.observations, memory, signals.torques)


def friction_in(signals: Signals) -> Records:
    """The layer's records, which are all zero in a controller without it."""
    if FrictionLayer.name in signals.memories:
        return signals.memories[FrictionLayer.name]
    return np.zeros(len(signals.which), record_type(FIELDS))


def passive_friction(signals: Signals, pendulum: Pendulum) -> Array:
    """What no motor can cancel, (n, 4): f and then b of each joint, and zero where it has a motor.

    These are the model's, as far as the layer has not learned better.
    """
    own = friction_in(signals)
    doubt = 1 - own["trust"]
    dry, viscous = own["dry"] + doubt * pendulum.friction, own["viscous"] + doubt * pendulum.damping
    found = np.stack([dry, viscous], axis=1) * (signals.limits == 0)[:, None]
    slight = _SLIGHT * pendulum.peak_gravity_torque
    return np.where(found > slight, found, 0.0).reshape(-1, 4)


def with_damping(c: Coefficients, passive: Array) -> Coefficients:
    """`c`, with the viscous friction from a row of `passive_friction`."""
    damping1, damping2 = passive[2] or c.damping1, passive[3] or c.damping2
    return Coefficients(c[0], c[1], c[2], c[3], c[4], damping1, damping2, c[7])


def dry_friction_of(c: Coefficients, passive: Array) -> DryFriction:
    """The dry friction from a row of `passive_friction`."""
    give1, give2 = gives_of(c)
    return DryFriction(passive[0], passive[1], give1, give2)
