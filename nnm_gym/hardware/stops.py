"""The conditions on which a loop stops, each with a sentence that says why and what to check."""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.estimation.motion import FRICTION
from nnm_gym.hardware.clock import Clock
from nnm_gym.hardware.misfit import MisfitTest
from nnm_gym.hardware.senses import Extrapolator, Tracker
from nnm_gym.physics.dynamics import energy, wrap
from nnm_gym.physics.model import JOINTS
from nnm_gym.physics.pendulum import Coefficients, Pendulum, peak_gravity
from nnm_gym.support.checks import Array, one_of, positive

_LONGEST_LOSS = 1.0  # s without a believable reading
# A swing-up needs at most this many times the energy of upright, and on top of that what its motors
# can take out again in half a turn.
_NEEDED_ENERGY = 2.0
# A push may give it more, and a controller then brakes. So the loop stops only once the motors have
# added this share of the energy of upright beyond the need.
_NEEDLESS_WORK = 0.25

_FROZEN_TIME = 0.2  # s for which a reading must stay the same, before it can count as frozen
_FROZEN_DISTANCE = 0.03  # rad by which the joint must have moved meanwhile, beside ten of its steps
_STUCK_TIME = 1.0  # s of a strong torque, after which friction no longer excuses still readings
_UNSEEN_FRICTION = 0.1  # of the limit; a quick swing-up may end before the filter learns so much
_UNSTOPPABLE = 3.0  # rad/s, which no friction stops between two readings
# No friction keeps a reading the same to the last digit, while the other joint swings this far.
_WIDE_SWING = 0.5  # rad
# A simulation lasts this many time constants of the fast mode. From upright, a longer one falls.
_SIMULATED_TIME = 3.0


class Evidence(NamedTuple):
    """What a loop knows after a reading."""

    clock: Clock
    raw: Array | None  # the reading as the sensors gave it, or None if it was lost
    angles: Array | None  # the same in our convention
    torques: Array  # N·m, those that were commanded since the last reading
    senses: Tracker | Extrapolator  # those that the controller acts on
    model: Pendulum | None  # None while the controller has not learned one
    tracker: Tracker | None  # the senses that have that model


