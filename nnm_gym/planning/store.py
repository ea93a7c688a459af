"""Where plans come from: the shipped files and the user's cache."""

import functools
import warnings
from pathlib import Path

from nnm_gym import assets
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import cache_folder, flags
from nnm_gym.planning.plan import Plan
from nnm_gym.support.checks import Array, InputError, Unsupported
from nnm_gym.support.spelling import limit_text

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


def best_plan(pendulum: Pendulum, limit: Array) -> Plan:
    """The shortest plan within a limit. One shipped for this very limit always wins, so that the
    published figures do not depend on anyone's cache."""
    shipped, cached = known_plans(pendulum)
    fitting = [plan for plan in shipped if (plan.torque_limit == limit).all()]
    fitting = fitting or [plan for plan in shipped + cached if (plan.torque_limit <= limit).all()]
    if not fitting:
        raise Unsupported(f"no plan fits {limit_text(limit)} N·m: {how_to_plan(pendulum, limit)}")
    return min(fitting, key=lambda plan: (plan.duration, -plan.torque_limit.sum()))


def with_fallbacks(pendulum: Pendulum, plan: Plan, count: int) -> list[Plan]:
    """`count` plans from this one on, each for weaker motors while such a one is known."""
    shipped, cached = known_plans(pendulum)
    plans = [plan]
    while len(plans) < count:
        room = _FALLBACK_SHARE * plans[-1].torque_limit
        fitting = [each for each in shipped or cached if (each.torque_limit <= room).all()]
        plans.append(min(fitting, key=lambda each: each.duration, default=plans[-1]))
    return plans


@functools.lru_cache(maxsize=64)
def _read(path: Path, changed: int, pendulum: Pendulum) -> Plan:
    return Plan.load(path, pendulum)


def how_to_plan(pendulum: Pendulum, limit: Array) -> str:
    return f"run: nnm-gym plan {flags(pendulum, limit)}"
