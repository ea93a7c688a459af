"""Check that observations have the env's format, and that each one follows from the last."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts.laws import error, forecast, state_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array, InputError, numbers

# How far an observation may be from the model's prediction and still belong to the same episode. It
# bounds the angles in rad, and the speeds divided by the slow mode's frequency. This is far above
# sensor noise, and far below the jump at a reset.
_MAX_JUMP = 0.15
# The same in rad, for inexact sensors. Their speeds lag, so they are not compared, and they make
# the prediction worse.
_MAX_JUMP_INEXACT = 0.5
_FORECAST_STEP = 0.005  # s
_MAX_LENGTH_ERROR = 0.7  # of a (cos, sin) pair; even heavy noise stays under it


def checked_observations(observation: ArrayLike) -> Array:
    """Validate one observation (6,) or a batch (n, 6), and return it as a new array."""
    if type(observation) is np.ndarray and observation.dtype == float:
        observations = observation.copy()  # the usual case, in which `numbers` would be slow
    else:
        observations = np.ascontiguousarray(numbers("observation", observation))
    if observations.shape[-1:] != (6,) or observations.ndim > 2:
        raise InputError(f"observation must have shape (6,) or (n, 6), got {np.shape(observation)}")
    if not _are_plausible(observations.reshape(-1, 6)):
        numbers("observation", observations)  # raises if they are not finite
        raise InputError(
            "an observation's first four numbers must be cosines and sines; has a wrapper "
            "normalised them?"
        )
    return observations


def forecast_steps(dt: float) -> int:
    """Returns the number of RK4 steps with which to predict one control step."""
    return int(dt / _FORECAST_STEP) + 1


@compiled
def _are_plausible(observations: Array) -> bool:
    """Whether the speeds are finite, and both (cos, sin) pairs have about unit length."""
    for i in range(len(observations)):
        cos1, sin1, cos2, sin2, v1, v2 = observations[i]
        if not (np.isfinite(v1) and np.isfinite(v2)):
            return False
        for length in (np.hypot(cos1, sin1), np.hypot(cos2, sin2)):
            if not abs(length - 1) < _MAX_LENGTH_ERROR:
                return False
    return True


@compiled
def follow_on(
    c: Coefficients, dt: float, rate: float, exact: bool, before: Array, torques: Array, now: Array
) -> NDArray[np.bool_]:
    """For each row, whether the observation `now` can follow from `before` under `torques`.

    With `exact` sensors, a repeated observation counts as the start of a new episode.
    """
    follows, steps = np.empty(len(now), np.bool_), forecast_steps(dt)
    for i in range(len(now)):
        old, new = state_of(before[i]), state_of(now[i])
        miss = error(new, forecast(c, old, torques[i], dt, steps))
        angles, speeds = max(abs(miss[0]), abs(miss[1])), max(abs(miss[2]), abs(miss[3])) / rate
        is_new = (old[0], old[1], old[2], old[3]) != (new[0], new[1], new[2], new[3])
        if exact:
            follows[i] = is_new and max(angles, speeds) < _MAX_JUMP
        else:
            follows[i] = angles < _MAX_JUMP_INEXACT
    return follows
