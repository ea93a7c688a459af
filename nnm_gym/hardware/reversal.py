"""Tell a reversed motor from what a sound pendulum may do."""

import math

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.estimation.motion import FRICTION
from nnm_gym.estimation.steps import PUSH_NIS, RESTART_DISTANCE
from nnm_gym.hardware.timed import Surprise, TimedFilter
from nnm_gym.physics.dynamics import LONGEST_STEP, dry_friction
from nnm_gym.physics.pendulum import top_speed
from nnm_gym.support.checks import Array

_LARGEST_NIS = 20.0  # a reading counts as no more surprising than this, so a push proves nothing
# Evidence is twice the logarithm of a likelihood ratio.
_HANDICAP = 0.5  # what a rival must gain at each reading at 50 Hz, so that a tie loses
_SHARPEST = 6.0  # the most that a reading gives for a narrower prediction alone
_REFUTED, _PROVEN = -30.0, 120.0
# Wiring is wrong from the start or not at all, so after this many s a proof takes much more.
_EARLY, _PROVEN_LATER = 2.5, 400.0
_LONGEST_PAUSE = 1.0  # s between two calls, over which the rivals are still predicted
_REST = 0.5  # s for which a rival that is refuted later is not computed, to save time
# A reversed motor that pumps acts like dry friction of twice its limit, which the filter can learn
# behind a noisy rig. So it is also a proof if a joint slides as predicted for this many s, with a
# friction that is this many times the limit beyond the model's.
_BRAKED_TIME, _BRAKE = 0.5, 1.5
_NEAR_TOP = -0.5  # the cosine of the shoulder's angle


class ReversalTest:
    """A repeated sequential test of a filter against rivals with reversed motors.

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
        self._evidence = [0.0] * len(self._signs)
        self._resumes = [0.0] * len(self._signs)  # s

    def advance(self, found: TimedFilter | None, since: float, until: float, jitter: float) -> None:
        """Predict with the rivals. `found` is the filter at `since`, unless it has lost its way."""
        if found is None or until - since > _LONGEST_PAUSE:
            self._rivals = [None] * len(self._signs)
            return
        for k, signs in enumerate(self._signs):
            if until >= self._resumes[k]:
                rival = self._rivals[k] = self._rivals[k] or found.rival(signs)
                rival.predict(since, until, jitter)

    def reversed_joints(self, now: float, angles: Array, z: Array, own: Surprise) -> list[int]:
        """Weigh a reading against the filter's prediction `z`, and return the reversed joints."""
        for k, rival in enumerate(self._rivals):
            if rival is None:
                continue
            theirs = rival.surprise(angles)
            gain = _gain(own, theirs) - self._handicap
            self._evidence[k] += gain if self._can_tell(rival, self._signs[k]) else min(gain, 0)
            if not self._evidence[k] > _REFUTED:
                self._evidence[k], self._rivals[k] = 0, None
                self._resumes[k] = now + _REST if now > _EARLY else 0.0
            elif theirs.distance < RESTART_DISTANCE:
                rival.correct(angles)
            elif own.distance < RESTART_DISTANCE:  # the reading is sound, so the rival is astray
                self._rivals[k] = None
        most = max(self._evidence, default=0)
        if most <= (_PROVEN if now < _EARLY else _PROVEN_LATER):
            return self._braked_joints(z.tolist(), own)
        return np.flatnonzero(self._signs[self._evidence.index(most)] < 0).tolist()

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

    def _can_tell(self, rival: TimedFilter, signs: Array) -> bool:
        """A torque's sign does not show on a joint that sticks, or in a fast spin.

        Near the top, friction that holds the pendulum misleads, and wrong wiring never gets there.
        """
        z = rival.z.tolist()  # NumPy is slow on so few numbers
        if math.cos(z[0]) < _NEAR_TOP:
            return False
        for joint, sign in enumerate(signs.tolist()):
            if (sign < 0 and self._sticks(z, joint)) or not abs(z[2 + joint]) < self._fast:
                return False
        return True


def _gain(own: Surprise, theirs: Surprise) -> float:
    """The evidence for a rival in one reading. A rival that is right is seldom surprised."""
    if not own.distance < RESTART_DISTANCE and not theirs.distance < RESTART_DISTANCE:
        return 0.0  # the reading is wrong
    sharper = min(own.log_volume - theirs.log_volume, _SHARPEST)
    return min(own.nis, _LARGEST_NIS) - min(theirs.nis, 2 * _LARGEST_NIS) + sharper
