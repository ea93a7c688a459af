"""Track a swing-up that was optimised offline for time, and then hold the pendulum upright."""

import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.parts.bootstrap import bootstrap_torque
from nnm_gym.controllers.parts.friction import friction_at, friction_in, torque_error
from nnm_gym.controllers.parts.hold import Hold, can_hold, design_hold, hold_torque
from nnm_gym.controllers.parts.laws import (
    clip,
    deviation_energy,
    energy_of,
    error,
    forecast,
    put,
    state_of,
    times,
)
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.tracking import Reference, reference
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import is_upright
from nnm_gym.physics.dynamics import mass_matrix, trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, peak_gravity
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.planning import Plan
from nnm_gym.planning.store import has_reserve, how_to_plan, plans_for
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Record, Records, as_records, record_type, width_of
from nnm_gym.support.spelling import limit_text

BOOTSTRAP, TRACK, HOLD = range(3)
# The memory of a sub-env: its stage, its step within the plan, and which plan it is following.
# `refused` is the energy at which the trial last failed.
_RECORD = record_type({"stage": (), "step": (), "choice": (), "refused": ()})

# A plan with a reserve starts once the energy is under the larger of two bounds. The first is this
# fraction of E_max, which covers the env's start. The second is this multiple of limit² / peak
# gravity torque.
_START_NOISE, _SMALL_SWING = 5e-5, 0.1
# A plan without a reserve must also pass a trial on the model, from a start that is this many times
# further off. If it fails, the controller brakes until the energy has fallen to the second
# fraction, and tries again. At the third fraction of a small swing, it takes the other plan.
_TRIAL_MARGIN, _RETRY, _GIVE_UP = 1.2, 0.6, 1e-3
# A plan without a reserve tolerates this much unmodelled torque, as a fraction of the limit.
_MAX_TORQUE_ERROR = 1e-3
_OFF_PLAN = 0.1  # fraction of E_max: a deviation at which the attempt has failed
_PLANS_PER_LIMIT = 4  # the fastest, the fastest with a reserve, and two for weaker motors
# The fractions of a plan's torque limit that friction may take. A plan is started only if friction
# at its peak speeds is within the first, and abandoned only if friction at its mean speeds exceeds
# the second.
_FRICTION_TO_START, _FRICTION_TO_ABORT = 0.03, 0.07


class Design(NamedTuple):
    rate: float  # 1/s, the braking rate of the Bootstrap stage
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    frame_skip: int
    hold: Hold
    motors: Array  # the distinct torque limits
    # For each limit, the index of the plan to try first. It is 0 only for a plan without a reserve.
    firsts: NDArray[np.intp]


class PlanTable(NamedTuple):
    """The plans for each torque limit, fastest first. Each array is (limits, plans, 2)."""

    spans: NDArray[np.intp]  # the start and the end (exclusive) of its rows in the `Reference`
    limits: Array  # N·m
    peaks: Array  # each joint's highest speed, rad/s
    means: Array  # each joint's mean speed, rad/s


def is_exact(motors: Array, friction: Record) -> bool:
    """Whether the pendulum has so far moved as its model says."""
    errors = torque_error(friction, 0) / motors[0], torque_error(friction, 1) / motors[1]
    return max(errors) < _MAX_TORQUE_ERROR


def is_feasible(
    limits: Array, speeds: Array, choice: int, excess: float, motors: Array, friction: Record
) -> bool:
    """Whether a plan leaves enough torque to cancel friction, or is the weakest plan anyway.

    `excess` is the fraction of the plan's limit that friction may take.
    """
    fits = weakest = True
    for k in range(2):
        needed = (1 - excess) * limits[choice, k] + friction_at(friction, k, speeds[choice, k])
        fits &= needed <= motors[k]
        weakest &= limits[choice, k] == limits[-1, k]
    return fits or weakest


def is_off_plan(c: Coefficients, design: Design, x: Array, deviation: Array) -> bool:
    energy = deviation_energy(mass_matrix(c, x[1]), deviation, design.slow_rate)
    return not energy < _OFF_PLAN * 2 * peak_gravity(c)


