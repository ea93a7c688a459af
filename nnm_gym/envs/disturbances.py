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

from nnm_gym.envs.effects import blended, noisy
from nnm_gym.physics.dynamics import mass_matrix, trig_of
from nnm_gym.support.checks import Array, numbers, positive

_Env = gym.Env[Array, Any]
_Step = tuple[Array, Any, bool, bool, dict[str, Any]]


def stream(number: int, seed: int) -> np.random.Generator:
    """Return random stream `number` of an episode's seed. It is independent of the env's own."""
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
        """Reset the env, and reseed the disturbance if a seed is given."""
        result = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._random = stream(self.STREAM, seed)
        return result


class SensorNoise(_Disturbance):
    """Adds Gaussian noise to the observed angles and speeds.

    Args:
        env: A single env.
        angle: The standard deviation of the noise on each angle, in rad.
        speed: The standard deviation of the noise on each speed, in rad/s.
    """

    STREAM = 1

    def __init__(self, env: _Env, angle: float, speed: float) -> None:
        super().__init__(env, angle=angle, speed=speed)
        spreads = positive("angle", angle, or_zero=True), positive("speed", speed, or_zero=True)
        self._spreads = np.repeat(spreads, 2)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset the env, and add noise to the first observation."""
        observation, info = super().reset(seed=seed, options=options)
        return self._noisy(observation), info

    def step(self, action: Any) -> _Step:
        """Step the env, and add noise to the observation."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._noisy(observation), reward, terminated, truncated, info

    def _noisy(self, observation: Array) -> Array:
        return self.blurred(observation, self._random.standard_normal(4))

    def blurred(self, observations: Array, draws: Array) -> Array:
        """Add the noise to observations, using the given random draws.

        Args:
            observations: Observations of shape `(6,)` or `(n, 6)`.
            draws: Standard normal draws for `[q1, q2, q̇1, q̇2]`, of shape `(4,)` or `(n, 4)`.

        Returns:
            The noisy observations, with the shape of `observations`.
        """
        angles = np.arctan2(observations[..., 1:4:2], observations[..., 0:4:2])
        states = np.concatenate([angles, observations[..., 4:]], axis=-1)
        q1, q2, v1, v2 = noisy(states, self._spreads, draws).T
        return np.stack((*trig_of(q1, q2), v1, v2), axis=-1)


class TorqueNoise(_Disturbance):
    """Adds Gaussian noise to each action.

    The action is clipped to `[−1, 1]` before the noise is added, and the env clips the sum again.

    Args:
        env: A single env.
        fraction: The standard deviation of the noise, as a fraction of the torque limit.
    """

    STREAM = 2

    def __init__(self, env: _Env, fraction: float) -> None:
        super().__init__(env, fraction=fraction)
        self.fraction = positive("fraction", fraction, or_zero=True)

    def step(self, action: Any) -> _Step:
        """Step the env with a noisy action."""
        return self.env.step(
            noisy(_clipped(action), self.fraction, self._random.standard_normal(2))
        )


class ActionDelay(_Disturbance):
    """Delays every action by a fixed time.

    If the delay is not a whole number of steps, each step applies the time-weighted mean of the two
    actions that overlap it. The torque is zero until the first action arrives.

    Args:
        env: A single env.
        seconds: The delay, in s.
    """

    def __init__(self, env: _Env, seconds: float) -> None:
        super().__init__(env, seconds=seconds)
        steps = round(positive("seconds", seconds, or_zero=True) / self._inner.dt, 9)
        self._share, self._length = steps % 1, math.floor(steps) + 1
        self._queue: deque[Array] = deque([np.zeros(2)] * self._length, self._length)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset the env, and discard the queued actions."""
        result = super().reset(seed=seed, options=options)
        self._queue.extend([np.zeros(2)] * self._length)
        return result

    def step(self, action: Any) -> _Step:
        """Queue the action, and step the env with the one that is due."""
        return self.env.step(self.delayed(_clipped(action)))

    def delayed(self, action: Array) -> Array:
        """Queue an action, and return the one that is due.

        Args:
            action: The newest action, of shape `(2,)`, already clipped to `[−1, 1]`.

        Returns:
            The action to apply in this step, of shape `(2,)`.
        """
        older = self._queue[0]
        self._queue.append(action)
        return blended(older, self._queue[0], self._share)


class Pushes(_Disturbance):
    """Applies random angular impulses to both joints at random times.

    Args:
        env: A single env.
        impulse: The standard deviation of the Gaussian impulse on each joint, in N·m·s.
        interval: The mean time between pushes, in s.

    Attributes:
        chance: The probability of a push in each step.
    """

    STREAM = 3

    def __init__(self, env: _Env, impulse: float, interval: float = 2.0) -> None:
        super().__init__(env, impulse=impulse, interval=interval)
        self._impulse = positive("impulse", impulse, or_zero=True)
        self.chance = -math.expm1(-self._inner.dt / positive("interval", interval))

    def step(self, action: Any) -> _Step:
        """Push the pendulum with probability `chance`, and then step the env."""
        action = _clipped(action)  # a bad action must raise before the push changes anything
        if self._random.random() < self.chance:
            self._inner.state = self.pushed(self._inner.state, self._random)
        return self.env.step(action)

    def pushed(self, state: Array, random: np.random.Generator) -> Array:
        """Return the state just after one random push.

        Args:
            state: The state `[q1, q2, q̇1, q̇2]` before the push, in rad and rad/s.
            random: The generator that draws the impulses.

        Returns:
            A new state of shape `(4,)`, with the same angles and changed speeds.
        """
        mass = mass_matrix(self._inner.task.pendulum.coefficients, state[1])
        return state + np.append([0, 0], np.linalg.solve(mass, random.normal(0, self._impulse, 2)))


def _clipped(action: Any) -> Array:
    return np.minimum(np.maximum(numbers("action", action, (2,)), -1), 1)
