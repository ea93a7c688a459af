"""Tell a reversed motor and a frozen encoder from what a sound pendulum may do."""

import math

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.estimation.motion import FRICTION
from nnm_gym.estimation.steps import PUSH_NIS, RESTART_DISTANCE
from nnm_gym.hardware.timed import Surprise, TimedFilter
from nnm_gym.hardware.tracker import Tracker
from nnm_gym.physics.dynamics import LONGEST_STEP, dry_friction, wrap
from nnm_gym.physics.pendulum import top_speed
from nnm_gym.support.checks import Array

_LARGEST_NIS = 20.0  # a reading counts as no more surprising than this, so a push proves nothing
# Evidence is twice the logarithm of a likelihood ratio.
_HANDICAP = 0.5  # what a rival must gain at each reading at 50 Hz, so that a tie loses
_SHARPEST = 6.0  # the most that a reading gives for a narrower prediction alone
_REFUTED, _PROVEN = -30.0, 120.0
# Wiring is wrong from the start or not at all, so after this many s a proof takes much more.
_EARLY, _PROVEN_LATER = 2.5, 400.0
_REST = 0.5  # s for which a rival that is refuted later is not computed, to save time
# A reversed motor that pumps acts like dry friction of twice its limit, which the filter can learn
# behind a noisy rig. So it is also a proof if a joint slides as predicted for this many s, with a
# friction that is this many times the limit beyond the model's.
_BRAKED_TIME, _BRAKE = 0.5, 1.5

_FROZEN_TIME = 0.2  # s for which a reading must stay the same, before it can count as frozen
_FROZEN_DISTANCE = 0.03  # rad by which the joint must have moved meanwhile, beside ten of its steps
_STUCK_TIME = 1.0  # s of a strong torque, after which friction no longer excuses still readings
_UNSTOPPABLE = 3.0  # rad/s, which no friction stops between two readings
# No friction keeps a reading the same to the last digit, while the other joint swings this far.
_WIDE_SWING = 0.5  # rad
# A simulation lasts this many time constants of the fast mode. From upright, a longer one would
# fall.
_SIMULATED_TIME = 3.0


