"""Simulates a rig for a batch of pendulums. The single env uses a batch of one.

The noise is a hash of the episode's key and the step number. So it needs no generator per sub-env,
does not affect the initial states, and is the same on the single env and on both back ends.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.physics.dynamics import quantised, trig_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array

Keys = NDArray[np.uint64]
Steps = NDArray[np.int64]

_ANGLES, _SPEEDS, _TORQUES, _CHANNELS = range(4)  # each step draws two numbers per channel
_STREAM = 4  # mixed into the seed, to make the noise independent of the initial state

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class _Sensors(NamedTuple):
    angle_step: float
    angle_noise: float
    speed_noise: float
    differences: bool
    dt: float


def _hashed(x: Any) -> Any:
    x = (x ^ (x >> np.uint64(30))) * _FACTORS[0]
    x = (x ^ (x >> np.uint64(27))) * _FACTORS[1]
    return x ^ (x >> np.uint64(31))


def _normals(key: Any, step: int, channel: int) -> tuple[float, float]:
    """Two standard normal draws, by Marsaglia's polar method."""
    bits = _hashed(key + _GAMMA * np.uint64(_CHANNELS * step + channel + 1))
    while True:
        x = np.int64(bits >> np.uint64(32)) / 2.0**31 - 1
        y = np.int64(bits & np.uint64(0xFFFFFFFF)) / 2.0**31 - 1
        square = x * x + y * y
        if 0 < square < 1:
            scale = np.sqrt(-2 * np.log(square) / square)
            return x * scale, y * scale
        bits = _hashed(bits + _GAMMA)


@compiled
def _add_noise(spread: float, keys: Keys, steps: Steps, limits: Array, commands: Array) -> Array:
    torques = np.empty_like(commands)
    for i in range(len(keys)):
        draws = _normals(keys[i], steps[i], _TORQUES)
        for k in range(2):
            torques[i, k] = commands[i, k] + draws[k] * (spread * (limits[i, k] > 0))
    return torques


@compiled
def _read(sensors: _Sensors, keys: Keys, steps: Steps, states: Array, readings: Array) -> Array:
    """Return the observations. `readings` holds the last measured angles, and is updated."""
    observations, none = np.empty((len(keys), 6)), (0.0, 0.0)
    for i in range(len(keys)):
        angle_draws = _normals(keys[i], steps[i], _ANGLES) if sensors.angle_noise else none
        speed_draws = _normals(keys[i], steps[i], _SPEEDS) if sensors.speed_noise else none
        for k in range(2):
            angle, speed = states[i, k] + angle_draws[k] * sensors.angle_noise, states[i, 2 + k]
            if sensors.angle_step:
                angle = quantised(angle, sensors.angle_step)
            if sensors.differences:
                speed = (angle - readings[i, k]) / sensors.dt if steps[i] else 0.0
            readings[i, k] = angle
            observations[i, 4 + k] = speed + speed_draws[k] * sensors.speed_noise
        for k, value in enumerate(trig_of(readings[i, 0], readings[i, 1])):
            observations[i, k] = value
    return observations


class RigState:
    """The delayed torques and the sensors' last readings of `n` pendulums."""

    def __init__(self, rig: Rig, n: int, frame_skip: int) -> None:
        self._rig, self._frame_skip = rig, frame_skip
        self._keys = np.random.default_rng().integers(0, 2**64, n, np.uint64)
        self._readings = np.zeros((n, 2))
        whole, self._delay_remainder = rig.split_delay(frame_skip)
        self._queue = [np.zeros((n, 2)) for _ in range(whole + 1)]  # oldest first
        noise = rig.angle_step, rig.angle_noise, rig.speed_noise
        self._sensors = _Sensors(*noise, rig.speeds == "differenced", frame_skip * TIMESTEP)

    def seed(self, i: int, seed: int) -> None:
        self._keys[i] = np.random.SeedSequence([_STREAM, seed, 1]).generate_state(1, np.uint64)[0]

    def restart(self, rows: Any, states: Array) -> Array:
        """Start new episodes for the pendulums in `rows`, and return their first observations."""
        keys = self._keys[rows] = _hashed(self._keys[rows] + _GAMMA)
        for torques in self._queue:
            torques[rows] = 0
        readings, steps = np.zeros((len(keys), 2)), np.zeros(len(keys), np.int64)
        observations = _read(self._sensors, keys, steps, np.array(states), readings)
        self._readings[rows] = readings
        return observations

    def drive(self, commands: Array, limits: Array, steps: Steps) -> Array:
        """Return the clipped `commands` (n, 2) plus the torque noise for the given `steps`."""
        spread = self._rig.torque_noise
        return _add_noise(spread, self._keys, steps, limits, commands) if spread else commands

    def spans(self, torques: Array) -> Iterator[tuple[Array, int]]:
        """Yield each torque that acts, and its physics steps, given the newest from `drive`."""
        older, newer = [*self._queue, torques][:2]
        if self._delay_remainder:
            yield older, self._delay_remainder
        yield newer, self._frame_skip - self._delay_remainder

    def finish(self, torques: Array, states: Array, steps: Steps) -> tuple[Array, Array]:
        """Complete the step. Return the observations of `states`, and the step's mean torques."""
        self._queue.append(torques)
        share = self._delay_remainder / self._frame_skip
        mean = share * self._queue.pop(0) + (1 - share) * self._queue[0]
        return _read(self._sensors, self._keys, steps, states, self._readings), mean
