"""Track a plan that was optimised offline for time, and end in the hold."""

import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.parts.bootstrap import bootstrap_torque
from nnm_gym.controllers.parts.friction import friction_at, friction_in, torque_error
from nnm_gym.controllers.parts.hold import Hold, can_hold, design_hold, hold_torque
from nnm_gym.controllers.parts.laws import energy_of, error, put, size_of, state_of, times
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.tracking import Reference, reference
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, peak_gravity
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.planning import Plan
from nnm_gym.planning.store import how_to_plan, plans_for
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Record, Records, as_records, record_type, width_of
from nnm_gym.support.spelling import limit_text

BOOTSTRAP, TRACK, HOLD = range(3)
# What a sub-env remembers: its stage, its step in the plan, and which of its plans that is.
_RECORD = record_type({"stage": (), "step": (), "rung": ()})

# A plan starts once the swing is so small that the spare torque absorbs it. Any plan absorbs the
# first share of E_max, which covers the env's start. One with a reserve also absorbs an energy of
# the second times limit² / peak gravity torque.
_AT_REST, _STILL = 5e-5, 0.1
_EXACT = 1e-3  # of the limit: the most unforeseen torque under which a plan needs no reserve
_OFF_PLAN = 0.1  # of E_max: a deviation at which the attempt has failed
_TRIES = 4  # plans at hand: the fastest, the fastest with a reserve, and two for weaker motors
# The shares of a plan's limit that friction may take. A plan is begun only if it is safe at its
# peak speeds, and given up only if it is hopeless at its mean ones.
_SAFE, _HOPELESS = 0.03, 0.07


class Design(NamedTuple):
    rate: float  # 1/s, of the bootstrap
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    hold: Hold
    motors: Array  # the distinct torque limits
    firsts: NDArray[np.intp]  # for each, the rung to begin with: 0 only for a plan without reserve


class Ladder(NamedTuple):
    """For each torque limit, its plans from the fastest down: (n, _TRIES, 2) each."""

    spans: NDArray[np.intp]  # the first and the last-plus-one row in the `Reference`
    limits: Array  # N·m
    peaks: Array  # each joint's highest speed, rad/s
    means: Array  # and its mean


def is_exact(motors: Array, friction: Record) -> bool:
    """Whether the pendulum has so far moved as its model says."""
    errors = torque_error(friction, 0) / motors[0], torque_error(friction, 1) / motors[1]
    return max(errors) < _EXACT


def will_do(
    limits: Array, speeds: Array, rung: int, excess: float, motors: Array, friction: Record
) -> bool:
    """Whether a plan leaves the motors enough for the friction, or there is no weaker one."""
    fits = weakest = True
    for k in range(2):
        needed = (1 - excess) * limits[rung, k] + friction_at(friction, k, speeds[rung, k])
        fits &= needed <= motors[k]
        weakest &= limits[rung, k] == limits[-1, k]
    return fits or weakest


@compiled
def _control(
    c: Coefficients,
    design: Design,
    plans: Reference,
    ladder: Ladder,
    which: NDArray[np.intp],
    spare: Array,
    observations: Array,
    memory: Records,
    frictions: Records,
) -> Array:
    """The torques (n, 2)."""
    torques, peak = np.empty_like(spare), peak_gravity(c)
    for i, j in enumerate(which):
        x, limit, motors = state_of(observations[i]), spare[i], design.motors[j]
        own, friction = memory[i], frictions[i]
        before, step, rung = int(own.stage), int(own.step), max(int(own.rung), design.firsts[j])
        first, end = ladder.spans[j, rung, 0], ladder.spans[j, rung, 1]
        if before == TRACK and first + step < end:
            deviation = error(x, plans.states[first + step])
            off_plan = size_of(mass_matrix(c, x[1]), deviation, design.slow_rate) / (2 * peak)
            viable = will_do(ladder.limits[j], ladder.means[j], rung, _HOPELESS, motors, friction)
            viable &= rung > 0 or is_exact(motors, friction)
            stage = TRACK if off_plan < _OFF_PLAN and viable else BOOTSTRAP
        elif can_hold(c, design.hold, x, limit, before == HOLD):
            stage = HOLD
        else:
            energy = energy_of(c, x)
            at_rest = energy < _AT_REST * 2 * peak
            still = at_rest or energy < _STILL * min(motors[0], motors[1]) ** 2 / peak
            if rung == 0 and (not is_exact(motors, friction) or (still and not at_rest)):
                rung = 1
            stage, step = TRACK if still and before != TRACK else BOOTSTRAP, 0
            while not will_do(ladder.limits[j], ladder.peaks[j], rung, _SAFE, motors, friction):
                rung += 1
        if before == TRACK and stage == BOOTSTRAP:
            rung = min(rung + 1, _TRIES - 1)

        row = ladder.spans[j, rung, 0] + step
        own.stage, own.step, own.rung = stage, step + 1, rung
        if stage == TRACK:
            feedback = times(plans.gains[row], error(x, plans.states[row]))
            put(torques[i], plans.torques[row] - feedback)
        elif stage == HOLD:
            put(torques[i], hold_torque(c, design.hold, x, limit))
        else:
            put(torques[i], bootstrap_torque(c, x, design.rate))
    return torques