class Stops:
    """The limits that the user has set, and the faults. See `Loop` for the arguments."""

    def __init__(
        self, task: Task, max_speed: float | None, max_turns: float | None, on_faults: bool
    ) -> None:
        self._max_speed = _limit("max_speed", max_speed)
        self._max_turns = _limit("max_turns", max_turns)
        one_of("stop_on_faults", on_faults, (True, False))
        self._task, self._on_faults = task, on_faults
        self.reset()

    def reset(self) -> None:
        self._freezes = [_FreezeTest(self._task, joint) for joint in range(2)]
        self._misfit = MisfitTest(self._task.rig, max(self._task.torque_limit))
        self._first_angles: Array | None = None
        self._lost_since: float | None = None
        self._needless_work = 0.0  # J
        self._last = -math.inf, np.zeros(2)  # the time and the angles of the last reading

    def reason(self, seen: Evidence) -> str | None:
        """Why the loop must stop after this step's reading, or None."""
        if self._on_faults:
            if frozen := self._frozen(seen):
                return frozen
            if seen.clock.is_coarse:
                return "The clock is too coarse for the control step. Use time.perf_counter()."
            for test in (self._contradiction, self._long_loss, self._runaway):
                if fault := test(seen):
                    return fault + self._other_causes(seen)
        state = seen.senses.state
        return None if state is None else self._beyond_limits(state)

    def _frozen(self, seen: Evidence) -> str | None:
        if seen.raw is None:
            return None
        now, raw, state = seen.clock.now, seen.raw.tolist(), seen.senses.state
        speeds = [0.0, 0.0] if state is None else state.tolist()[2:]
        is_driven = max(map(abs, seen.torques.tolist())) > max(self._task.torque_limit) / 2
        joints = [
            joint
            for joint, test in enumerate(self._freezes)
            if test.is_frozen(now, raw, speeds[joint], is_driven, seen.tracker)
        ]
        if not joints:
            return None
        return (
            f"The reading of the {_named(joints)} is frozen, though the joint should be moving. "
            "Check the encoder and its cable, that the motors are on, and that nothing blocks the "
            "joint."
        )

    def _contradiction(self, seen: Evidence) -> str | None:
        self._misfit.read(seen.clock.now, seen.angles, seen.torques, seen.model)
        if joints := self._misfit.reversed_joints:
            return (
                f"The pendulum moves against the torque of the {_named(joints)} motor. Check that "
                "a positive torque makes that joint's angle grow, that the encoders are not "
                "swapped or backwards and count in rad, and that the joint runs freely."
            )
        if not self._misfit.is_misfit:
            return None
        return (
            "The readings keep contradicting what the torques should do. Check that the encoders "
            "are not swapped or backwards, that the units are rad and N·m, that no motor is "
            "reversed or off, and that nobody holds the pendulum. Give the loop the pendulum and "
            "the rig that identify wrote."
        )

    def _long_loss(self, seen: Evidence) -> str | None:
        now = seen.clock.now
        if seen.senses.believed == now:
            self._lost_since = None
        elif self._lost_since is None:
            self._lost_since = now
        elif now - self._lost_since > _LONGEST_LOSS:
            return (
                f"The readings have been lost or implausible for over {_LONGEST_LOSS:g} s. Check "
                "the encoders and their cables, that angles are in rad, and that the times are in "
                "s and advance."
            )
        return None

    def _runaway(self, seen: Evidence) -> str | None:
        """A filter can go astray and a reading be wrong, so both must show the energy."""
        if seen.angles is None:
            return None
        (then, before), self._last = self._last, (seen.clock.now, seen.angles)
        if seen.model is None or seen.tracker is None or seen.tracker.state is None:
            return None
        c = seen.model.coefficients
        upright, present = 2 * peak_gravity(c), _energy(c, *seen.tracker.state.tolist())
        needed = _NEEDED_ENERGY * upright + math.pi * sum(self._task.torque_limit)
        if present > needed and seen.clock.now > then:
            turns = wrap(seen.angles - before)
            measured = _energy(c, *(before + turns / 2), *(turns / (seen.clock.now - then)))
            present = min(present, measured)
            self._needless_work = max(self._needless_work + float(seen.torques @ turns), 0.0)
        if present <= needed:
            self._needless_work = 0.0
        if self._needless_work < _NEEDLESS_WORK * upright:
            return None
        return (
            f"The motors have driven the pendulum to {present / upright:.1f} times the energy of "
            "upright, which no swing-up needs. Check the controller, the directions of the motors "
            "and the encoders, that angles are in rad, and the pendulum's model."
        )

    def _other_causes(self, seen: Evidence) -> str:
        """A frozen encoder and a coarse clock can pass for any fault."""
        text = ""
        if still := [joint for joint, test in enumerate(self._freezes) if test.stands_still]:
            text += (
                f" Check also whether the encoder of the {_named(still)} is frozen, since its "
                "reading stands still."
            )
        if seen.clock.is_rounded:
            text += " The cause may also be a clock that is too coarse: use time.perf_counter()."
        return text

    def _beyond_limits(self, state: Array) -> str | None:
        if self._max_speed == self._max_turns == math.inf:
            return None
        if self._first_angles is None:
            self._first_angles = state[:2].copy()
        speeds, turns = np.abs(state[2:]), np.abs(state[:2] - self._first_angles) / math.tau
        if speeds.max() > self._max_speed:
            return (
                f"The {JOINTS[speeds.argmax()]} reached {speeds.max():.1f} rad/s, over max_speed = "
                f"{self._max_speed:g}. Check that angles are in rad, and the model and the motors' "
                "directions. mpc can plan with a top_speed well under max_speed."
            )
        if turns.max() > self._max_turns:
            return (
                f"The {JOINTS[turns.argmax()]} is more than max_turns = {self._max_turns:g} turns "
                "from where it started. Unwind it, and check its cables."
            )
        return None


