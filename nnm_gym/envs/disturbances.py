"""What real hardware adds, as Gymnasium wrappers to test or to train with.

Each draws from its own stream of the seed given to `reset`, so the starts stay as they are without
it. The env underneath still judges the true state.
"""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from nnm_gym.envs.effects import blended, noisy
from nnm_gym.physics.dynamics import mass_matrix, trig_of
from nnm_gym.support.checks import Array, numbers, positive

_Env = gym.Env[Array, Any]
_Step = tuple[Array, Any, bool, bool, dict[str, Any]]


def stream(number: int, seed: int) -> np.random.Generator:
    """One of an episode's streams of random numbers, apart from the env's own."""
    return np.random.default_rng([number, seed, 1])


class _Disturbance(gym.Wrapper[Array, Any, Array, Any], RecordConstructorArgs):
    STREAM = 0

    def __init__(self, env: _Env, **arguments: Any) -> None:
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self._inner: Any = env.unwrapped
        self._random = np.random.default_rng()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._random = stream(self.STREAM, seed)
        return result


class SensorNoise(_Disturbance):
    """Gaussian noise on the observed angles, in rad, and speeds, in rad/s: standard deviations."""

    STREAM = 1

    def __init__(self, env: _Env, angle: float, speed: float) -> None:
        super().__init__(env, angle=angle, speed=speed)
        spreads = positive("angle", angle, or_zero=True), positive("speed", speed, or_zero=True)
        self._spreads = np.repeat(spreads, 2)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return self._noisy(observation), info

    def step(self, action: Any) -> _Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._noisy(observation), reward, terminated, truncated, info

    def _noisy(self, observation: Array) -> Array:
        return self.blurred(observation, self._random.standard_normal(4))

    def blurred(self, observations: Array, draws: Array) -> Array:
        """Observations (..., 6) under standard normal `draws` (..., 4)."""
        angles = np.arctan2(observations[..., 1:4:2], observations[..., 0:4:2])
        states = np.concatenate([angles, observations[..., 4:]], axis=-1)
        q1, q2, v1, v2 = noisy(states, self._spreads, draws).T
        return np.stack((*trig_of(q1, q2), v1, v2), axis=-1)


class TorqueNoise(_Disturbance):
    """Gaussian noise on each action, with this fraction of the limit as its standard deviation.

    The motors still clip the sum.
    """

    STREAM = 2

    def __init__(self, env: _Env, fraction: float) -> None:
        super().__init__(env, fraction=fraction)
        self.fraction = positive("fraction", fraction, or_zero=True)

    def step(self, action: Any) -> _Step:
        return self.env.step(
            noisy(_clipped(action), self.fraction, self._random.standard_normal(2))
        )


class ActionDelay(_Disturbance):
    """Actions take effect so many seconds late.

    A delay that ends within a step blends the two actions that share that step.
    """

    def __init__(self, env: _Env, seconds: float) -> None:
        super().__init__(env, seconds=seconds)
        steps = round(positive("seconds", seconds, or_zero=True) / self._inner.dt, 9)
        self._share, self._length = steps % 1, math.floor(steps) + 1
        self._queue: deque[Array] = deque([np.zeros(2)] * self._length, self._length)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        result = super().reset(seed=seed, options=options)
        self._queue.extend([np.zeros(2)] * self._length)
        return result

    def step(self, action: Any) -> _Step:
        return self.env.step(self.delayed(_clipped(action)))

    def delayed(self, action: Array) -> Array:
        """Queue an action, and give the one that is due."""
        older = self._queue[0]
        self._queue.append(action)
        return blended(older, self._queue[0], self._share)


class Pushes(_Disturbance):
    """Angular impulses on both joints at random times.

    Args:
        impulse: the standard deviation of each, in N·m·s.
        interval: the mean time between pushes, in s.
    """

    STREAM = 3

    def __init__(self, env: _Env, impulse: float, interval: float = 2.0) -> None:
        super().__init__(env, impulse=impulse, interval=interval)
        self._impulse = positive("impulse", impulse, or_zero=True)
        self.chance = -math.expm1(-self._inner.dt / positive("interval", interval))

    def step(self, action: Any) -> _Step:
        action = _clipped(action)  # a bad action must raise before the push changes anything
        if self._random.random() < self.chance:
            self._inner.state = self.pushed(self._inner.state, self._random)
        return self.env.step(action)

    def pushed(self, state: Array, random: np.random.Generator) -> Array:
        mass = mass_matrix(self._inner.task.pendulum.coefficients, state[1])
        return state + np.append([0, 0], np.linalg.solve(mass, random.normal(0, self._impulse, 2)))


def _clipped(action: Any) -> Array:
    return np.minimum(np.maximum(numbers("action", action, (2,)), -1), 1)
