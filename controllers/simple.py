"""The two controllers that do not try."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.base import Controller
from nnm_gym.support.checks import Array


class ZeroController(Controller):
    """No torque."""

    _HOOKS = ()

    def __init__(self, env: Any, *, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        return np.zeros((len(observations), 2))


class RandomController(Controller):
    """Uniform torques, drawn anew at each step, whatever `deterministic` says."""

    _HOOKS = ()

    def __init__(self, env: Any, *, seed: int | None = 0, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)
        self.set_random_seed(seed)

    def set_random_seed(self, seed: int | None = None) -> None:
        # A child stream, so that an env with the same seed draws other numbers.
        (self._random,) = np.random.default_rng(seed).spawn(1)

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        return self._random.uniform(-1, 1, (len(observations), 2))