class ReversalTest:
    """A repeated sequential test of the tracker's filter against rivals with reversed motors.

    A rival gains evidence while it predicts the readings better than the filter does. Once it is
    refuted, it starts again as a copy of the filter.
    """

    def __init__(self, task: Task) -> None:
        signs = np.array([[-1.0, 1], [1, -1], [-1, -1]])
        has_motor = np.array(task.torque_limit) > 0
        self._signs = [each for each in signs if has_motor[each < 0].all()]
        self._handicap = _HANDICAP * min(task.dt / 0.02, 1)
        self._fast = top_speed(task.pendulum.coefficients) / 2
        # Under a torque that friction holds, a joint creeps at less than this times the friction.
        self._creep = [2 * LONGEST_STEP * each for each in dry_friction(task.pendulum)[2:]]
        self._brakes = [x + _BRAKE * max(task.torque_limit) for x in task.pendulum.friction]
        self._braked = [0.0, 0.0]  # s
        self._has_motor, self._dt = has_motor.tolist(), task.dt
        self._rivals: list[TimedFilter | None] = [None] * len(self._signs)
        self.evidence = [0.0] * len(self._signs)
        self._resumes = [0.0] * len(self._signs)  # s

    def advance(self, tracker: Tracker, time: float, doubt: Array) -> None:
        """Move the rivals on to `time`. Call this before the tracker's own `advance`."""
        if not tracker.is_found or time - tracker.time > 1:
            self._rivals = [None] * len(self._signs)
            return
        for k, signs in enumerate(self._signs):
            if time < self._resumes[k]:
                continue
            rival = self._rivals[k] = self._rivals[k] or tracker.filter.copy()
            rival.signs = signs
            rival.predict(tracker.commands, tracker.time, time, doubt)

    def reversed_joints(self, tracker: Tracker, angles: Array) -> list[int]:
        """Weigh a reading before the tracker takes it, and return the joints found reversed."""
        own = tracker.filter.surprise(angles)
        for k, rival in enumerate(self._rivals):
            if rival is None:
                continue
            theirs = rival.surprise(angles)
            gain = _gain(own, theirs) - self._handicap
            self.evidence[k] += gain if self._can_tell(rival) else min(gain, 0)
            if not self.evidence[k] > _REFUTED:
                self.evidence[k], self._rivals[k] = 0, None
                self._resumes[k] = tracker.time + _REST if tracker.time > _EARLY else 0.0
            elif theirs.distance < RESTART_DISTANCE:
                rival.correct(angles)
            elif own.distance < RESTART_DISTANCE:  # the reading is sound, so the rival is astray
                self._rivals[k] = None
        most = max(self.evidence, default=0)
        if most <= (_PROVEN if tracker.time < _EARLY else _PROVEN_LATER):
            return self._braked_joints(tracker.filter.z.tolist(), own)
        return np.flatnonzero(self._signs[self.evidence.index(most)] < 0).tolist()

    def _braked_joints(self, z: list[float], surprise: Surprise) -> list[int]:
        for joint in range(2):
            is_braked = self._has_motor[joint] and z[FRICTION + joint] > self._brakes[joint]
            if not (is_braked and surprise.nis < PUSH_NIS):
                self._braked[joint] = 0.0
            elif not self._sticks(z, joint):
                self._braked[joint] += self._dt
        return [joint for joint in range(2) if self._braked[joint] > _BRAKED_TIME]

    def _sticks(self, z: list[float], joint: int) -> bool:
        return abs(z[2 + joint]) <= self._creep[joint] * max(z[FRICTION + joint], 0)

    def _can_tell(self, rival: TimedFilter) -> bool:
        """A torque's sign does not show on a joint that sticks, or in a fast spin."""
        z = rival.z.tolist()  # NumPy is slow on so few numbers
        for joint, sign in enumerate(rival.signs.tolist()):
            if (sign < 0 and self._sticks(z, joint)) or not abs(z[2 + joint]) < self._fast:
                return False
        return True


def _gain(own: Surprise, theirs: Surprise) -> float:
    """The evidence for a rival in one reading. A rival that is right is seldom surprised."""
    if not own.distance < RESTART_DISTANCE and not theirs.distance < RESTART_DISTANCE:
        return 0.0  # the reading is wrong
    sharper = min(own.log_volume - theirs.log_volume, _SHARPEST)
    return min(own.nis, _LARGEST_NIS) - min(theirs.nis, 2 * _LARGEST_NIS) + sharper


class FreezeTest:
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
        self, now: float, raw: list[float], speed: float, torques: Array, tracker: Tracker | None
    ) -> bool:
        """Look at the raw readings, given the joint's speed and the torques since the last ones."""
        joint, other = self._joint, 1 - self._joint
        self._first = self._first or raw
        if raw != self._last:
            self._driven = 0.0
        elif np.abs(torques).max() > self._limit / 2:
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
            z = tracker.filter.moved(self._simulation, tracker.commands, self._time, now)
            self._simulation = z
            self._should_have_moved |= abs(z[self._joint] - self._origin) > self._distance

    def _most_friction(self, tracker: Tracker) -> float:
        """Friction is larger at rest. Until a joint has moved, it may hold any torque."""
        place, estimate = FRICTION + self._joint, tracker.filter
        known = max(estimate.z[place], tracker.model.friction[self._joint])
        most = 2 * known + 5 * math.sqrt(estimate.covariance[place, place])
        return most if self._has_moved else most + self._limit

    def _begin(self, tracker: Tracker) -> None:
        self._simulation, self._began = None, tracker.time
        if tracker.is_found:
            self._simulation = tracker.filter.z.copy()
            self._simulation[FRICTION + self._joint] = self._friction
            self._origin = self._simulation[self._joint]
