"""What a loop makes of its readings: the pendulum's motion, and any fault that they show."""

import math
import warnings
from typing import Protocol

import numpy as np

from nnm_gym.controllers.looping.clock import Clock
from nnm_gym.envs.task import Task
from nnm_gym.estimation.faults import FreezeTest, ReversalTest
from nnm_gym.estimation.timed import ZEROS
from nnm_gym.estimation.tracker import LONGEST_FORECAST, Tracker
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array

JOINTS = ("shoulder", "elbow")
_SHORTEST_STEP = 1e-4  # s; speeds from readings that are closer would be all noise
# A push upsets the estimate for a few readings. If this share of them is upset, as a running mean
# over this many s, the readings are not those of the model.
_MISFIT, _MISFIT_TIME = 0.55, 2.0


class Senses(Protocol):
    """Follows the pendulum through one run. All angles, speeds and torques are in our convention.

    Attributes:
        state: The latest state, with angles that count whole turns, or None if it is not known.
        believed: The time of the last reading that was believed, or −∞.
        fault: What is wrong with the hardware, or None.
        is_misfit: Whether the readings have kept contradicting the model in this run.
    """

    state: Array | None
    believed: float
    fault: str | None
    is_misfit: bool

    def read(
        self, clock: Clock, angles: Array | None, speeds: Array | None, raw: Array | None
    ) -> None:
        """Take this step's reading, or None. `raw` is the same as the sensors gave it."""

    def angles_at_tick(self, clock: Clock) -> Array:
        """What ideal encoders would have read at the steady clock's tick."""

    def estimate(self, clock: Clock) -> Array | None:
        """A filter's vector z for the moment at which the next torque will act, if there is one."""

    def command(self, clock: Clock, torques: Array) -> None:
        """Note the torques that go to the motors now."""


class ModelSenses:
    """The `Senses` that know the pendulum's model."""

    def __init__(self, task: Task, speed_noise: float | None) -> None:
        self._tracker, self._delay = Tracker(task, speed_noise), task.rig.delay
        self._reversal = ReversalTest(task)
        self._freezes = [FreezeTest(task, joint) for joint in range(2)]
        self._dt = task.dt
        self._residual = np.zeros(2)  # the reading less the estimate
        self._upset = 0.0  # the running share of readings that upset the estimate
        self.is_misfit = False
        self.state: Array | None = None
        self.believed = -math.inf
        self.fault: str | None = None

    def read(
        self, clock: Clock, angles: Array | None, speeds: Array | None, raw: Array | None
    ) -> None:
        tracker = self._tracker
        # If the readings jitter, the moment at which the last torque set in may do so too.
        newest, older = tracker.commands.torques[:2]
        doubt = np.abs(newest - older) * (clock.jitter / self._dt)
        self._reversal.advance(tracker, clock.now, doubt)
        tracker.advance(clock.now, doubt)
        self._residual = np.zeros(2)
        if angles is not None and raw is not None:
            if joints := self._reversal.reversed_joints(tracker, angles):
                self.fault = self._reversed_text(joints)
            if tracker.take(angles, speeds):
                self._residual = wrap(angles - tracker.filter.z[:2] - tracker.filter.z[ZEROS:])
            if joints := [
                k for k, test in enumerate(self._freezes) if test.is_frozen(tracker, raw)
            ]:
                self.fault = frozen_text(joints)
            self._warn_of_a_misfit()
        self.state = tracker.filter.z[:4] if tracker.is_found else None
        self.believed = tracker.believed

    def angles_at_tick(self, clock: Clock) -> Array:
        return self._tracker.estimate_at(clock.tick)[:2] + self._residual

    def estimate(self, clock: Clock) -> Array:
        return self._tracker.estimate_at(clock.tick + self._delay)

    def command(self, clock: Clock, torques: Array) -> None:
        self._tracker.commands.add(clock.now + self._delay, torques)

    def _reversed_text(self, joints: list[int]) -> str:
        """A frozen encoder can pass for a reversed motor, before it is known to be frozen."""
        text = (
            f"The pendulum moves against the torque of the {_named(joints)} motor. Check that a "
            "positive torque makes that joint's angle grow, and that it runs freely."
        )
        if still := [k for k, test in enumerate(self._freezes) if test.stands_still]:
            text += (
                f" Check also whether the encoder of the {_named(still)} is frozen, since its "
                "reading stands still."
            )
        return text

    def _warn_of_a_misfit(self) -> None:
        """It is no reason to stop, since a pendulum that is held or shaken looks the same."""
        self._upset += ((not self._tracker.is_calm) - self._upset) * self._dt / _MISFIT_TIME
        if self._upset > _MISFIT and not self.is_misfit:
            self.is_misfit = True
            warnings.warn(
                "the readings keep contradicting the model; check their order, directions and "
                "units, and that the loop has the pendulum and the rig that identify wrote",
                stacklevel=6,
            )


