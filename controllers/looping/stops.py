"""The conditions on which a loop stops, each with a sentence that says why and what to check."""

import math

import numpy as np

from nnm_gym.controllers.looping.senses import JOINTS, Senses, frozen_text
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array, one_of, positive

LONGEST_LOSS = 1.0  # s without a believable reading
# No friction keeps a reading the same to the last digit, while the other joint swings this far.
_WIDE_SWING = 0.5  # rad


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
        self._first_reading: Array | None = None
        self._is_unchanged = [True, True]  # whether each reading is still the first one

    def reason(self, senses: Senses, now: float, raw: Array | None) -> str | None:
        """Why the loop must stop after this step's reading, or None."""
        if self._on_faults:
            is_believed = senses.believed == now
            dead = self._dead_encoder(senses, raw) if is_believed and raw is not None else None
            if fault := senses.fault or dead or self._long_loss(now, is_believed):
                return fault
        return None if senses.state is None else self._beyond_limits(senses.state)

    def _dead_encoder(self, senses: Senses, raw: Array) -> str | None:
        """Tell an encoder that has never worked from a joint that friction holds."""
        if not any(self._is_unchanged):
            return None
        if self._first_reading is None:
            self._first_reading = raw
        changes = np.abs(wrap(raw - self._first_reading))
        for joint in range(2):
            self._is_unchanged[joint] &= bool(raw[joint] == self._first_reading[joint])
            if self._is_unchanged[joint] and (senses.is_misfit or changes[1 - joint] > _WIDE_SWING):
                return frozen_text([joint])
        return None

    def _long_loss(self, now: float, is_believed: bool) -> str | None:
        if is_believed:
            self._lost_since = None
        elif self._lost_since is None:
            self._lost_since = now
        elif now - self._lost_since > LONGEST_LOSS:
            return (
                f"The readings have been lost or implausible for over {LONGEST_LOSS:g} s. Check "
                "the encoders and their cables, that angles are in rad, and that the times are in "
                "s and advance."
            )
        return None

    def _beyond_limits(self, state: Array) -> str | None:
        if self._max_speed == self._max_turns == math.inf:
            return None
        if self._first_angles is None:
            self._first_angles = state[:2].copy()
        speeds, turns = np.abs(state[2:]), np.abs(state[:2] - self._first_angles) / math.tau
        if speeds.max() > self._max_speed:
            return (
                f"The {JOINTS[speeds.argmax()]} reached {speeds.max():.1f} rad/s, over max_speed = "
                f"{self._max_speed:g}. Check that angles are in rad, and the model and the motors' "
                "directions. mpc can plan with a top_speed well under max_speed."
            )
        if turns.max() > self._max_turns:
            return (
                f"The {JOINTS[turns.argmax()]} is more than max_turns = {self._max_turns:g} turns "
                "from where it started. Unwind it, and check its cables."
            )
        return None


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)
