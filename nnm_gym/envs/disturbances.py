"""Gymnasium wrappers that add the disturbances of real hardware, for testing or training.

Each wrapper has its own random stream, derived from the seed given to `reset`, so it does not
change the initial states. The reward and the success criterion still use the true state.
"""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from nnm_gym.envs.task import Env
from nnm_gym.physics.dynamics import mass_matrix, trig_of
from nnm_gym.support.checks import Array, InputError, numbers, positive


def stream(number: int, seed: int) -> np.random.Generator:
    """Return random stream `number` of an episode's seed. It is independent of the env's own."""
    return np.random.default_rng([number, seed, 1])


class SingleWrapper(gym.Wrapper[Array, Any, Array, Any], RecordConstructorArgs):
    """The base of our wrappers of a single env. Each has a random stream of its own."""

    _STREAM = 0

    def __init__(self, env: Env, **arguments: Any) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise InputError(f"{type(self).__name__} wraps a single env, and not a vector env")
        if getattr(env.unwrapped, "links", 2) > 2:
            raise InputError(f"{type(self).__name__} works only with two links")
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self._inner: Any = env.unwrapped
        self._random = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        """Reset the env, and reseed the disturbance if a seed is given."""
        self._reseed(seed)
        return super().reset(seed=seed, options=options)

    def _reseed(self, seed: int | None) -> None:
        if seed is not None:
            self._random = stream(self._STREAM, seed)


class SensorNoise(SingleWrapper, gym.ObservationWrapper[Array, Any, Array]):
    """Adds Gaussian noise to the observed angles and speeds.

    Args:
        env: A single env.
        angle: The standard deviation of the noise on each angle, in rad.
        speed: The standard deviation of the noise on each speed, in rad/s.
    """

    _STREAM = 1

    def __init__(self, env: Env, angle: float, speed: float) -> None:
        super().__init__(env, angle=angle, speed=speed)
        spreads = positive("angle", angle, or_zero=True), positive("speed", speed, or_zero=True)
        self._spreads = np.repeat(spreads, 2)

    def observation(self, observation: Array) -> Array:
        """Return an observation with noise."""
        angles = np.arctan2(observation[1:4:2], observation[0:4:2])
        noise = self._random.standard_normal(4) * self._spreads
        q1, q2, v1, v2 = np.append(angles, observation[4:]) + noise
        return np.array([*trig_of(q1, q2), v1, v2])


class TorqueNoise(SingleWrapper):
    """Adds Gaussian noise to each action.

    The action is clipped to `[−1, 1]` before the noise is added, and the env clips the sum again.

    Args:
        env: A single env.
        fraction: The standard deviation of the noise, as a fraction of the torque limit.
    """

    _STREAM = 2

    def __init__(self, env: Env, fraction: float) -> None:
        super().__init__(env, fraction=fraction)
        self._fraction = positive("fraction", fraction, or_zero=True)

    def step(self, action: Any) -> Any:
        """Step the env with a noisy action."""
        return self.env.step(_clipped(action) + self._random.standard_normal(2) * self._fraction)


class ActionDelay(SingleWrapper):
    """Delays every action by a fixed time.

    If the delay is not a whole number of steps, each step applies the time-weighted mean of the two
    actions that overlap it. The torque is zero until the first action arrives.

    Args:
        env: A single env.
        seconds: The delay, in s.
    """

    def __init__(self, env: Env, seconds: float) -> None:
        super().__init__(env, seconds=seconds)
        steps = round(positive("seconds", seconds, or_zero=True) / self._inner.dt, 9)
        self._share, self._length = steps % 1, math.floor(steps) + 1
        self._queue: deque[Array] = deque([np.zeros(2)] * self._length, self._length)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        """Reset the env, and discard the queued actions."""
        self._queue.extend([np.zeros(2)] * self._length)
        return super().reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Queue the action, and step the env with the one that is due."""
        older = self._queue[0]
        self._queue.append(_clipped(action))
        return self.env.step(self._share * older + (1 - self._share) * self._queue[0])


class Pushes(SingleWrapper):
    """Applies random angular impulses to both joints at random times.

    Args:
        env: A single env.
        impulse: The standard deviation of the Gaussian impulse on each joint, in N·m·s.
        interval: The mean time between pushes, in s.
    """

    _STREAM = 3

    def __init__(self, env: Env, impulse: float, interval: float = 2.0) -> None:
        super().__init__(env, impulse=impulse, interval=interval)
        self._impulse = positive("impulse", impulse, or_zero=True)
        self._chance = -math.expm1(-self._inner.dt / positive("interval", interval))

    def step(self, action: Any) -> Any:
        """Perhaps push the pendulum, and then step the env."""
        action = _clipped(action)  # a bad action must raise before the push changes anything
        if self._random.random() < self._chance:
            state = self._inner.state
            mass = mass_matrix(self._inner.pendulum.coefficients, state[1])
            state[2:] += np.linalg.solve(mass, self._random.normal(0, self._impulse, 2))
            self._inner.state = state
        return self.env.step(action)


def _clipped(action: Any) -> Array:
    return np.minimum(np.maximum(numbers("action", action, (2,)), -1), 1)
