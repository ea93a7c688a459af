"""The state machine of the NNM controller: its transitions, and the torque of each stage."""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.parts.bootstrap import bootstrap_torque
from nnm_gym.controllers.parts.climb import (
    Design,
    energy_torque,
    has_strayed,
    is_small_swing,
    mode_state,
    pumping_share,
    small_swing_torque,
    stabiliser_torque,
    start_torque,
)
from nnm_gym.controllers.parts.hold import Hold, can_hold, hold_torque
from nnm_gym.controllers.parts.laws import (
    deviation_energy,
    energy_of,
    error,
    forecast,
    load,
    put,
    saturate,
    state_of,
)
from nnm_gym.modes.chart import Chart
from nnm_gym.physics.dynamics import mass_matrix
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
# What depends on the torque limit. Each of a controller's distinct limits has one such record.
AIM = record_type(
    {
        "target": (),  # E_des, J
        "critical": (),  # E_crit, J
        "weaker": (),  # the weaker motor's limit before friction is subtracted, N·m
    }
)

_LEAD_STEPS = 4  # RK4 steps over half a control step
_NO_LIMIT = np.full(2, np.inf)

_AT_REST = 1e-14  # fraction of E_max: below this, q̇ is too small to set the pumping direction
_BRAKED = 1e-6  # fraction of E_max at which Bootstrap ends, if it may not end early
# Fraction of E_max. Below it the motion is nearly linear, and any state can be steered onto the
# mode.
_SMALL_SWING = 0.03
# rad. Multiplied by the weaker limit, it is a deviation small enough to swing up from.
_ON_MODE = 0.01
_OFF_MODE = 0.05  # fraction of E_max: a deviation at which the attempt has failed


def next_stage(stage: int, share: float, off_mode: float, weaker: float, starts_early: bool) -> int:
    """Returns the next stage, for a pendulum that cannot be held upright.

    `share` is the energy, `off_mode` the deviation from the mode, and `weaker` the work of the
    weaker motor over 1 rad. All three are fractions of E_max.
    """
    if stage == SWING_UP and share > 2 * _SMALL_SWING and off_mode > max(_OFF_MODE, weaker):
        return BOOTSTRAP
    if stage in (BOOTSTRAP, HOLD):
        can_steer = starts_early and (share <= _SMALL_SWING or off_mode <= _ON_MODE * weaker)
        if share > _BRAKED and not can_steer:
            return BOOTSTRAP
    return START if share < _AT_REST else SWING_UP


def usable_limit(limit: Array, caps: tuple[float, float]) -> Array:
    """Limit each motor to its cap times the other motor's limit."""
    return np.array((min(limit[0], caps[0] * limit[1]), min(limit[1], caps[1] * limit[0])))


def _should_hold(
    c: Coefficients, design: Design, hold: Hold, aim: Record, x: Array, limit: Array, own: Record
) -> bool:
    if design.holds_early or own.stage == HOLD:
        return can_hold(c, hold, x, limit, own.stage == HOLD)
    at_turning_point = x[2] * own.shoulder_speed <= 0 and np.cos(x[0]) < 0
    return at_turning_point and energy_of(c, x) >= aim.critical


def _climb(
    c: Coefficients,
    design: Design,
    chart: Chart,
    aim: Record,
    x: Array,
    limit: Array,
    own: Record,
    forced: int,
    torque: Array,
    stabiliser: Array,
) -> None:
    """Choose among Bootstrap, Start and SwingUp, and fill in `torque` and `stabiliser`."""
    # A torque is held for a whole step, so it is computed for the middle of that step.
    ahead = forecast(c, x, np.zeros(2), design.lead, _LEAD_STEPS)
    mass = mass_matrix(c, ahead[1])
    energy = energy_of(c, x)
    nearness = design.nearness[int(own.strayed)]
    deviation = error(ahead, mode_state(c, chart, nearness, energy, ahead))
    off_mode = deviation_energy(mass, deviation, design.slow_rate)
    weaker = min(limit[0], limit[1])

    before, top = int(own.stage), chart.max_energy
    stage = next_stage(before, energy / top, off_mode / top, weaker / top, design.starts_early)
    if forced == BOOTSTRAP or (forced == SWING_UP and stage != START):
        stage = forced
    own.stage = stage
    # Friction makes a normal swing-up deviate more, not less, so this takes the motor's own limit.
    if before == SWING_UP and has_strayed(c, design, energy / top, off_mode, aim.weaker):
        own.strayed = 1

    if stage == BOOTSTRAP:
        put(torque, bootstrap_torque(c, x, design.brake_rate))
    elif stage == START:
        put(torque, start_torque(mass, design.shape))
    elif is_small_swing(c, design, energy, off_mode, weaker):
        put(torque, small_swing_torque(mass, design.shape, ahead[2:], energy, limit))
    else:
        wanted = stabiliser_torque(mass, deviation, design.k_p, design.k_d)
        width = design.tanh_width + design.tanh_angle * weaker
        deficit = aim.target - energy
        pumping = energy_torque(mass, ahead[2:], deficit, width, design.dt, wanted, limit)
        if nearness > 0:
            own.peak_load = max(design.load_decay * own.peak_load, load(wanted, limit))
            pumping *= pumping_share(own.peak_load)
        put(stabiliser, _limited(design, mass, wanted, limit))
        put(torque, stabiliser + pumping)


def _limited(design: Design, mass: Array, torque: Array, limit: Array) -> Array:
    if design.projects:
        return saturate(mass, torque, limit)
    return np.minimum(np.maximum(torque, -limit), limit)


@compiled
def state_machine_torques(
    settings: tuple[Plain, Plain, Plain, Plain],
    aims: Records,
    which: NDArray[np.intp],
    spare: Array,
    observations: Array,
    memory: Records,
    forced: int,
) -> tuple[Array, Array]:
    """Returns the torques (n, 2) in N·m, and the part of them that comes from the stabiliser.

    `spare` is the torque that friction leaves. `forced` is the stage to use, or ANY_STAGE to follow
    the transitions.
    """
    c, design = Coefficients(*settings[0]), Design(*settings[1])
    hold, chart = Hold(*settings[2]), Chart(*settings[3])
    torques, stabilisers = np.zeros(spare.shape), np.zeros(spare.shape)
    for i in range(len(spare)):
        x, own, aim = state_of(observations[i]), memory[i], aims[which[i]]
        limit = usable_limit(spare[i], design.caps)
        is_holding = forced == HOLD
        if forced == ANY_STAGE:
            is_holding = _should_hold(c, design, hold, aim, x, limit, own)
        own.shoulder_speed = x[2]
        if is_holding:
            own.stage = HOLD
            wanted = hold_torque(c, hold, x, _NO_LIMIT)
            put(torques[i], _limited(design, mass_matrix(c, x[1]), wanted, limit))
        else:
            _climb(c, design, chart, aim, x, limit, own, forced, torques[i], stabilisers[i])
    return torques, stabilisers
