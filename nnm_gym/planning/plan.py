"""An open-loop swing-up from rest to rest, and its file format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import GOAL
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.physics.stored import Format, Stored, require_same_pendulum
from nnm_gym.support.checks import Array, InputError, whole
from nnm_gym.support.files import PathLike

USUAL_RESERVE = 0.045  # fraction of the limit left to feedback: enough for real encoders

_FORMAT = Format("plan", 1, ("torque_limit", "states", "torques"))
_TOLERANCE = 1e-5  # rad or rad/s, at the two ends and between consecutive intervals


@dataclass(frozen=True, eq=False)
class Plan:
    """A sequence of torques that takes the frictionless pendulum from hanging to upright.

    It starts and ends at rest. The constructor checks that the states follow from the torques.

    Attributes:
        pendulum: The pendulum that the plan was made for.
        torque_limit: The limit in N·m, shape `(2,)`. The torques usually stay a little below it, to
            leave room for feedback.
        frame_skip: The number of physics steps of 1 ms for which each torque is held.
        states: The states q1, q2, q̇1 and q̇2 in rad and rad/s, shape `(n + 1, 4)`. The angles are
            not wrapped.
        torques: The torques in N·m, shape `(n, 2)`.
        settings: A record of how the plan was found.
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
        """The length of the whole plan, from rest to rest, in s."""
        return round(len(self.torques) * self.frame_skip * TIMESTEP, 9)

    @property
    def swing_up_time(self) -> float:
        """The time from which both links stay upright, in s. The plan comes to rest later."""
        leans = largest_leans(self.states)
        intervals = int(np.flatnonzero(leans > UPRIGHT_ANGLE)[-1]) + 1
        return round(intervals * self.frame_skip * TIMESTEP, 9)

    def save(self, path: PathLike) -> None:
        """Write the plan to an `.npz` file, atomically.

        Args:
            path: The file to write.
        """
        arrays = {name: getattr(self, name) for name in _FORMAT.arrays}
        settings = {**self.settings, "frame_skip": self.frame_skip}
        _FORMAT.write(path, Stored(self.pendulum, settings, arrays))

    @classmethod
    def load(cls, path: PathLike, pendulum: PendulumLike = None) -> Self:
        """Read a plan from an `.npz` file.

        Args:
            path: A file that `save` or `nnm-gym plan` wrote.
            pendulum: If given, a plan that was made for a different pendulum raises an error.

        Returns:
            The plan.
        """
        made_for, settings, arrays = _FORMAT.read(path)
        if pendulum is not None:
            require_same_pendulum(str(path), made_for, as_pendulum(pendulum))
        try:
            limit = as_torque_limit(arrays["torque_limit"])
            frame_skip = whole("frame_skip", settings.get("frame_skip"))
            return cls(made_for, limit, frame_skip, arrays["states"], arrays["torques"], settings)
        except InputError as error:
            raise _FORMAT.damaged(path, str(error)) from None


def largest_leans(states: Array) -> Array:
    """Return, for each row of states, how far the link that leans more is from upright, in rad."""
    return np.abs(wrap(np.cumsum(states[:, :2], axis=1) - np.pi)).max(axis=1)
