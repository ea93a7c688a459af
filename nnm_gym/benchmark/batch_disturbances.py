"""The disturbances of `nnm_gym.wrappers` on a batch. Each episode draws what its wrapper would."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nnm_gym.envs import disturbances
from nnm_gym.envs.disturbances import stream
from nnm_gym.envs.effects import noisy
from nnm_gym.support.checks import Array

_DRAWN_AHEAD = 250  # steps


class Undisturbed:
    """Made from the single env's wrapper, whose numbers it takes, and the episodes' seeds."""

    def __init__(self, single: Any, seeds: range) -> None:
        self._single = single
        self._randoms = [stream(single.STREAM, seed) for seed in seeds] if single else []

    def sense(self, observations: Array) -> Array:
        return observations

    def act(self, actions: Array, env: Any) -> Array:
        return actions

    def _normals(self, width: int) -> Iterator[Array]:
        while True:
            yield from np.stack(
                [each.standard_normal((_DRAWN_AHEAD, width)) for each in self._randoms], 1
            )


class _SensorNoise(Undisturbed):
    def __init__(self, single: Any, seeds: range) -> None:
        super().__init__(single, seeds)
        self._draws = self._normals(4)

    def sense(self, observations: Array) -> Array:
        return self._single.blurred(observations, next(self._draws))


class _TorqueNoise(Undisturbed):
    def __init__(self, single: Any, seeds: range) -> None:
        super().__init__(single, seeds)
        self._draws = self._normals(2)

    def act(self, actions: Array, env: Any) -> Array:
        return noisy(actions, self._single.fraction, next(self._draws))


class _ActionDelay(Undisturbed):
    def act(self, actions: Array, env: Any) -> Array:
        return np.broadcast_to(self._single.delayed(actions), actions.shape)


class _Pushes(Undisturbed):
    def act(self, actions: Array, env: Any) -> Array:
        pushed = [
            i for i, random in enumerate(self._randoms) if random.random() < self._single.chance
        ]
        if pushed:
            states = env.state
            for i in pushed:
                states[i] = self._single.pushed(states[i], self._randoms[i])
            env.state = states
        return actions


BATCH_FORMS: dict[type, type[Undisturbed]] = {
    disturbances.SensorNoise: _SensorNoise,
    disturbances.TorqueNoise: _TorqueNoise,
    disturbances.ActionDelay: _ActionDelay,
    disturbances.Pushes: _Pushes,
}
