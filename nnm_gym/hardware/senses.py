"""What a loop makes of its readings: the pendulum's motion, with a model or without one."""

import math
from typing import Protocol

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.hardware.clock import Clock
from nnm_gym.hardware.faults import ReversalTest
from nnm_gym.hardware.timed import ZEROS
from nnm_gym.hardware.tracker import LONGEST_FORECAST, Tracker
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array

_SHORTEST_STEP = 1e-4  # s; speeds from readings that are closer would be all noise
_JUMP = 0.5  # rad from the extrapolation, at which a reading is doubted once


class Senses(Protocol):
    """Follows the pendulum through one run. All angles, speeds and torques are in our convention.

    Attributes:
        state: The latest state, with angles that count whole turns, or None if it is not known.
        believed: The time of the last reading that was believed, or −∞.
    """

    state: Array | None
    believed: float

    def read(self, clock: Clock, angles: Array | None, speeds: Array | None) -> None:
        """Take this step's reading, or None."""

    def angles_at_tick(self, clock: Clock) -> Array:
        """What ideal encoders would have read at the steady clock's tick."""

    def estimate(self, clock: Clock) -> Array | None:
        """A filter's vector z for the moment at which the next torque will act, if there is one."""


class ModelSenses:
    """The `Senses` that know the pendulum's model.

    Attributes:
        tracker: Their Kalman filter.
        reversed_joints: The joints whose motors were found to be reversed.
    """

    def __init__(self, task: Task, speed_noise: float | None, tests_motors: bool = True) -> None:
        self.tracker, self._delay = Tracker(task, speed_noise), task.rig.delay
        self._reversal = ReversalTest(task) if tests_motors else None
        self._dt = task.dt
        self._residual = np.zeros(2)  # the reading less the estimate
        self.reversed_joints: list[int] = []
        self.state: Array | None = None
        self.believed = -math.inf

    def read(self, clock: Clock, angles: Array | None, speeds: Array | None) -> None:
        tracker = self.tracker
        # If the readings jitter, the moment at which the last torque set in may do so too.
        newest, older = tracker.commands.torques[:2]
        doubt = np.abs(newest - older) * (clock.jitter / self._dt)
        if self._reversal is not None:
            self._reversal.advance(tracker, clock.now, doubt)
        tracker.advance(clock.now, doubt)
        self._residual = np.zeros(2)
        if angles is not None:
            if self._reversal is not None:
                self.reversed_joints = self._reversal.reversed_joints(tracker, angles)
            if tracker.take(angles, speeds):
                self._residual = wrap(angles - tracker.filter.z[:2] - tracker.filter.z[ZEROS:])
        self.state = tracker.filter.z[:4] if tracker.is_found else None
        self.believed = tracker.believed

    def angles_at_tick(self, clock: Clock) -> Array:
        return self.tracker.estimate_at(clock.tick)[:2] + self._residual

    def estimate(self, clock: Clock) -> Array:
        return self.tracker.estimate_at(clock.tick + self._delay)

    def command(self, clock: Clock, torques: Array) -> None:
        """Note the torques that go to the motors now."""
        self.tracker.commands.add(clock.now + self._delay, torques)


class PlainSenses:
    """The `Senses` for a pendulum whose model is not known.

    They extrapolate the parabola through the last three readings, by its divided differences.
    """

    def __init__(self) -> None:
        self.state: Array | None = None
        self.believed = -math.inf
        self._times: list[float] = []  # of those readings
        self._angles, self._speeds, self._bend = np.zeros((3, 2))
        self._has_doubted = False

    def read(self, clock: Clock, angles: Array | None, speeds: Array | None) -> None:
        if clock.now - self.believed > LONGEST_FORECAST:
            self._times, self.state = self._times[-1:], None
            self._speeds = self._bend = np.zeros(2)
        if angles is None or clock.now <= self.believed:
            return
        expected = self._angles_at(clock.now) if self._times else np.zeros(2)
        jump = wrap(angles - expected)
        is_calm = len(self._times) == 3 and not self._has_doubted
        self._has_doubted = is_calm and max(map(abs, jump.tolist())) > _JUMP
        if not self._has_doubted:
            self._believe(clock.now, expected + jump)

    def angles_at_tick(self, clock: Clock) -> Array:
        return self._angles_at(clock.tick)

    def estimate(self, clock: Clock) -> None:
        return None

    def _believe(self, now: float, angles: Array) -> None:
        if self._times:
            speeds = (angles - self._angles) / max(now - self._times[-1], _SHORTEST_STEP)
            if len(self._times) > 1:
                self._bend = (speeds - self._speeds) / max(now - self._times[-2], _SHORTEST_STEP)
            self._speeds = speeds
        self._times, self._angles, self.believed = [*self._times[-2:], now], angles, now
        self.state = np.concatenate([angles, self._speeds])

    def _angles_at(self, time: float) -> Array:
        speeds = self._speeds + self._bend * (time - self._times[-2:][0])
        return self._angles + speeds * (time - self._times[-1])
