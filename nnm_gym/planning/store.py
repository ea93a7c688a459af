"""Where plans come from: the shipped files and the user's cache."""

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

_SOME_RESERVE = 0.02  # of the limit
_FALLBACK_SHARE = 0.7  # of the plan's limit before it: the rest is left to feedback and friction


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
    """`count` plans within a limit: the fastest, and the fastest that keeps a reserve, which may be
    the same. After those, each is for weaker motors while such a one is known.

    One shipped for this very limit always wins, so that the published figures do not depend on
    anyone's cache.
    """
    shipped, cached = known_plans(pendulum)
    fitting = [plan for plan in shipped if (plan.torque_limit == limit).all()]
    fitting = fitting or _within(limit, shipped + cached)
    if not fitting:
        raise Unsupported(f"no plan fits {limit_text(limit)} N·m: {how_to_plan(pendulum, limit)}")
    plans = [_fastest(fitting), _fastest([*filter(has_reserve, fitting)] or fitting)]
    while len(plans) < count:
        weaker = _within(_FALLBACK_SHARE * plans[-1].torque_limit, shipped or cached)
        plans.append(_fastest([*filter(has_reserve, weaker)] or plans[-1:]))
    return plans


def has_reserve(plan: Plan) -> bool:
    """Whether it leaves the feedback enough torque for more than an exact model and sensors."""
    return bool((np.abs(plan.torques) <= (1 - _SOME_RESERVE) * plan.torque_limit).all())


def plan_name(limit: Array, reserve: float) -> str:
    """Of its file."""
    return file_name("plan" if reserve == USUAL_RESERVE else f"plan-reserve-{reserve:g}", limit)


def _within(limit: Array, plans: list[Plan]) -> list[Plan]:
    return [plan for plan in plans if (plan.torque_limit <= limit).all()]


def _fastest(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: (plan.swing_up_time, -plan.torque_limit.sum()))


@functools.lru_cache(maxsize=64)
def _read(path: Path, changed: int, pendulum: Pendulum) -> Plan:
    return Plan.load(path, pendulum)


def how_to_plan(pendulum: Pendulum, limit: Array) -> str:
    return f"run: nnm-gym plan {flags(pendulum, limit)}"
