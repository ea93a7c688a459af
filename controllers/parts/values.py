"""A value network estimates V = exp(−T / horizon), with T the time until the catch takes over."""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.parts.catch import Catches, will_hold
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

CAUGHT = 30.0  # the logit of a state that the catch can hold, for which V is practically 1


@compiled
def mark_caught(
    c: Coefficients,
    catches: Catches,
    which: NDArray[np.intp],
    limits: Array,
    outcomes: Array,
    logits: Array,
) -> None:
    """Set `logits` (n, k) to at least CAUGHT where the catch would hold `outcomes` (n, k, 6).

    A positive logit from the network is added on top, to break ties among such outcomes.
    """
    for i, k in enumerate(which):
        for j in range(outcomes.shape[1]):
            cos1, sin1, cos2, sin2, v1, v2 = outcomes[i, j]
            if cos1 < 0 < cos2:
                x = np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2
                if will_hold(c, catches, k, limits[i], x):
                    logits[i, j] = CAUGHT + max(logits[i, j], 0.0)