def can_follow(
    c: Coefficients, design: Design, plans: Reference, first: int, end: int, limit: Array, x: Array
) -> bool:
    """Whether, on the model, the tracking law follows these rows of `plans` from the state `x`."""
    x = _TRIAL_MARGIN * error(x, plans.states[first])
    for row in range(first, end):
        deviation = error(x, plans.states[row])
        if is_off_plan(c, design, x, deviation):
            return False
        wanted = plans.torques[row] - times(plans.gains[row], deviation)
        torque = np.array((clip(wanted[0], limit[0]), clip(wanted[1], limit[1])))
        x = forecast(c, x, torque, design.frame_skip * TIMESTEP, design.frame_skip)
    return True


@compiled
def _control(
    c: Coefficients,
    design: Design,
    plans: Reference,
    table: PlanTable,
    which: NDArray[np.intp],
    spare: Array,
    observations: Array,
    memory: Records,
    frictions: Records,
) -> Array:
    """Update each sub-env's stage, and return the torques (n, 2) in N·m."""
    torques, peak = np.empty_like(spare), peak_gravity(c)
    for i, j in enumerate(which):
        x, limit, motors = state_of(observations[i]), spare[i], design.motors[j]
        own, friction = memory[i], frictions[i]
        before, step, choice = int(own.stage), int(own.step), max(int(own.choice), design.firsts[j])
        first, end = table.spans[j, choice, 0], table.spans[j, choice, 1]
        is_tracking = before == TRACK and first + step < end
        # The hold settles faster than a plan's tail does.
        may_hold = not is_tracking or is_upright(trig_of(x[0], x[1]))
        if may_hold and can_hold(c, design.hold, x, limit, before == HOLD):
            stage = HOLD
        elif is_tracking:
            off_plan = is_off_plan(c, design, x, error(x, plans.states[first + step]))
            viable = is_feasible(
                table.limits[j], table.means[j], choice, _FRICTION_TO_ABORT, motors, friction
            )
            viable &= choice > 0 or is_exact(motors, friction)
            stage = TRACK if viable and not off_plan else BOOTSTRAP
        else:
            energy, weaker = energy_of(c, x), min(motors[0], motors[1], peak / 2)
            noise, swing = _START_NOISE * 2 * peak, _SMALL_SWING * weaker**2 / peak
            if choice == 0 and (not is_exact(motors, friction) or noise < energy < swing):
                choice = 1
            still = energy < max(noise, swing)
            if still and choice == 0:
                still = False
                if own.refused == 0 or energy < _RETRY * own.refused:
                    still = can_follow(c, design, plans, first, end, motors, x)
                    own.refused = 0.0 if still else energy
                    choice = int(not still and energy < _GIVE_UP * swing)
            stage, step = TRACK if still and before != TRACK else BOOTSTRAP, 0
            while not is_feasible(
                table.limits[j], table.peaks[j], choice, _FRICTION_TO_START, motors, friction
            ):
                choice += 1
        if before == TRACK and stage == BOOTSTRAP:
            choice = min(choice + 1, _PLANS_PER_LIMIT - 1)

        row = table.spans[j, choice, 0] + step
        own.stage, own.step, own.choice = stage, step + 1, choice
        if stage == TRACK:
            feedback = times(plans.gains[row], error(x, plans.states[row]))
            put(torques[i], plans.torques[row] - feedback)
        elif stage == HOLD:
            put(torques[i], hold_torque(c, design.hold, x, limit))
        else:
            put(torques[i], bootstrap_torque(c, x, design.rate))
    return torques


def _first_choice(plans: list[Plan], is_exact: bool) -> int:
    """0 for the plan without a reserve, if there is one and it can be followed exactly."""
    if not (is_exact or has_reserve(plans[1])):
        warnings.warn(
            "min-time has only a plan that keeps no torque in reserve. It is likely to fail with "
            "this rig, friction or control rate; run nnm-gym plan without --reserve",
            stacklevel=5,
        )
    return 0 if is_exact and plans[0] is not plans[1] else 1


