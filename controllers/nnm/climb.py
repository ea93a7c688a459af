"""The laws with which the improved NNM controllers climb a mode, and their state machine."""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.controllers import laws
from nnm_gym.controllers.by_limit import Rows
from nnm_gym.controllers.laws import Hold, Matrix, Pair, dot, error, load, mass_at, times
from nnm_gym.modes.chart import Chart, nearest_state, state_on_ray
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Record, Records, record_type

BOOTSTRAP, START, SWING_UP, HOLD = range(4)
ANY_STAGE = -1
RECORD = record_type(
    {
        "stage": (),
        "peak_load": (),  # the stabiliser's recent peak torque, as a fraction of the limit
        "strayed": (),  # whether the pendulum has strayed from the mode
        "shoulder_speed": (),  # in the step before
    }
)

# These energies are fractions of E_max.
_AT_REST = 1e-14  # below this, q̇ is too small to set the pumping direction
_BRAKED = 1e-6  # at which Bootstrap ends, if it may not end early
_SMALL_SWING = 0.03  # below it the motion is nearly linear, and can be steered onto the mode
_OFF_MODE = 0.05  # a deviation at which the attempt has failed
_TRANSIENT_END = 0.15  # by which the initial deviation has died away

_ON_MODE = 0.01  # rad; times the weaker limit, it is a deviation small enough to swing up from
_LEAD_STEPS = 4  # RK4 steps over half a control step
START_GAIN = 0.01  # the paper's β
TANH_ANGLE, TARGET_SHARE = 0.03, 0.1  # as in `Design`
_SMALL_SWING_DEVIATION = 5.0  # that `small_swing_torque` may cause, in the unit of `has_strayed`
# Where the family of orbits bends sharply, full pumping saturates the stabiliser, and the pendulum
# leaves the orbit. The "nearest" law then pumps less for a while, and this sets how much less.
_SATURATION_GAIN = 20.0
_LEAST_PUMPING = 0.15  # sensor noise also saturates the stabiliser, and must not stop the pumping


class Design(NamedTuple):
    """The gains, which are the same at every torque limit."""

    k_p: float  # 1/s²
    k_d: float  # 1/s
    dt: float  # s
    brake_rate: float  # 1/s, the braking rate of the Bootstrap stage
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    shape: Pair  # the mode's linear shape
    caps: Pair  # each motor's largest torque, as a multiple of the other's limit
    small_swing_energy: float  # J, up to which `small_swing_torque` may act
    load_decay: float  # the factor by which the stabiliser's peak load decays in one step
    # Pumping eases off at an energy error of tanh_width + tanh_angle · the weaker limit.
    tanh_width: float = 0.0  # J
    tanh_angle: float = TANH_ANGLE  # rad
    target_share: float = TARGET_SHARE  # E_des lies this far along the way from E_max to E_crit
    starts_early: bool = True  # whether Bootstrap may end before the pendulum is at rest
    holds_early: bool = True  # whether Hold may begin before a turning point
    stray_threshold: float = 0.4  # for `has_strayed`


class Aim(NamedTuple):
    """What depends on the torque limit."""

    target: float  # E_des, J
    critical: float  # E_crit, J
    weaker: float  # the weaker motor's limit before friction is subtracted, N·m


def usable_limit(limit: Pair, caps: Pair) -> Pair:
    """Limit each motor to its cap times the other motor's limit."""
    return min(limit[0], caps[0] * limit[1]), min(limit[1], caps[1] * limit[0])


def sampled_gains(rate: float, dt: float) -> Pair:
    """Returns the k_p and k_d that give critical damping at `rate` under sampled control.

    The torque is held for `dt`, and computed for the state half a step ahead. As dt shrinks, the
    gains approach the paper's k_p = rate² and k_d = 2·√k_p.
    """
    pole = np.exp(-rate * dt)
    return ((1 - pole) / dt) ** 2, (1 - pole**2) / dt


def stabiliser_torque(mass: Matrix, deviation: State, k_p: float, k_d: float) -> Pair:
    """τ_M = M·(−k_p·Δq − k_d·Δq̇)."""
    q1, q2, v1, v2 = deviation
    return times(mass, (-k_p * q1 - k_d * v1, -k_p * q2 - k_d * v2))


