"""Batched versions of the disturbances in `nnm_gym.wrappers`.

Each episode draws the same random numbers as it would under the single env's wrapper.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nnm_gym.envs import disturbances
from nnm_gym.envs.disturbances import stream
from nnm_gym.envs.effects import noisy
from nnm_gym.support.checks import Array

_DRAWN_AHEAD = 250  # steps of noise that are drawn at a time


class Undisturbed:
    """The base class of the batched disturbances, which changes nothing.

    Args:
        wrapper: the single env's wrapper, which supplies the disturbance's parameters, or None.
        seeds: the seed of each episode.
    """

    def __init__(self, wrapper: Any, seeds: range) -> None:
        self._wrapper = wrapper
        self._generators = [stream(wrapper.STREAM, seed) for seed in seeds] if wrapper else []

    def sense(self, observations: Array) -> Array:
        return observations

    def act(self, actions: Array, env: Any) -> Array:
        return actions

    def _normals(self, width: int) -> Iterator[Array]:
        while True:
            yield from np.stack(
                [each.standard_normal((_DRAWN_AHEAD, width)) for each in self._generators], 1
            )


class _SensorNoise(Undisturbed):
    def __init__(self, wrapper: Any, seeds: range) -> None:
        super().__init__(wrapper, seeds)
        self._draws = self._normals(4)

    def sense(self, observations: Array) -> Array:
        return self._wrapper.blurred(observations, next(self._draws))


class _TorqueNoise(Undisturbed):
    def __init__(self, wrapper: Any, seeds: range) -> None:
        super().__init__(wrapper, seeds)
        self._draws = self._normals(2)

    def act(self, actions: Array, env: Any) -> Array:
        return noisy(actions, self._wrapper.fraction, next(self._draws))


class _ActionDelay(Undisturbed):
    def act(self, actions: Array, env: Any) -> Array:
        return np.broadcast_to(self._wrapper.delayed(actions), actions.shape)


class _Pushes(Undisturbed):
    def act(self, actions: Array, env: Any) -> Array:
        pushed = [
            i for i, random in enumerate(self._generators) if random.random() < self._wrapper.chance
        ]
        if pushed:
            states = env.state
            for i in pushed:
                states[i] = self._wrapper.pushed(states[i], self._generators[i])
            env.state = states
        return actions


BATCH_FORMS: dict[type, type[Undisturbed]] = {
    disturbances.SensorNoise: _SensorNoise,
    disturbances.TorqueNoise: _TorqueNoise,
    disturbances.ActionDelay: _ActionDelay,
    disturbances.Pushes: _Pushes,
}
