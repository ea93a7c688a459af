"""What a value network means, V = exp(−T / horizon), with T the time until the catch takes over."""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.parts.catch import Catches, will_hold
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array

CAUGHT = 30.0  # the logit of a state that the catch holds: V = 1 to all that matters


@compiled
def mark_caught(
    c: Coefficients,
    catches: Catches,
    which: NDArray[np.intp],
    limits: Array,
    outcomes: Array,
    logits: Array,
) -> None:
    """Raise `logits` (n, k) by CAUGHT where the catch would hold the observations (n, k, 6).

    The network's own opinion stays in the sum, to choose among several such.
    """
    for i, k in enumerate(which):
        for j in range(outcomes.shape[1]):
            cos1, sin1, cos2, sin2, v1, v2 = outcomes[i, j]
            if cos1 < 0 < cos2:
                x = np.arctan2(sin1, cos1), np.arctan2(sin2, cos2), v1, v2
                if will_hold(c, catches, k, limits[i], x):
                    logits[i, j] = CAUGHT + max(logits[i, j], 0.0)
