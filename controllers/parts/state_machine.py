"""The state machine of the NNM controller: its transitions, and the torque of each stage."""

import numpy as np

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
)
from nnm_gym.controllers.parts.hold import can_hold, hold_torque
from nnm_gym.controllers.parts.laws import (
    deviation_energy,
    energy_of,
    error,
    forecast,
    load,
    put,
    saturate,
    state_of,
    times,
)
from nnm_gym.modes.chart import Chart
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Records, record_type

BOOTSTRAP, START, SWING_UP, HOLD = range(4)
# The memory of a sub-env: its stage, the stabiliser's recent peak torque as a fraction of the
# limit, and whether the pendulum has strayed from the mode.
RECORD = record_type({"stage": (), "peak_load": (), "strayed": ()})
ANY_STAGE = -1

_LEAD_STEPS = 4  # RK4 steps over half a control step
_START_GAIN = 0.01  # the paper's β

_AT_REST = 1e-14  # fraction of E_max: below this, q̇ is too small to set the pumping direction
# Fraction of E_max. Below it the motion is nearly linear, and any state can be steered onto the
# mode.
_SMALL_SWING = 0.03
# rad. Multiplied by the weaker limit, it is a deviation small enough to swing up from.
_ON_MODE = 0.01
_OFF_MODE = 0.05  # fraction of E_max: a deviation at which the attempt has failed


def next_stage(stage: int, share: float, off_mode: float, weaker: float) -> int:
    """Returns the next stage, for a pendulum that cannot be held upright.

    `share` is the energy, `off_mode` the deviation from the mode, and `weaker` the work of the
    weaker motor over 1 rad. All three are fractions of E_max.
    """
    if stage == SWING_UP and share > 2 * _SMALL_SWING and off_mode > max(_OFF_MODE, weaker):
        return BOOTSTRAP
    if stage in (BOOTSTRAP, HOLD) and share > _SMALL_SWING and off_mode > _ON_MODE * weaker:
        return BOOTSTRAP
    return START if share < _AT_REST else SWING_UP


@compiled
def state_machine_torques(
    settings: tuple[Plain, Plain],
    chart: Chart,
    limits: Array,
    motors: Array,
    targets: Array,
    observations: Array,
    memory: Records,
    forced: int,
) -> tuple[Array, Array]:
    """Returns the torques (n, 2) in N·m, and the part of them that comes from the stabiliser.

    `limits` is the torque that friction leaves. `motors` (n,) is the weaker motor's limit before
    friction is subtracted, because friction makes a normal swing-up deviate more, not less.
    `forced` is the stage to use, or ANY_STAGE to follow the transitions.
    """
    c, design = Coefficients(*settings[0]), Design(*settings[1])
    torques, stabilisers = np.zeros((len(limits), 2)), np.zeros((len(limits), 2))
    for i in range(len(limits)):
        x, limit, own = state_of(observations[i]), limits[i], memory[i]
        before, is_free = int(own.stage), forced == ANY_STAGE
        if can_hold(c, design.hold, x, limit, before == HOLD) if is_free else forced == HOLD:
            own.stage = HOLD
            put(torques[i], hold_torque(c, design.hold, x, limit))
            continue

        # A torque is held for a whole step, so it is computed for the middle of that step.
        ahead = forecast(c, x, np.zeros(2), design.dt / 2, _LEAD_STEPS)
        mass, energy, top = mass_matrix(c, ahead[1]), energy_of(c, x), chart.max_energy
        nearness = design.nearness[int(own.strayed)]
        deviation = error(ahead, mode_state(c, chart, nearness, energy, ahead))
        off_mode, weaker = (
            deviation_energy(mass, deviation, design.slow_rate),
            min(limit[0], limit[1]),
        )
        stage = next_stage(before, energy / top, off_mode / top, weaker / top)
        own.stage = stage = stage if is_free or (forced, stage) == (SWING_UP, START) else forced
        if before == SWING_UP and has_strayed(c, design, energy / top, off_mode, motors[i]):
            own.strayed = 1
        if stage == BOOTSTRAP:
            put(torques[i], bootstrap_torque(c, x, design.brake_rate))
        elif stage == START:
            put(torques[i], _START_GAIN * times(mass, design.shape))
        elif is_small_swing(c, design, energy, off_mode, weaker):
            put(torques[i], small_swing_torque(mass, design.shape, ahead[2:], energy, limit))
        else:
            wanted = stabiliser_torque(mass, deviation, design.k_p, design.k_d)
            deficit, width = targets[i] - energy, design.tanh_width * weaker
            pumping = energy_torque(mass, ahead[2:], deficit, width, design.dt, wanted, limit)
            if nearness > 0:
                own.peak_load = max(design.load_decay * own.peak_load, load(wanted, limit))
                pumping *= pumping_share(own.peak_load)
            put(stabilisers[i], saturate(mass, wanted, limit))
            put(torques[i], stabilisers[i] + pumping)
    return torques, stabilisers
