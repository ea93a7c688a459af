"""Follow a real pendulum through readings that come unevenly, get lost, or are plain wrong.

`Tracker` does so with a model, and `Extrapolator` without. Both work in our convention, and have:

    read(clock, angles, speeds)  takes this step's reading, or None
    state                        the latest angles, with whole turns, and speeds; None if unknown
    believed                     the time of the last reading that was believed, or −∞
    angles_at(time)              what ideal encoders would have read at a time near the reading's
"""

import math
import warnings

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.estimation.design import Design, design_filter
from nnm_gym.estimation.steps import PUSH_NIS, RESTART_DISTANCE, ZEROS
from nnm_gym.hardware.clock import Clock
from nnm_gym.hardware.timed import TimedFilter, correct_speeds
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array

_LONGEST_FORECAST = 0.25  # s without a reading, after which the estimate is not acted on
# With a prediction this uncertain, in rad, a linear update would mislead. A filter that has started
# again in a fast swing is nearly as uncertain, and must be able to go on from there.
_VAGUE = 0.3
_CALM = 3  # readings without a surprise, after which the next surprise is doubted at first
# A push surprises a few readings. If this running share of them does, the parameters are wrong.
_MOST_SURPRISES, _SURPRISE_MEMORY = 0.3, 20
_SMOOTH = 0.35  # rad; the most that the last of three readings may lie off the line of the others

# The drives filter their speeds, so those lag. Unless the rig states their noise, it is taken as
# this many rad/s, plus half of the change since the last reading.
_SPEED_NOISE = 0.1
_TRIAL = 8  # readings in clear motion, on which a joint's speeds are judged
_CLEAR = 4.0  # a speed is clear if it is this many times its uncertainty
_LARGEST_MISS = 0.5  # the RMS difference that a sound speed may have, relative to the estimate

_SHORTEST_STEP = 1e-4  # s; speeds from readings that are closer would be all noise
# A reading is doubted once if it is this many rad from the extrapolation, beyond the angle turned
# in one step. A link that whips round leaves its parabola by nearly that angle.
_JUMP = 0.5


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
        filter: The estimate at `time`, which is that of the last call of `read`.
    """

    def __init__(self, task: Task, speed_noise: float | None) -> None:
        fields = design_filter(task.pendulum, task.rig, task.dt, task.reset_noise_scale)
        self._design, self._delay = Design(*fields), task.rig.delay
        self.model, self.fast_rate = task.pendulum, self._design.fast_rate
        self.filter = TimedFilter(fields, np.array(task.torque_limit))
        self._drive_speeds = _DriveSpeeds(speed_noise)
        self.state: Array | None = None
        self.time, self.believed = 0.0, -math.inf
        self._residual = np.zeros(2)  # the reading less the estimate
        self._doubted: list[tuple[float, Array]] = []  # times and angles
        self._calm = _CALM
        self._surprises = 0.0  # their running share of the readings

    @property
    def is_found(self) -> bool:
        """Whether the estimate is recent enough to act on."""
        return self.time - self.believed <= max(_LONGEST_FORECAST, 3.5 * self._design.dt)

    @property
    def is_calm(self) -> bool:
        """Whether the latest readings were as predicted, so that the speeds can be relied on."""
        return self._calm >= _CALM and self.believed == self.time

    def read(self, clock: Clock, angles: Array | None, speeds: Array | None) -> None:
        since, self.time = self.time, clock.now
        if self.is_found:
            self.filter.predict(since, self.time, clock.jitter)
            self._reset_if_unsound()
        self._residual = np.zeros(2)
        if angles is not None:
            self._take(angles, speeds)
        self.state = self.filter.z[:4] if self.is_found else None

    def command(self, torques: Array) -> None:
        """Note the torques that go to the motors now."""
        self.filter.command(self.time + self._delay, torques)

    def angles_at(self, time: float) -> Array:
        return self.filter.moved(self.filter.z, self.time, time)[:2] + self._residual

    def estimate_for(self, time: float) -> Array:
        """The filter's vector z at the moment when a torque acts that is commanded at `time`."""
        return self.filter.moved(self.filter.z, self.time, time + self._delay)

    def _take(self, angles: Array, speeds: Array | None) -> None:
        z = self.filter.z
        if self.believed == -math.inf and not self._doubted:
            self._start_at_rest(angles, speeds)
        elif self.is_found and self._believes(angles):
            self.filter.correct(angles)
        elif not self._start_again(angles):
            return
        if speeds is not None:
            self._drive_speeds.correct(self.filter, speeds)
        self.believed, self._doubted = self.time, []
        self._reset_if_unsound()
        if self.believed == self.time:
            self._residual = wrap(angles - z[:2] - z[ZEROS:])

    def _believes(self, angles: Array) -> bool:
        """Judge a reading, and keep count of the surprises."""
        nis, distance, spread = self.filter.surprise(angles)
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
        return True

    def _start_at_rest(self, angles: Array, speeds: Array | None) -> None:
        if speeds is None or np.abs(speeds).max() > self._design.fastest:
            speeds = np.zeros(2)
        variances = self._design.start_variance + speeds**2  # the drives are not trusted yet
        self.filter.start(wrap(angles), speeds, variances)
        self._calm = 0  # it may have been moving

    def _start_again(self, angles: Array) -> bool:
        """Note a reading that was not believed. Start from the last three, if those agree."""
        self._doubted = [*self._doubted[-2:], (self.time, angles)]
        if len(self._doubted) < 3:
            return False
        steps, turns = (np.diff(each, axis=0) for each in zip(*self._doubted, strict=True))
        if not 0 < steps.min() <= steps.max() < 2.5 * self._design.dt:
            return False
        earlier, later = wrap(turns) / steps[:, None]
        if np.abs(later - earlier).max() * steps[1] > _SMOOTH:
            return False
        # The speeds change by this from the last step's middle to its end.
        change = (later - earlier) * steps[1] / steps.sum()
        variances = change**2 + 8 * self._design.angle_variance / steps[1] ** 2
        variances += (0.1 * np.abs(later).max()) ** 2
        before = self.filter.z[:2] + self.filter.z[ZEROS:]
        self.filter.start(before + wrap(angles - before), later + change, variances)
        self._calm = 0
        return True

    def _reset_if_unsound(self) -> None:
        """Begin anew with the nominal model, which then has to find the pendulum again."""
        if not self.filter.is_sound():
            angles = np.nan_to_num(self.filter.z[:2], posinf=0, neginf=0)
            self.filter.reset()
            self.filter.z[:2] = angles if np.abs(angles).max() < 1e6 else 0
            too_long = 4 * max(_LONGEST_FORECAST / 3, self._design.dt)
            self.believed = min(self.believed, self.time - too_long)