class MinTimeController(StagedController):
    """Track a precomputed, near minimum-time swing-up with time-varying LQR.

    Its stages are Bootstrap, Track and Hold. If the pendulum strays from the plan, the controller
    brings it to rest hanging, and tries again.

    The fastest plans use nearly all of the torque, so they need exact sensors and an exact model.
    If the rig is not exact, or the pendulum does not move as modelled, the controller takes a plan
    that keeps some torque in reserve. After a failed attempt, or if it finds much friction, it
    takes a plan for weaker motors.

    Args:
        env: The env to read the settings from. Both joints must have a motor.
        plan: A `Plan` or the path of its file, which is then the only plan used. The default is the
            fastest shipped or cached plan within the torque limit.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.
    """

    STAGES = ("Bootstrap", "Track", "Hold")
    _memory_size = width_of(_RECORD)
    _PERIODS_BEFORE_PUSH = np.inf  # it waits near hanging on purpose, and a plan needs no push

    def __init__(
        self,
        env: Any,
        *,
        plan: Plan | PathLike | None = None,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        self._require_both_motors("min-time")
        if plan is None:
            options = [plans_for(self.pendulum, limit, _PLANS_PER_LIMIT) for limit in self._limits]
            self._warn_of_weaker_plan([row[0] for row in options])
        else:
            options = [[self._checked(plan)] * _PLANS_PER_LIMIT] * len(self._limits)

        frame_skip = round(self.dt / TIMESTEP)
        references = {each: reference(each, frame_skip) for row in options for each in row}
        self._plans = Reference(*map(np.concatenate, zip(*references.values(), strict=True)))
        edges = np.cumsum([0, *(len(each.states) for each in references.values())])
        spans = dict(zip(references, pairwise(edges), strict=True))
        speeds = {each: np.abs(each.states[:, 2:]) for each in references}
        entries = {
            each: (spans[each], each.torque_limit, speed.max(axis=0), speed.mean(axis=0))
            for each, speed in speeds.items()
        }
        self._table = PlanTable(
            *(np.array([[entries[each][k] for each in row] for row in options]) for k in range(4))
        )
        rate, hold = self._feedback_rate, design_hold(self.pendulum, self._feedback_rate)
        exact = self._known_rig.is_exact and self.pendulum == self.pendulum.frictionless()
        firsts = [
            _first_choice(row, exact and row[0].frame_skip % frame_skip == 0) for row in options
        ]
        self._design = Design(
            rate, self._rates[0], frame_skip, hold, self._limits, np.array(firsts, np.intp)
        )

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        designs, own = (self._design, self._plans, self._table), as_records(memory, _RECORD)
        which, spare, friction = signals.which, signals.spare, friction_in(signals)
        torques = _control(self._c, *designs, which, spare, signals.observations, own, friction)
        self._stages = memory[:, 0].astype(np.intp)
        return torques

    def _loaded(self) -> list[Array]:
        return [self._plans.torques, self._table.limits]

    def _checked(self, given: Plan | PathLike) -> Plan:
        plan = given if isinstance(given, Plan) else Plan.load(given)
        name = "the plan" if plan is given else str(given)
        require_same_pendulum(name, plan.pendulum, self.pendulum)
        if (plan.torque_limit > self._limits).any():
            raise InputError(
                f"{name} needs {limit_text(plan.torque_limit)} N·m, and the env has "
                f"{limit_text(self._limits.min(axis=0))}"
            )
        return plan

    def _warn_of_weaker_plan(self, plans: list[Plan]) -> None:
        for plan, limit in zip(plans, self._limits, strict=True):
            if not np.allclose(plan.torque_limit, limit, atol=0):
                how = how_to_plan(self.pendulum, limit)
                warnings.warn(
                    f"min-time uses the plan for {limit_text(plan.torque_limit)} N·m at "
                    f"{limit_text(limit)} N·m; for a faster one, {how}",
                    stacklevel=4,
                )
                return