class MinTimeController(StagedController):
    """Bootstrap → Track → Hold. Off its plan it comes to rest hanging, and tries again.

    Its fastest plans use nearly all of the torque, so they need exact sensors and an exact model.
    Behind a rig, or if the pendulum does not move as modelled, it takes a plan with a reserve.
    After a failed attempt, or on meeting much friction, it takes one for weaker motors.

    Args:
        env: the env to read the settings from.
        plan: a `Plan` or its file. By default, the shortest shipped or cached one that fits.
            A given plan has no fallback.
        compensate_friction: whether to learn the joints' friction and cancel it.
        estimate_state: as for `Controller`.
    """

    STAGES = ("Bootstrap", "Track", "Hold")
    _memory_size = width_of(_RECORD)
    _PATIENCE = np.inf  # it waits near hanging on purpose, and a plan starts by itself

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
            tries = [plans_for(self.pendulum, limit, _TRIES) for limit in self._limits]
            self._advise([row[0] for row in tries])
        else:
            tries = [[self._checked(plan)] * _TRIES] * len(self._limits)

        frame_skip = round(self.dt / TIMESTEP)
        references = {each: reference(each, frame_skip) for row in tries for each in row}
        self._plans = Reference(*map(np.concatenate, zip(*references.values(), strict=True)))
        edges = np.cumsum([0, *(len(each.states) for each in references.values())])
        spans = dict(zip(references, pairwise(edges), strict=True))
        speeds = {each: np.abs(each.states[:, 2:]) for each in references}
        rungs = {
            each: (spans[each], each.torque_limit, speed.max(axis=0), speed.mean(axis=0))
            for each, speed in speeds.items()
        }
        self._ladder = Ladder(
            *(np.array([[rungs[each][k] for each in row] for row in tries]) for k in range(4))
        )
        rate, hold = self._feedback_rate, design_hold(self.pendulum, self._feedback_rate)
        exact = self._known_rig.is_exact and self.pendulum == self.pendulum.frictionless()
        firsts = np.array([not (exact and row[0] is not row[1]) for row in tries], np.intp)
        self._design = Design(rate, self._rates[0], hold, self._limits, firsts)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        designs, own = (self._design, self._plans, self._ladder), as_records(memory, _RECORD)
        which, spare, friction = signals.which, signals.spare, friction_in(signals)
        torques = _control(self._c, *designs, which, spare, signals.observations, own, friction)
        self._stages = memory[:, 0].astype(np.intp)
        return torques

    def _loaded(self) -> list[Array]:
        return [self._plans.torques, self._ladder.limits]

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

    def _advise(self, plans: list[Plan]) -> None:
        for plan, limit in zip(plans, self._limits, strict=True):
            if (plan.torque_limit != limit).any():
                how = how_to_plan(self.pendulum, limit)
                warnings.warn(
                    f"min-time uses the plan for {limit_text(plan.torque_limit)} N·m at "
                    f"{limit_text(limit)} N·m; for a faster one, {how}",
                    stacklevel=4,
                )
                return