class _DriveSpeeds:
    """Uses the speeds that a drive reports, once they have been seen to agree with the angles.

    Speeds in other units or with the wrong sign look right whenever the joint is nearly at rest.
    They would mislead the filter there, so a check of each single reading is not enough.
    """

    def __init__(self, noise: float | None) -> None:
        self._noise = noise
        self._last = np.zeros(2)
        self._trials: list[list[tuple[float, float]]] = [[], []]  # pairs of speed and estimate
        self._is_trusted = np.zeros(2, bool)
        self._has_warned = False

    def correct(self, estimate: TimedFilter, speeds: Array) -> None:
        """Take in a reading's speeds, after the filter has taken its angles."""
        deviations = np.full(2, self._noise or _SPEED_NOISE)
        if not self._noise:
            deviations += np.abs(speeds - self._last) / 2
        self._last = speeds
        for joint in np.flatnonzero(~self._is_trusted).tolist():
            k = 2 + joint
            uncertainty = np.sqrt(estimate.covariance[k, k] + (self._noise or _SPEED_NOISE) ** 2)
            if abs(estimate.z[k]) > _CLEAR * uncertainty:
                self._judge(joint, speeds[joint], estimate.z[k])
        variances = np.where(self._is_trusted, deviations**2, np.inf)
        correct_speeds(estimate.z, estimate.covariance, speeds, variances)

    def _judge(self, joint: int, speed: float, estimated: float) -> None:
        self._trials[joint].append((speed, estimated))
        if len(self._trials[joint]) < _TRIAL:
            return
        speeds, estimates = np.transpose(self._trials[joint])
        self._trials[joint] = []
        miss = np.linalg.norm(speeds - estimates) / np.linalg.norm(estimates)
        self._is_trusted[joint] = miss < _LARGEST_MISS
        if not self._is_trusted[joint] and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the speeds of joint {joint + 1} disagree with its angles, and are not used; "
                "check that they are in rad/s, and count in the same direction as the angles",
                stacklevel=8,
            )


class Extrapolator:
    """Follows the parabola through the last three readings, by its divided differences."""

    def __init__(self, dt: float) -> None:
        self._fastest = math.pi / dt  # rad/s; readings cannot show a higher speed
        self.state: Array | None = None
        self.believed = -math.inf
        self._times: list[float] = []  # of those readings
        self._angles, self._speeds, self._bend = np.zeros((3, 2))
        self._has_doubted = False

    def read(self, clock: Clock, angles: Array | None, speeds: Array | None) -> None:
        if clock.now - self.believed > _LONGEST_FORECAST:
            self._times, self.state = self._times[-1:], None
            self._speeds = self._bend = np.zeros(2)
        if angles is None or clock.now <= self.believed:
            return
        expected = self.angles_at(clock.now) if self._times else np.zeros(2)
        jump = wrap(angles - expected)
        is_calm = len(self._times) == 3 and not self._has_doubted
        turn = _largest(self._speeds) * (clock.now - self.believed)
        self._has_doubted = is_calm and _largest(jump) > _JUMP + turn
        if not self._has_doubted:
            self._believe(clock.now, expected + jump)
        if _largest(self._speeds) > self._fastest:  # it has miscounted the turns
            self._times, self._speeds, self._bend = [], np.zeros(2), np.zeros(2)
            self._believe(clock.now, self._angles)

    def _believe(self, now: float, angles: Array) -> None:
        if self._times:
            speeds = (angles - self._angles) / max(now - self._times[-1], _SHORTEST_STEP)
            if len(self._times) > 1:
                self._bend = (speeds - self._speeds) / max(now - self._times[-2], _SHORTEST_STEP)
            self._speeds = speeds
        self._times, self._angles, self.believed = [*self._times[-2:], now], angles, now
        self.state = np.concatenate([angles, self._speeds])

    def angles_at(self, time: float) -> Array:
        speeds = self._speeds + self._bend * (time - self._times[-2:][0])
        return self._angles + speeds * (time - self._times[-1])


def _largest(pair: Array) -> float:
    """Python does this faster than NumPy, for so few numbers."""
    return max(map(abs, pair.tolist()))