def torque_headroom(base: Pair, direction: Pair, limit: Pair) -> float:
    """The largest α ≥ 0 with |base + α · direction| ≤ limit: the paper's linear program.

    It is zero where `base` already saturates a motor, or where `direction` is zero.
    """
    headroom = np.inf
    for joint in range(2):
        if direction[joint] != 0:
            room = limit[joint] - math.copysign(1.0, direction[joint]) * base[joint]
            headroom = min(headroom, room / abs(direction[joint]))
    return headroom if headroom < np.inf and load(base, limit) < 1 else 0.0


def energy_torque(
    mass: Matrix, speed: Pair, deficit: float, width: float, dt: float, base: Pair, limit: Pair
) -> Pair:
    """τ_E = α·tanh(deficit / width)·M·q̇, with the largest α that `base` leaves room for.

    The width is at least the work of one step at full α. A smaller one would overshoot and chatter.
    """
    momentum, sign = times(mass, speed), np.sign(deficit)
    headroom = torque_headroom(base, (sign * momentum[0], sign * momentum[1]), limit)
    work_of_a_step = headroom * dot(speed, momentum) * dt
    scale = headroom * math.tanh(deficit / max(width, work_of_a_step))
    return scale * momentum[0], scale * momentum[1]


def small_swing_torque(mass: Matrix, shape: Pair, speed: Pair, energy: float, limit: Pair) -> Pair:
    """Pump along M·v, with v the linear mode's shape, and add the torque that this leaves unused.

    The added part, up to the weaker limit, follows the swing as a sine. It adds power, and makes
    the pendulum oscillate a little about the mode. A stabiliser would waste torque on that
    oscillation, so none acts.
    """
    along, weaker = times(mass, shape), min(limit[0], limit[1])
    headroom = torque_headroom(laws.NO_TORQUE, along, limit)
    plain1, plain2 = headroom * along[0], headroom * along[1]
    unused1 = math.copysign(max(abs(plain1), weaker), shape[0]) - plain1
    unused2 = math.copysign(max(abs(plain2), weaker), shape[1]) - plain2
    swing = dot(along, speed) / math.sqrt(2 * energy * dot(along, shape))
    return np.sign(swing) * plain1 + swing * unused1, np.sign(swing) * plain2 + swing * unused2


def has_strayed(c: Coefficients, off_mode: float, weaker: float, threshold: float) -> bool:
    """Whether a deviation exceeds `threshold` times that which a motor causes, and can correct."""
    return off_mode > threshold * (weaker * weaker / c.weight2)


def next_stage(stage: int, share: float, off_mode: float, weaker: float, starts_early: bool) -> int:
    """Returns the next stage, for a pendulum that cannot be held upright.

    `share` is the energy, `off_mode` the deviation from the mode, and `weaker` the work of the
    weaker motor over 1 rad. All three are fractions of E_max.
    """
    if stage == SWING_UP and share > 2 * _SMALL_SWING and off_mode > max(_OFF_MODE, weaker):
        return BOOTSTRAP
    if stage == BOOTSTRAP or stage == HOLD:  # noqa: SIM109, as `in` is slow to compile
        can_steer = starts_early and (share <= _SMALL_SWING or off_mode <= _ON_MODE * weaker)
        if share > _BRAKED and not can_steer:
            return BOOTSTRAP
    return START if share < _AT_REST else SWING_UP


def _should_hold(
    c: Coefficients, design: Design, hold: Hold, aim: Aim, x: State, limit: Pair, own: Record
) -> bool:
    if design.holds_early or own.stage == HOLD:
        return laws.can_hold(c, hold, x, limit, own.stage == HOLD)
    at_turning_point = x[2] * own.shoulder_speed <= 0 and math.cos(x[0]) < 0
    return at_turning_point and laws.energy_of(c, x) >= aim.critical