class PlainSenses:
    """The `Senses` for a pendulum whose model is not known. They extrapolate the last readings."""

    _FROZEN_TIME = 0.25  # s for which a reading stays the same, after a speed of at least:
    _FROZEN_SPEED = 3.0  # rad/s, which no friction stops within a step
    _JUMP = 0.5  # rad from the extrapolation, at which a reading is doubted once

    def __init__(self) -> None:
        self.state: Array | None = None
        self.believed = -math.inf
        self.fault: str | None = None
        self.is_misfit = False
        self._history: list[tuple[float, Array]] = []  # the last three times and angles
        self._has_doubted = False
        self._raw = np.full(2, np.nan)
        self._changed, self._speed_then = np.zeros((2, 2))

    def read(
        self, clock: Clock, angles: Array | None, speeds: Array | None, raw: Array | None
    ) -> None:
        if clock.now - self.believed > LONGEST_FORECAST:
            self._history = self._history[-1:]
        if angles is not None and raw is not None and clock.now > self.believed:
            expected = self._angles_at(clock.now) if self._history else wrap(angles)
            jump = wrap(angles - expected)
            is_calm = len(self._history) == 3 and not self._has_doubted
            self._has_doubted = is_calm and np.abs(jump).max() > self._JUMP
            if not self._has_doubted:
                self._history = [*self._history[-2:], (clock.now, expected + jump)]
                self.believed = clock.now
                self._look_for_freezing(clock.now, raw)
        is_recent = clock.now - self.believed <= LONGEST_FORECAST
        self.state = np.append(self._history[-1][1], self._speeds()) if is_recent else None

    def angles_at_tick(self, clock: Clock) -> Array:
        return self._angles_at(clock.tick)

    def estimate(self, clock: Clock) -> None:
        return None

    def command(self, clock: Clock, torques: Array) -> None:
        pass

    def _speeds(self, age: int = 0) -> Array:
        """The mean speeds between two readings."""
        if len(self._history) < 2 + age:
            return np.zeros(2)
        (then, before), (now, after) = self._history[-2 - age], self._history[-1 - age]
        return (after - before) / max(now - then, _SHORTEST_STEP)

    def _angles_at(self, time: float) -> Array:
        """The parabola through the last three readings."""
        times = [each for each, _ in self._history]
        speeds = self._speeds()
        if len(times) == 3:
            bend = (speeds - self._speeds(age=1)) / max(times[2] - times[0], _SHORTEST_STEP)
            speeds = speeds + bend * (time - times[1])
        return self._history[-1][1] + speeds * (time - times[-1])

    def _look_for_freezing(self, now: float, raw: Array) -> None:
        has_changed = raw != self._raw
        self._raw = raw
        self._changed[has_changed] = now
        self._speed_then[has_changed] = np.abs(self._speeds())[has_changed]
        is_frozen = (now - self._changed > self._FROZEN_TIME) & (
            self._speed_then > self._FROZEN_SPEED
        )
        if is_frozen.any():
            self.fault = frozen_text(np.flatnonzero(is_frozen).tolist())


def frozen_text(joints: list[int]) -> str:
    return (
        f"The reading of the {_named(joints)} is frozen, though the joint should be moving. Check "
        "the encoder and its cable, and that nothing blocks the joint."
    )


def _named(joints: list[int]) -> str:
    return " and the ".join(JOINTS[k] for k in joints)
