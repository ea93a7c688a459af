"""Find plans among the shipped files and in the user's cache."""

import functools
import warnings
from pathlib import Path

import numpy as np

from nnm_gym import assets
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import cache_folder, flags
from nnm_gym.planning.plan import USUAL_RESERVE, Plan
from nnm_gym.support.checks import Array, InputError, Unsupported
from nnm_gym.support.spelling import file_name, limit_text

_MIN_RESERVE = 0.02  # the fraction of the limit that a plan must leave to count as having a reserve
_ROUNDING = 1e-6  # so that a limit such as 0.7 − 0.2, or one in float32, still finds its plan
# A fallback plan's limit is at most this fraction of the previous plan's. The rest of the torque is
# left to feedback and friction.
_FALLBACK_SHARE = 0.7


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
        raise Unsupported(f"no plan fits {limit_text(limit)} N·m: {how_to_plan(pendulum, limit)}")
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


def how_to_plan(pendulum: Pendulum, limit: Array) -> str:
    return f"run: nnm-gym plan {flags(pendulum, limit)}"
