"""Follow a real pendulum through readings that come unevenly, get lost, or are plain wrong."""

import math
from typing import NamedTuple

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.estimation.design import Design, design_filter
from nnm_gym.estimation.steps import PUSH_NIS, RESTART_DISTANCE
from nnm_gym.hardware.drive_speeds import DriveSpeeds
from nnm_gym.hardware.timed import ZEROS, Commands, TimedFilter
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array

LONGEST_FORECAST = 0.25  # s without a reading, after which the estimate is not acted on
_VAGUE = 0.05  # rad; with a prediction this uncertain, a linear update would mislead
_CALM = 3  # readings without a surprise, after which the next surprise is doubted at first
# A push surprises a few readings. If this running share of them does, the parameters are wrong.
_MOST_SURPRISES, _SURPRISE_MEMORY = 0.3, 20
_SMOOTH = 0.35  # rad; the most that the last of three readings may lie off the line of the others


class Reading(NamedTuple):
    time: float  # s
    angles: Array
    speeds: Array | None


class Tracker:
    """Decides which readings to believe, and keeps the filter at the time of the last one.

    A surprising reading may be wrong, or show a push. It is doubted once, and believed if the next
    is a surprise too. If the readings are far from the prediction, or the prediction has become
    vague, the state is found again from three readings that agree with each other.

    Args:
        task: The pendulum, the motors, the rig and the control step.
        speed_noise: The noise of the drives' speeds in rad/s, if the rig states it.

    Attributes:
        model: The nominal pendulum.
        fast_rate: Its fast mode's frequency, in 1/s.
        filter: The estimate at `time`. Its angles are not wrapped.
        commands: The torques that were commanded.
        time: The time of the last call of `advance`, in s.
        believed: The time of the last reading that was believed, or −∞.
    """

    def __init__(self, task: Task, speed_noise: float | None = None) -> None:
        self._fields = design_filter(task.pendulum, task.rig, task.dt, task.reset_noise_scale)
        self._design = Design(*self._fields)
        self.model, self.fast_rate = task.pendulum, self._design.fast_rate
        self._drive_speeds = DriveSpeeds(speed_noise)
        self._limit = np.array(task.torque_limit)
        self.filter = TimedFilter(self._fields, self._limit)
        self.commands = Commands.none()
        self.time, self.believed = 0.0, -math.inf
        self._doubted: list[Reading] = []
        self._calm = _CALM
        self._surprises = 0.0  # their running share of the readings

    @property
    def is_found(self) -> bool:
        """Whether the estimate is recent enough to act on."""
        return self.time - self.believed <= max(LONGEST_FORECAST, 3.5 * self._design.dt)

    @property
    def is_calm(self) -> bool:
        """Whether the latest readings were as predicted, so that the speeds can be relied on."""
        return self._calm >= _CALM and self.believed == self.time

    def advance(self, time: float, doubt: Array) -> None:
        """Predict up to `time`. `doubt` is a further standard deviation of the torques, in N·m."""
        since, self.time = self.time, time
        if self.is_found:
            self.filter.predict(self.commands, since, time, doubt)
            self._replace_if_unsound()

    def take(self, angles: Array, speeds: Array | None) -> bool:
        """Take a reading at the current time, and return whether it was believed."""
        reading = Reading(self.time, angles, speeds)
        if self.believed == -math.inf and not self._doubted:
            self._start_at_rest(reading)
        elif not self._correct(reading) and not self._start_again(reading):
            return False
        if speeds is not None:
            self._drive_speeds.correct(self.filter, speeds)
        self.believed, self._doubted = self.time, []
        self._replace_if_unsound()
        return self.believed == self.time

    def estimate_at(self, time: float) -> Array:
        """The filter's vector z at a time near the current one."""
        return self.filter.moved(self.filter.z, self.commands, self.time, time)

    def _correct(self, reading: Reading) -> bool:
        if not self.is_found:
            return False
        nis, _, distance, spread = self.filter.surprise(reading.angles)
        noise = math.sqrt(self._design.angle_variance)
        if spread > _VAGUE + 2 * noise or not distance < RESTART_DISTANCE + 6 * (spread + noise):
            return False
        was_calm = self._calm >= _CALM
        self._calm = self._calm + 1 if nis < PUSH_NIS else 0
        if was_calm and not self._calm:
            return False
        self._surprises += ((not self._calm) - self._surprises) / _SURPRISE_MEMORY
        if self._surprises > _MOST_SURPRISES:
            self._surprises = 0.0
            self.filter.forget_parameters()
        self.filter.correct(reading.angles)
        return True

    def _start_at_rest(self, reading: Reading) -> None:
        speeds = reading.speeds
        if speeds is None or np.abs(speeds).max() > self._design.fastest:
            speeds = np.zeros(2)
        variances = self._design.start_variance + speeds**2  # the drives are not trusted yet
        self.filter.start(wrap(reading.angles), speeds, variances)
        self._calm = 0  # it may have been moving

    def _start_again(self, reading: Reading) -> bool:
        """Note a reading that was not believed. Start from the last three, if those agree."""
        self._doubted = [*self._doubted[-2:], reading]
        if len(self._doubted) < 3:
            return False
        steps = np.diff([each.time for each in self._doubted])
        if not 0 < steps.min() <= steps.max() < 2.5 * self._design.dt:
            return False
        earlier, later = (
            wrap(np.diff([each.angles for each in self._doubted], axis=0)) / steps[:, None]
        )
        if np.abs(later - earlier).max() * steps[1] > _SMOOTH:
            return False
        # The speeds change by this from the last step's middle to its end.
        change = (later - earlier) * steps[1] / steps.sum()
        variances = change**2 + 8 * self._design.angle_variance / steps[1] ** 2
        variances += (0.1 * np.abs(later).max()) ** 2
        before = self.filter.z[:2] + self.filter.z[ZEROS:]
        self.filter.start(before + wrap(reading.angles - before), later + change, variances)
        self._calm = 0
        return True

    def _replace_if_unsound(self) -> None:
        """Begin anew with the nominal model, which then has to find the pendulum again."""
        if not self.filter.is_sound():
            angles = np.nan_to_num(self.filter.z[:2], posinf=0, neginf=0)
            self.filter = TimedFilter(self._fields, self._limit)
            self.filter.z[:2] = angles if np.abs(angles).max() < 1e6 else 0
            self.believed = min(
                self.believed, self.time - 4 * max(LONGEST_FORECAST / 3, self._design.dt)
            )