def pumping_share(own: Record, stabiliser_load: float, decay: float) -> float:
    """Update the stabiliser's peak load, and return the fraction of the pumping to keep."""
    own.peak_load = max(decay * own.peak_load, stabiliser_load)
    return max(1 / (1 + _SATURATION_GAIN * max(own.peak_load - 1, 0.0) ** 2), _LEAST_PUMPING)


@compiled
def state_machine(
    settings: tuple[Plain, Plain, Plain, Plain, Plain],
    rows: Rows,
    observations: Array,
    spare: Array,
    memory: Records,
    parts: Array,
    forced: int,
    nearness: Pair | None,
) -> None:
    """Fill in these rows of `parts` (2, n, 2): the torques in N·m, and the stabiliser's part.

    `spare` is the torque that friction leaves. `forced` is the stage to use, or ANY_STAGE to follow
    the transitions. `nearness` weighs angles against speeds in the "nearest" law, in 1/s, and is 0
    for the "phase" law: before the pendulum has strayed, and after. With None, only the phase law
    is compiled.
    """
    c, design, hold = Coefficients(*settings[0]), Design(*settings[1]), Hold(*settings[2])
    chart, aim = Chart(*settings[3]), Aim(*settings[4])
    for i in rows:
        x, own = laws.state_of(observations, i), memory[i]
        limit = usable_limit((spare[i, 0], spare[i, 1]), design.caps)
        is_holding = forced == HOLD
        if forced == ANY_STAGE:
            is_holding = _should_hold(c, design, hold, aim, x, limit, own)
        own.shoulder_speed = x[2]
        if is_holding:
            own.stage = HOLD
            parts[0, i, 0], parts[0, i, 1] = laws.hold_torque(c, hold, x, limit)
            continue

        # A torque is held for a whole step, so it is computed for the middle of that step.
        ahead = laws.forecast(c, x, laws.NO_TORQUE, design.dt / 2, _LEAD_STEPS)
        mass, energy, weaker = mass_at(c, ahead), laws.energy_of(c, x), min(limit[0], limit[1])
        weight = 0.0 if nearness is None else nearness[int(own.strayed)]
        if nearness is not None and weight > 0:
            deviation = error(ahead, nearest_state(chart, energy, ahead, mass, weight))
        else:
            deviation = error(ahead, state_on_ray(chart, energy, wrap(ahead[0]), ahead[2]))
        off_mode = laws.deviation_energy(mass, deviation, design.slow_rate)

        before, top = int(own.stage), chart.max_energy
        stage = next_stage(before, energy / top, off_mode / top, weaker / top, design.starts_early)
        if forced == BOOTSTRAP or (forced == SWING_UP and stage != START):
            stage = forced
        own.stage = stage
        # Friction makes a normal swing-up deviate more, so this takes the motor's own limit.
        is_under_way = before == SWING_UP and energy / top > _TRANSIENT_END
        if is_under_way and has_strayed(c, off_mode, aim.weaker, design.stray_threshold):
            own.strayed = 1

        is_small = energy < design.small_swing_energy
        if stage == BOOTSTRAP:
            torque = laws.bootstrap_torque(c, x, design.brake_rate)
        elif stage == START:  # τ = β·M·v, a nudge along the linear mode's shape v
            along = times(mass, design.shape)
            torque = START_GAIN * along[0], START_GAIN * along[1]
        elif is_small and not has_strayed(c, off_mode, weaker, _SMALL_SWING_DEVIATION):
            torque = small_swing_torque(mass, design.shape, ahead[2:], energy, limit)
        else:
            wanted = stabiliser_torque(mass, deviation, design.k_p, design.k_d)
            deficit, width = aim.target - energy, design.tanh_width + design.tanh_angle * weaker
            pumping = energy_torque(mass, ahead[2:], deficit, width, design.dt, wanted, limit)
            share = pumping_share(own, load(wanted, limit), design.load_decay) if weight else 1.0
            stabiliser = laws.saturate(mass, wanted, limit)
            parts[1, i, 0], parts[1, i, 1] = stabiliser
            torque = stabiliser[0] + share * pumping[0], stabiliser[1] + share * pumping[1]
        parts[0, i, 0], parts[0, i, 1] = torque
