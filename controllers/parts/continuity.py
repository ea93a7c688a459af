"""Check observations: are they the env's own, and do they follow from the last?"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts.laws import error, forecast, state_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array, InputError, numbers

# How far an observation may be from the model's forecast and still belong to the same episode:
# rad, or rad/s over the slow mode's frequency. Far above sensor noise, far below a reset's jump.
_JUMP = 0.15
_JUMP_BEHIND_A_RIG = 0.5  # rad. Its speeds lag, so they are not compared, and spoil the forecast.
_FORECAST_STEP = 0.005  # s


def checked_observations(observation: ArrayLike) -> Array:
    """One (6,) or a batch (n, 6), as a new array."""
    observations = np.ascontiguousarray(numbers("observation", observation))
    if observations.shape[-1:] != (6,) or observations.ndim > 2:
        raise InputError(f"observation must have shape (6,) or (n, 6), got {np.shape(observation)}")
    if not _on_the_circles(observations.reshape(-1, 6)):
        raise InputError(
            "an observation's first four numbers must be cosines and sines; has a wrapper "
            "normalised them?"
        )
    return observations


def forecast_steps(dt: float) -> int:
    """RK4 steps for a control step."""
    return int(dt / _FORECAST_STEP) + 1


@compiled
def _on_the_circles(observations: Array) -> bool:
    """Whether both (cos, sin) pairs have about unit length, as they do even under heavy noise."""
    worst = 0.0
    for i in range(len(observations)):
        for k in (0, 2):
            worst = max(worst, abs(np.hypot(observations[i, k], observations[i, k + 1]) - 1))
    return worst < 0.7


@compiled
def follow_on(
    c: Coefficients, dt: float, rate: float, exact: bool, before: Array, torques: Array, now: Array
) -> NDArray[np.bool_]:
    """For each row, whether `now` is where `before` leads. From `exact` sensors, the same
    observation again is a new start."""
    follows, steps = np.empty(len(now), np.bool_), forecast_steps(dt)
    for i in range(len(now)):
        old, new = state_of(before[i]), state_of(now[i])
        miss = error(new, forecast(c, old, torques[i], dt, steps))
        angles, speeds = max(abs(miss[0]), abs(miss[1])), max(abs(miss[2]), abs(miss[3])) / rate
        is_new = (old[0], old[1], old[2], old[3]) != (new[0], new[1], new[2], new[3])
        follows[i] = (
            max(angles, speeds) < _JUMP and is_new if exact else angles < _JUMP_BEHIND_A_RIG
        )
    return follows
