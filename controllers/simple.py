"""Two reference controllers that make no attempt to swing up."""

from typing import Any

import numpy as np

from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.layers import Signals
from nnm_gym.support.checks import Array


class ZeroController(Controller):
    """A controller that applies no torque.

    Args:
        env: The env to read the settings from.
        estimate_state: Whether to run the state estimator. It has no effect on the actions.
    """

    def __init__(self, env: Any, *, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        return np.zeros_like(signals.limits)


class RandomController(Controller):
    """A controller that draws uniformly random torques, even if `deterministic` is set.

    Args:
        env: The env to read the settings from.
        seed: The seed of the random torques, or None for an unpredictable one.
        estimate_state: Whether to run the state estimator. It has no effect on the actions.
    """

    def __init__(self, env: Any, *, seed: int | None = 0, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)
        self.set_random_seed(seed)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Restart the random torques from a seed.

        Args:
            seed: The seed, or None for an unpredictable one.
        """
        # A child stream, so that an env with the same seed draws other numbers.
        (self._random,) = np.random.default_rng(seed).spawn(1)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        return self._random.uniform(-1, 1, signals.limits.shape) * signals.limits
