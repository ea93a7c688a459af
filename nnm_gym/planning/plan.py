"""An open-loop swing-up from rest to rest, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.physics.stored import Format, Stored, require_same_pendulum
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array, InputError, whole
from nnm_gym.support.files import PathLike

USUAL_RESERVE = 0.045  # of the limit: enough to follow a plan behind real encoders

_FORMAT = Format("plan", 1, ("torque_limit", "states", "torques"))
_TOLERANCE = 1e-5  # rad or rad/s, on the ends and on each interval's join


@dataclass(frozen=True, eq=False)
class Plan:
    """Torques that take the frictionless pendulum from hanging to upright.

    Attributes:
        pendulum: the links that it was made for.
        torque_limit: (2,), N·m. The torques stay a little inside it, to leave room for feedback.
        frame_skip: physics steps for which each torque is held.
        states: (n + 1, 4), unwrapped.
        torques: (n, 2), N·m.
        settings: how it was found.
    """

    pendulum: Pendulum
    torque_limit: Array
    frame_skip: int
    states: Array
    torques: Array
    settings: Mapping[str, Any]

    def __post_init__(self) -> None:
        n = len(np.atleast_1d(self.torques))
        if not n or self.torques.shape != (n, 2) or self.states.shape != (n + 1, 4):
            raise InputError("a plan needs n torques and n + 1 states")
        if (np.abs(self.torques) > self.torque_limit).any():
            raise InputError("a plan's torques must stay within its limit")
        c, steps = self.pendulum.coefficients, self.frame_skip
        joins = flow(c, self.states[:-1], self.torques, steps * TIMESTEP, steps) - self.states[1:]
        arrival = np.append(wrap(self.states[-1, :2] - GOAL[:2]), self.states[-1, 2:])
        miss = np.abs(np.vstack([self.states[0], joins, arrival])).max()
        if not miss < _TOLERANCE:
            raise InputError(f"a plan must be a motion from hanging to upright; off by {miss:.1e}")

    @property
    def duration(self) -> float:
        """In s, from rest to rest."""
        return round(len(self.torques) * self.frame_skip * TIMESTEP, 9)

    @property
    def swing_up_time(self) -> float:
        """In s, from when both links stay upright. It comes to rest after that."""
        leans = np.abs(wrap(np.cumsum(self.states[:, :2], axis=1) - np.pi)).max(axis=1)
        return round(
            (np.flatnonzero(leans > UPRIGHT_ANGLE)[-1] + 1) * self.frame_skip * TIMESTEP, 9
        )

    def save(self, path: PathLike) -> None:
        """Write an `.npz` file, atomically."""
        arrays = {name: getattr(self, name) for name in _FORMAT.arrays}
        settings = {**self.settings, "frame_skip": self.frame_skip}
        _FORMAT.write(path, Stored(self.pendulum, settings, arrays))

    @classmethod
    def load(cls, path: PathLike, pendulum: PendulumLike = None) -> Self:
        """Read a file. If `pendulum` is given, a file made for another is refused."""
        made_for, settings, arrays = _FORMAT.read(path)
        if pendulum is not None:
            require_same_pendulum(str(path), made_for, as_pendulum(pendulum))
        try:
            limit = as_torque_limit(arrays["torque_limit"])
            frame_skip = whole("frame_skip", settings.get("frame_skip"))
            return cls(made_for, limit, frame_skip, arrays["states"], arrays["torques"], settings)
        except InputError as error:
            raise _FORMAT.damaged(path, str(error)) from None
