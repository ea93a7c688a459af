"""Track the best known minimum-time plan, and end in the hold."""

import functools
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym import assets
from nnm_gym.cache import cache_folder
from nnm_gym.catalogue import flags, limit_text
from nnm_gym.checks import Array, InputError, Unsupported
from nnm_gym.controllers.base import StagedController
from nnm_gym.controllers.bootstrap import bootstrap_torque
from nnm_gym.controllers.hold import Hold, can_hold, design_hold, hold_torque
from nnm_gym.controllers.laws import energy_of, error, put, size_of, state_of, times
from nnm_gym.controllers.tracking import Reference, reference
from nnm_gym.files import PathLike, require_same_pendulum
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, Pendulum
from nnm_gym.planning import Plan

BOOTSTRAP, TRACK, HOLD = range(3)

# The plan starts once the energy is under this many times limit² / peak gravity torque: a swing so
# small that the spare torque absorbs it.
_STILL = 0.1
_OFF_PLAN = 0.1  # of E_max: a deviation at which the attempt has failed
_FALLBACK_SHARE = 0.65  # of a failed plan's limit: the next try leaves the rest to the feedback


class Design(NamedTuple):
    rate: float  # 1/s, of the bootstrap
    slow_rate: float  # the slow mode's frequency, which weighs angles against speeds
    hold: Hold


@compiled
def _control(
    c: Coefficients,
    design: Design,
    plans: Reference,
    spans: NDArray[np.intp],
    limits: Array,
    observations: Array,
    memory: Array,
) -> Array:
    """The torques (n, 2). A sub-env remembers its stage, its step, and whether a plan has failed.

    `spans[i]` holds the first and the last-plus-one row of `plans`, for its plan and its fallback.
    """
    torques, peak = np.empty_like(limits), c.weight1 + c.weight2
    for i in range(len(limits)):
        x, limit = state_of(observations[i]), limits[i]
        before, step, failed = int(memory[i, 0]), int(memory[i, 1]), int(memory[i, 2])
        first, end = spans[i, failed, 0], spans[i, failed, 1]
        if before == TRACK and first + step < end:
            deviation = error(x, plans.states[first + step])
            off_plan = size_of(mass_matrix(c, x[1]), deviation, design.slow_rate) / (2 * peak)
            stage = TRACK if off_plan < _OFF_PLAN else BOOTSTRAP
        elif can_hold(c, design.hold, x, limit, before == HOLD):
            stage = HOLD
        else:
            still = energy_of(c, x) < _STILL * min(limit[0], limit[1]) ** 2 / peak
            stage, step = TRACK if still and before != TRACK else BOOTSTRAP, 0

        row = first + step
        memory[i, 0], memory[i, 1] = stage, step + 1
        memory[i, 2] = failed or (before == TRACK and stage == BOOTSTRAP)
        if stage == TRACK:
            feedback = times(plans.gains[row], error(x, plans.states[row]))
            put(torques[i], plans.torques[row] - feedback)
        elif stage == HOLD:
            put(torques[i], hold_torque(c, design.hold, x, limit))
        else:
            put(torques[i], bootstrap_torque(c, x, design.rate))
    return torques


class MinTimeController(StagedController):
    """Bootstrap → Track → Hold. Off its plan it comes to rest hanging, and tries again.

    After a failed attempt it takes a known plan for weaker motors, which has more torque to spare.

    Args:
        env: the env to read the settings from.
        plan: a `Plan` or its file. By default, the shortest shipped or cached one that fits.
            A given plan has no fallback.
    """

    STAGES = ("Bootstrap", "Track", "Hold")
    _memory_size = 3

    def __init__(self, env: Any, *, plan: Plan | PathLike | None = None) -> None:
        super().__init__(env)
        self._require_both_motors("min-time")
        if plan is None:
            plans = [best_plan(self.pendulum, limit) for limit in self._limits]
            self._advise(plans)
            pairs = [(each, _fallback(self.pendulum, each)) for each in plans]
        else:
            pairs = [(self._checked(plan),) * 2] * len(self._limits)

        frame_skip = round(self.dt / TIMESTEP)
        references = {each: reference(each, frame_skip) for pair in pairs for each in pair}
        self._plans = Reference(*map(np.concatenate, zip(*references.values(), strict=True)))
        edges = np.cumsum([0, *(len(each.states) for each in references.values())])
        spans = dict(zip(references, pairwise(edges), strict=True))
        self._spans = np.array([[spans[each] for each in pair] for pair in pairs])
        rate = self._feedback_rate
        self._design = Design(rate, self._rates[0], design_hold(self.pendulum, rate))

    def _torques(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        spans, limits = self._spans[which], self._limits[which]
        return _control(self._c, self._design, self._plans, spans, limits, observations, memory)

    def _loaded(self) -> list[Array]:
        return [self._plans.torques]

    def _checked(self, given: Plan | PathLike) -> Plan:
        plan = given if isinstance(given, Plan) else Plan.load(given)
        name = "the plan" if plan is given else str(given)
        require_same_pendulum(name, plan.pendulum, self.pendulum)
        if (plan.torque_limit > self._limits).any():
            raise InputError(
                f"{name} needs {limit_text(plan.torque_limit)} N·m, and the env has "
                f"{limit_text(self._limits.min(axis=0))}"
            )
        return plan

    def _advise(self, plans: list[Plan]) -> None:
        for plan, limit in zip(plans, self._limits, strict=True):
            if (plan.torque_limit != limit).any():
                warnings.warn(
                    f"min-time uses the plan for {limit_text(plan.torque_limit)} N·m at "
                    f"{limit_text(limit)} N·m; for a faster one, {_how(self.pendulum, limit)}",
                    stacklevel=4,
                )
                return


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
        raise Unsupported(f"no plan fits {limit_text(limit)} N·m: {_how(pendulum, limit)}")
    return min(fitting, key=lambda plan: (plan.duration, -plan.torque_limit.sum()))


def _fallback(pendulum: Pendulum, plan: Plan) -> Plan:
    shipped, cached = known_plans(pendulum)
    room = _FALLBACK_SHARE * plan.torque_limit
    fitting = [each for each in shipped or cached if (each.torque_limit <= room).all()]
    return min(fitting, key=lambda each: each.duration, default=plan)


@functools.lru_cache(maxsize=64)
def _read(path: Path, changed: int, pendulum: Pendulum) -> Plan:
    return Plan.load(path, pendulum)


def _how(pendulum: Pendulum, limit: Array) -> str:
    return f"run: nnm-gym plan {flags(pendulum, limit)}"
