"""An open-loop swing-up from rest to rest, its file format, and the search for stored ones."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from nnm_gym import assets
from nnm_gym.envs.task import UPRIGHT_ANGLE
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import GOAL
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, as_torque_limit
from nnm_gym.physics.stored import Format, Stored, cache_folder, flags
from nnm_gym.support.checks import Array, InputError, Unsupported, whole
from nnm_gym.support.files import PathLike
from nnm_gym.support.spelling import file_name, limit_text

USUAL_RESERVE = 0.045  # fraction of the limit left to feedback: enough for real encoders

FORMAT = Format("plan", 1, ("torque_limit", "states", "torques"))
_TOLERANCE = 1e-5  # rad or rad/s, at the two ends and between consecutive intervals

_MIN_RESERVE = 0.02  # the fraction of the limit that a plan must leave to count as having a reserve
_ROUNDING = 1e-6  # so that a limit such as 0.7 − 0.2, or one in float32, still finds its plan
# A fallback plan's limit is at most this fraction of the previous plan's. The rest of the torque is
# left to feedback and friction.
_FALLBACK_SHARE = 0.7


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
        arrays = {name: getattr(self, name) for name in FORMAT.arrays}
        settings = {**self.settings, "frame_skip": self.frame_skip}
        FORMAT.write(path, Stored(self.pendulum, settings, arrays))

    @classmethod
    def load(cls, path: PathLike, pendulum: PendulumLike = None) -> Self:
        """Read a plan from an `.npz` file.

        Args:
            path: A file that `save` or `nnm-gym plan` wrote.
            pendulum: If given, a plan that was made for a different pendulum raises an error.

        Returns:
            The plan.
        """
        return FORMAT.load(path, cls._from_stored, pendulum)

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        pendulum, settings, arrays = stored
        limit = as_torque_limit(arrays["torque_limit"])
        frame_skip = whole("frame_skip", settings.get("frame_skip"))
        return cls(pendulum, limit, frame_skip, arrays["states"], arrays["torques"], settings)


def largest_leans(states: Array) -> Array:
    """Return, for each row of states, how far the link that leans more is from upright, in rad."""
    return np.abs(wrap(np.cumsum(states[:, :2], axis=1) - np.pi)).max(axis=1)


def known_plans(pendulum: Pendulum) -> tuple[list[Plan], list[Plan]]:
    """The shipped plans for a pendulum, and those in the user's cache."""
    shipped = assets.FOLDER.glob("plan-*.npz") if pendulum.frictionless() == Pendulum() else ()
    cached = []
    for path in sorted(cache_folder(pendulum).glob("plan-*.npz")):
        try:
            cached.append(_read(path, path.stat().st_mtime_ns, pendulum))
        except InputError as error:
            warnings.warn(f"{error}; it is left out", stacklevel=2)
    return [_read(path, 0, pendulum) for path in sorted(shipped)], cached


def plans_for(pendulum: Pendulum, limit: Array, count: int) -> list[Plan]:
    """Returns `count` plans within a torque limit, in the order in which to try them.

    The first is the fastest. The second is the fastest that keeps a reserve, and may be the same
    plan. Each further one is for weaker motors, or repeats the last if no such plan is known.

    Plans that ship for exactly this limit always take precedence, so that the published figures do
    not depend on anyone's cache.
    """
    shipped, cached = known_plans(pendulum)
    fitting = [plan for plan in shipped if np.allclose(plan.torque_limit, limit, _ROUNDING, 0)]
    fitting = fitting or _within(limit, shipped + cached)
    if not fitting:
        command = f"nnm-gym plan {flags(pendulum, limit)}"
        raise Unsupported(f"no plan fits {limit_text(limit)} N·m: run: {command}")
    plans = [_fastest(fitting), _fastest([*filter(has_reserve, fitting)] or fitting)]
    while len(plans) < count:
        weaker = _within(_FALLBACK_SHARE * plans[-1].torque_limit, shipped or cached)
        plans.append(_fastest([*filter(has_reserve, weaker)] or plans[-1:]))
    return plans


def has_reserve(plan: Plan) -> bool:
    """Whether a plan leaves enough torque for feedback with an inexact model or sensors."""
    return bool((np.abs(plan.torques) <= (1 - _MIN_RESERVE) * plan.torque_limit).all())


def plan_name(limit: Array, reserve: float) -> str:
    """Returns the file name of the plan for a torque limit and a reserve."""
    return file_name("plan" if reserve == USUAL_RESERVE else f"plan-reserve-{reserve:g}", limit)


def _within(limit: Array, plans: list[Plan]) -> list[Plan]:
    return [plan for plan in plans if (plan.torque_limit <= (1 + _ROUNDING) * limit).all()]


def _fastest(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: (plan.swing_up_time, -plan.torque_limit.sum()))


@functools.lru_cache(maxsize=64)
def _read(path: Path, changed: int, pendulum: Pendulum) -> Plan:
    return Plan.load(path, pendulum)