class _FreezeTest:
    """Judges whether friction can be holding a joint whose reading stays the same.

    With a model, it simulates the joint with the most friction that it can have.
    """

    def __init__(self, task: Task, joint: int) -> None:
        self._joint, self._limit = joint, max(task.torque_limit)
        self._distance = _FROZEN_DISTANCE + 10 * task.rig.angle_step
        self._first: list[float] = []  # the run's first readings
        self._last = [math.nan, math.nan]
        self._has_changed = self._has_moved = self._should_have_moved = False
        self._changed = 0.0  # s, when the reading last did
        self._driven = 0.0  # s of a strong torque since either reading changed
        self._speed = 0.0  # rad/s, the joint's when its reading last changed
        self._friction = 0.0  # N·m, the most that it could have had at that time
        self._simulation: Array | None = None  # a vector like the filter's z
        self._began = self._origin = 0.0  # of the simulation
        self._time = 0.0  # s, of the last reading

    @property
    def stands_still(self) -> bool:
        """Whether the reading has stayed the same for long enough that it could be frozen."""
        return self._time - self._changed >= _FROZEN_TIME

    def is_frozen(
        self, now: float, raw: list[float], speed: float, is_driven: bool, tracker: Tracker | None
    ) -> bool:
        """Look at the raw readings, given the joint's speed and whether a torque was strong."""
        joint, other = self._joint, 1 - self._joint
        self._first = self._first or raw
        if raw != self._last:
            self._driven = 0.0
        elif is_driven:
            self._driven += now - self._time
        if raw[joint] != self._last[joint]:
            self._note_change(now, raw[joint], speed, tracker)
        elif tracker is not None:
            self._simulate(now, tracker)
        else:
            self._should_have_moved = self._speed > _UNSTOPPABLE or self._driven > _STUCK_TIME
        if not self._has_changed and abs(wrap(raw[other] - self._first[other])) > _WIDE_SWING:
            self._should_have_moved = True
        self._last, self._time = raw, now
        return self._should_have_moved and self.stands_still

    def _note_change(
        self, now: float, reading: float, speed: float, tracker: Tracker | None
    ) -> None:
        distance = abs(reading - self._first[self._joint])
        self._has_changed |= distance > 0
        self._has_moved |= distance > self._distance
        self._changed, self._speed, self._should_have_moved = now, abs(speed), False
        self._simulation, self._began = None, now
        if tracker is not None:
            self._friction = self._most_friction(tracker)
            if tracker.is_calm:  # a push may have stopped the joint, and left the speeds wrong
                self._begin(tracker)

    def _simulate(self, now: float, tracker: Tracker) -> None:
        is_over = now - self._began > _SIMULATED_TIME / tracker.fast_rate
        if is_over or (self._simulation is None and tracker.is_calm):
            if self._driven > _STUCK_TIME and not self._has_moved:
                self._friction = tracker.model.friction[self._joint]
            self._begin(tracker)
        elif self._simulation is not None:
            z = tracker.filter.moved(self._simulation, self._time, now)
            self._simulation = z
            self._should_have_moved |= abs(z[self._joint] - self._origin) > self._distance

    def _most_friction(self, tracker: Tracker) -> float:
        """Friction is larger at rest. Until a joint has moved, it may hold any torque."""
        place, estimate = FRICTION + self._joint, tracker.filter
        known = max(estimate.z[place], tracker.model.friction[self._joint])
        most = 2 * known + 5 * math.sqrt(estimate.covariance[place, place])
        return most + self._limit * (_UNSEEN_FRICTION if self._has_moved else 1)

    def _begin(self, tracker: Tracker) -> None:
        self._simulation, self._began = None, tracker.time
        if tracker.is_found:
            self._simulation = tracker.filter.z.copy()
            self._simulation[FRICTION + self._joint] = self._friction
            self._origin = self._simulation[self._joint]


def _energy(c: Coefficients, q1: float, q2: float, v1: float, v2: float) -> float:
    return energy(c, (math.cos(q1), math.sin(q1), math.cos(q2), math.sin(q2)), v1, v2)


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)


def _named(joints: list[int]) -> str:
    return " and the ".join(JOINTS[k] for k in joints)
