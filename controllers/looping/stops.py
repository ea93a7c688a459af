"""The conditions on which a loop stops, each with a sentence that says why and what to check."""

import math

import numpy as np

from nnm_gym.controllers.looping.senses import JOINTS, Senses
from nnm_gym.support.checks import Array, one_of, positive

LONGEST_LOSS = 1.0  # s without a believable reading


class Stops:
    """The limits that the user has set, and the faults. See `Loop` for the arguments."""

    def __init__(self, max_speed: float | None, max_turns: float | None, on_faults: bool) -> None:
        self._max_speed = _limit("max_speed", max_speed)
        self._max_turns = _limit("max_turns", max_turns)
        one_of("stop_on_faults", on_faults, (True, False))
        self._on_faults = on_faults
        self.reset()

    def reset(self) -> None:
        self._first_angles: Array | None = None
        self._lost_since: float | None = None

    def reason(self, senses: Senses, now: float) -> str | None:
        """Why the loop must stop after this step's reading, or None."""
        if senses.believed == now:
            self._lost_since = None
        elif self._lost_since is None:
            self._lost_since = now
        if self._on_faults and senses.fault:
            return senses.fault
        if (
            self._on_faults
            and self._lost_since is not None
            and now - self._lost_since > LONGEST_LOSS
        ):
            return (
                f"The readings have been lost or implausible for over {LONGEST_LOSS:g} s. Check "
                "the encoders and their cables, and that angles are in rad and times in s."
            )
        return None if senses.state is None else self._beyond_limits(senses.state)

    def _beyond_limits(self, state: Array) -> str | None:
        if self._max_speed == self._max_turns == math.inf:
            return None
        if self._first_angles is None:
            self._first_angles = state[:2].copy()
        speeds, turns = np.abs(state[2:]), np.abs(state[:2] - self._first_angles) / math.tau
        if speeds.max() > self._max_speed:
            return (
                f"The {JOINTS[speeds.argmax()]} reached {speeds.max():.1f} rad/s, over max_speed = "
                f"{self._max_speed:g}. Check the model and the motors' directions, or give mpc a "
                "top_speed well under max_speed."
            )
        if turns.max() > self._max_turns:
            return (
                f"The {JOINTS[turns.argmax()]} is more than max_turns = {self._max_turns:g} turns "
                "from where it started. Unwind it, and check its cables."
            )
        return None


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)
