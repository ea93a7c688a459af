"""Track a swing-up that was optimised offline for time, and then hold the pendulum upright."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers import laws
from nnm_gym.controllers.by_limit import ByLimit, Rows
from nnm_gym.controllers.laws import Hold, Pair, error, linear
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.layers.catch import lqr
from nnm_gym.controllers.layers.friction import friction_at, friction_in, torque_error
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import Task, is_upright
from nnm_gym.physics.dynamics import mass_matrix, trig_of
from nnm_gym.physics.integrator import State, flow, flow_jacobian, moved
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, peak_gravity
from nnm_gym.physics.stored import flags, require_same_pendulum
from nnm_gym.planning import Plan
from nnm_gym.planning.plan import has_reserve, plans_for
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

# The cost of a deviation, relative to that of the gravity torque that it causes. A higher weight
# would ask for more than the plan's spare torque.
_DEVIATION_WEIGHT = 0.01
# Feedback costs more where the plan leaves less spare torque. As fractions of the limit, these are
# the spare torque at which feedback has the weight 1, and the most spare torque that counts.
_USUAL_SPARE, _MAX_SPARE = 0.045, 0.1
_JACOBIAN_STEP = 4  # physics steps in each RK4 step of the linearisation


class Tracker(NamedTuple):
    """The settings for one torque limit, and its plans, of which the fastest comes first."""

    rate: float  # 1/s, the braking rate of the Bootstrap stage
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    frame_skip: int
    motors: Pair  # N·m
    first_choice: int  # the plan to try first. It is 0 only for a plan without a reserve.
    # A row for each control step of each plan: τ = torques[k] − gains[k]·(x − states[k]).
    states: Array
    torques: Array
    gains: Array
    edges: NDArray[np.intp]  # plan j has the rows from edges[j] up to edges[j + 1]
    limits: Array  # (plans, 2), N·m
    peaks: Array  # (plans, 2), each joint's highest speed, rad/s
    means: Array  # (plans, 2), each joint's mean speed, rad/s


@functools.lru_cache(maxsize=16)
def reference(plan: Plan, frame_skip: int) -> tuple[Array, Array, Array]:
    """A plan's states and torques at the env's control step, and the gains of time-varying LQR."""
    c, dt, limit = plan.pendulum.coefficients, frame_skip * TIMESTEP, plan.torque_limit
    within = [plan.states[:-1]]
    for _ in range(plan.frame_skip - 1):
        within.append(flow(c, within[-1], plan.torques, TIMESTEP, 1))
    states = np.stack(within, axis=1).reshape(-1, 4)[::frame_skip].copy()
    torques = np.zeros((len(states) * frame_skip, 2))
    torques[: len(plan.torques) * plan.frame_skip] = plan.torques.repeat(plan.frame_skip, axis=0)
    torques = torques.reshape(-1, frame_skip, 2).mean(axis=1)

    jacobians = flow_jacobian(c, states, torques, dt, -(-frame_skip // _JACOBIAN_STEP), 6)
    rate, mass = linear_modes(plan.pendulum).frequencies[0], mass_matrix(c, 0.0)
    q = _DEVIATION_WEIGHT * rate**2 * mass[0, 0] * np.kron(np.diag([rate**2, 1]), mass)
    room = np.clip(1 - np.abs(torques) / limit, 1e-6, _MAX_SPARE)
    weights = (limit.max() / limit * _USUAL_SPARE / room) ** 2
    cost, gains = lqr(plan.pendulum, limit, dt)[1], np.empty((len(states), 2, 4))
    for k in reversed(range(len(states))):
        a, b, r = jacobians[k, :, :4], jacobians[k, :, 4:], np.diag(weights[k])
        gains[k] = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
        closed = a - b @ gains[k]
        cost = q + gains[k].T @ r @ gains[k] + closed.T @ cost @ closed
    return states, torques, gains


def _is_exact(tracker: Tracker, friction: Record) -> bool:
    """Whether the pendulum has so far moved as its model says."""
    errors = torque_error(friction, 0), torque_error(friction, 1)
    return laws.load(errors, tracker.motors) < _MAX_TORQUE_ERROR


def _is_feasible(
    tracker: Tracker, choice: int, speeds: Array, excess: float, friction: Record
) -> bool:
    """Whether a plan leaves enough torque to cancel friction, or is the weakest plan anyway.

    `excess` is the fraction of the plan's limit that friction may take.
    """
    fits = weakest = True
    for k in range(2):
        limit = tracker.limits[choice, k]
        needed = (1 - excess) * limit + friction_at(friction, k, speeds[choice, k])
        fits &= needed <= tracker.motors[k]
        weakest &= limit == tracker.limits[-1, k]
    return fits or weakest


def _is_off_plan(c: Coefficients, tracker: Tracker, row: int, x: State) -> bool:
    deviation = error(x, tracker.states[row])
    energy = laws.deviation_energy(laws.mass_at(c, x), deviation, tracker.slow_rate)
    return not energy < _OFF_PLAN * 2 * peak_gravity(c)


def _tracking_torque(tracker: Tracker, row: int, x: State) -> Pair:
    deviation = error(x, tracker.states[row])
    planned, gain = tracker.torques[row], tracker.gains[row]
    return planned[0] - linear(gain[0], deviation), planned[1] - linear(gain[1], deviation)


def _can_follow(c: Coefficients, tracker: Tracker, x: State) -> bool:
    """Whether, on the model, the tracking law follows the first plan from the state `x`."""
    x = moved((0.0, 0.0, 0.0, 0.0), _TRIAL_MARGIN, error(x, tracker.states[0]))
    for row in range(tracker.edges[1]):
        if _is_off_plan(c, tracker, row, x):
            return False
        torque = laws.clipped(_tracking_torque(tracker, row, x), tracker.motors)
        x = laws.forecast(c, x, torque, tracker.frame_skip * TIMESTEP, tracker.frame_skip)
    return True


def _may_start(c: Coefficients, tracker: Tracker, x: State, own: Record, friction: Record) -> bool:
    """Choose a plan, and return whether the pendulum is still enough to start it."""
    energy, peak, choice = laws.energy_of(c, x), peak_gravity(c), int(own.choice)
    weaker = min(tracker.motors[0], tracker.motors[1], peak / 2)
    noise, swing = _START_NOISE * 2 * peak, _SMALL_SWING * weaker**2 / peak
    if choice == 0 and (not _is_exact(tracker, friction) or noise < energy < swing):
        choice = 1
    still = energy < max(noise, swing)
    if still and choice == 0:
        still = False
        if own.refused == 0 or energy < _RETRY * own.refused:
            still = _can_follow(c, tracker, x)
            own.refused = 0.0 if still else energy
            choice = int(not still and energy < _GIVE_UP * swing)
    while not _is_feasible(tracker, choice, tracker.peaks, _FRICTION_TO_START, friction):
        choice += 1
    own.choice = choice
    return still


@compiled
def _control(
    settings: tuple[Plain, Plain, Plain],
    rows: Rows,
    observations: Array,
    spare: Array,
    memory: Records,
    frictions: Records,
    torques: Array,
) -> None:
    """Update each sub-env's stage, and fill in the `torques` (n, 2) in N·m."""
    c, hold, tracker = Coefficients(*settings[0]), Hold(*settings[1]), Tracker(*settings[2])
    for i in rows:
        x, limit = laws.state_of(observations, i), (spare[i, 0], spare[i, 1])
        own, friction = memory[i], frictions[i]
        own.choice = choice = max(int(own.choice), tracker.first_choice)
        before, row = own.stage, tracker.edges[choice] + int(own.step)
        is_tracking = before == TRACK and row < tracker.edges[choice + 1]
        # The hold settles faster than a plan's tail does.
        may_hold = not is_tracking or is_upright(trig_of(x[0], x[1]))
        if may_hold and laws.can_hold(c, hold, x, limit, before == HOLD):
            own.stage = HOLD
        elif is_tracking:
            viable = _is_feasible(tracker, choice, tracker.means, _FRICTION_TO_ABORT, friction)
            viable &= choice > 0 or _is_exact(tracker, friction)
            own.stage = TRACK if viable and not _is_off_plan(c, tracker, row, x) else BOOTSTRAP
        else:
            may_start = _may_start(c, tracker, x, own, friction)
            own.stage, own.step = TRACK if may_start and before != TRACK else BOOTSTRAP, 0
        if before == TRACK and own.stage == BOOTSTRAP:
            own.choice = min(own.choice + 1, _PLANS_PER_LIMIT - 1)

        if own.stage == TRACK:
            torque = _tracking_torque(tracker, tracker.edges[int(own.choice)] + int(own.step), x)
        elif own.stage == HOLD:
            torque = laws.hold_torque(c, hold, x, limit)
        else:
            torque = laws.bootstrap_torque(c, x, tracker.rate)
        torques[i, 0], torques[i, 1] = torque
        own.step += 1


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
    _own_memory = width_of(_RECORD)
    _may_push = False  # it waits near hanging on purpose, and a plan needs no push

    def __init__(
        self,
        env: Any,
        *,
        plan: Plan | PathLike | None = None,
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(env, compensate_friction, estimate_state)
        self._require_both_motors("min-time")
        self._trackers = ByLimit(self._tasks, functools.partial(self._settings, plan))
        self._loaded_arrays = [Tracker(*tracker).torques for *_, tracker in self._trackers.laws]

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        own, torques = as_records(memory, _RECORD), np.empty(signals.spare.shape)
        frictions = friction_in(signals)
        for settings, rows in self._trackers.split(len(memory)):
            _control(settings, rows, signals.observations, signals.spare, own, frictions, torques)
        self._stages = memory[:, 0].astype(np.intp)
        return torques

    def _settings(self, given: Plan | PathLike | None, task: Task) -> Plain:
        plans = self._plans(given, np.array(task.torque_limit))
        is_exact = task.rig.is_exact and self.pendulum == self.pendulum.frictionless()
        is_exact &= plans[0].frame_skip % task.frame_skip == 0
        if not (is_exact or has_reserve(plans[1])):
            warnings.warn(
                "min-time has only a plan that keeps no torque in reserve. It is likely to fail "
                "with this rig, friction or control rate; run nnm-gym plan without --reserve",
                stacklevel=2,
            )
        states, torques, gains = zip(*(reference(x, task.frame_skip) for x in plans), strict=True)
        speeds = [np.abs(plan.states[:, 2:]) for plan in plans]
        tracker = Tracker(
            rate=self._feedback_rate,
            slow_rate=self._rates[0],
            frame_skip=task.frame_skip,
            motors=task.torque_limit,
            first_choice=0 if is_exact and plans[0] is not plans[1] else 1,
            states=np.concatenate(states),
            torques=np.concatenate(torques),
            gains=np.concatenate(gains),
            edges=np.cumsum([0, *map(len, states)]),
            limits=np.array([plan.torque_limit for plan in plans]),
            peaks=np.array([each.max(axis=0) for each in speeds]),
            means=np.array([each.mean(axis=0) for each in speeds]),
        )
        return tuple(self._c), tuple(laws.design_hold(self.pendulum, tracker.rate)), tuple(tracker)

    def _plans(self, given: Plan | PathLike | None, limit: Array) -> list[Plan]:
        if given is None:
            plans = plans_for(self.pendulum, limit, _PLANS_PER_LIMIT)
            if not np.allclose(plans[0].torque_limit, limit, atol=0):
                warnings.warn(
                    f"min-time uses the plan for {limit_text(plans[0].torque_limit)} N·m at "
                    f"{limit_text(limit)} N·m; for a faster one, run: nnm-gym plan "
                    f"{flags(self.pendulum, limit)}",
                    stacklevel=2,
                )
            return plans
        plan = given if isinstance(given, Plan) else Plan.load(given)
        name = "the plan" if plan is given else str(given)
        require_same_pendulum(name, plan.pendulum, self.pendulum)
        if (plan.torque_limit > limit).any():
            needed = limit_text(plan.torque_limit)
            raise InputError(f"{name} needs {needed} N·m, and the env has {limit_text(limit)}")
        return [plan] * _PLANS_PER_LIMIT
