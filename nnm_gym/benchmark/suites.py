"""The named suites: which controllers run under which conditions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from nnm_gym import RUNGS, controllers
from nnm_gym.agents.world import has_default_time, task_with_default_time
from nnm_gym.benchmark import ladder, paper
from nnm_gym.benchmark.conditions import FAMILIES, Condition, disturbed_conditions, scaled_limit
from nnm_gym.controllers.learned.policies import MODEL_FREE
from nnm_gym.envs.randomisation import GRAVITY_TORQUE
from nnm_gym.envs.task import make_task
from nnm_gym.physics.chain import links_of, with_links
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import as_rig, rig_text
from nnm_gym.support.checks import InputError, one_of, whole
from nnm_gym.support.limits import SEEDS, require_at_most
from nnm_gym.support.spelling import limit_text

_SWING_UP_BASELINES = [
    *("nnm-mode1", "nnm-mode2", "nnm-lp", "energy", "min-time", "mpc", "fvi", "ppo", "sac"),
    *("ppo-no-aids", "sac-no-aids", "ppo-curriculum"),
]
_LADDER_BASELINES = list(dict.fromkeys([*_SWING_UP_BASELINES, "adaptive", *MODEL_FREE]))
_MAIN = (
    *("nnm-mode2", "min-time", "mpc", "fvi"),
    *("ppo-curriculum", "ppo-sparse", "ppo-stock", "world-model"),
)
_ANYWHERE_BASELINES = [name for name in _LADDER_BASELINES if name in _MAIN]
_BARE_NETWORKS = ("ppo", "sac", "ppo-no-aids", "sac-no-aids", "ppo-curriculum")
_ENCODER_BASELINES = [
    *_SWING_UP_BASELINES,
    *(f"{name}+estimator" for name in _BARE_NETWORKS),
    "ppo-history",
]


class Suite(NamedTuple):
    controllers: Sequence[str]
    limits: Sequence[Any]  # N·m for the paper's pendulum; scaled by peak gravity torque for others
    seeds: Mapping[str, int]  # the number of episodes for each kind of start
    settings: Mapping[str, Any] = {}
    sweeps: bool = False  # whether every disturbance is run as well
    pooled: bool = False  # whether a model-free baseline runs all of its training seeds
    families: Sequence[str | None] = (None,)  # as in `Condition.family`

    def rows(self, links: int = 2) -> list[str]:
        """The names of the suite's baselines, and of the controllers that the user registered."""
        own = self.controllers if links == 2 else [f"nnm-mode{k + 1}" for k in range(links)]
        return [*own, *controllers.registered()]


SUITES = {
    "quick": Suite([*_SWING_UP_BASELINES, "zero", "random"], paper.LIMITS[:3], {"hanging": 3}),
    "ladder": Suite(_LADDER_BASELINES, RUNGS, {"hanging": ladder.EPISODES}, pooled=True),
    "ladder-anywhere": Suite(
        _ANYWHERE_BASELINES, RUNGS, {"anywhere": ladder.EPISODES}, pooled=True
    ),
    "paper": Suite(
        list(paper.MODES), paper.LIMITS, {"hanging": 1}, {"frame_skip": 1, "reset_noise_scale": 0}
    ),
    "standard": Suite(
        _SWING_UP_BASELINES, paper.LIMITS, {"hanging": 20, "anywhere": 10}, pooled=True
    ),
    "encoder": Suite(
        _ENCODER_BASELINES, paper.LIMITS, {"hanging": 20}, {"rig": "encoder"}, pooled=True
    ),
    "robustness": Suite(_SWING_UP_BASELINES, (0.5, 0.1), {"hanging": 10}, sweeps=True),
    "unknown": Suite(
        ["mpc+told", "mpc", "adaptive", "ppo-unknown"],
        [round(share * GRAVITY_TORQUE, 9) for share in (0.1, 0.03, 0.01)],
        {"hanging": 50},
        {"rig": "encoder"},
        families=FAMILIES,
    ),
    "one-motor": Suite(
        ["mpc", "energy", "fvi", "ppo"],
        [pair for x in (2, 1, 0.5, 0.1) for pair in ((0, x), (x, 0))],  # acrobot, pendubot
        {"hanging": 20, "anywhere": 10},
    ),
}


def require_rungs(limits: Iterable[Any], settings: Mapping[str, Any]) -> None:
    rungs = [each.task.torque_limit for each in conditions_of("ladder", None, 1, settings)]
    for limit in limits:
        one_of("rung of the ladder", limit_text(limit), list(map(limit_text, rungs)))


def conditions_of(
    name: str, limits: Sequence[Any] | None, seeds: int | None, settings: Mapping[str, Any]
) -> list[Condition]:
    """The suite's conditions, with the caller's choices overriding its defaults."""
    suite = SUITES[name]
    settings = {**suite.settings, **settings}
    pendulum = with_links(as_pendulum(settings.get("pendulum")), settings.get("links"))
    settings["pendulum"] = pendulum
    if (links := links_of(pendulum)) > 2:
        one_of("suite for a chain", name, ("quick", "standard"))
    settings["rig"] = as_rig(settings.get("rig"))
    if limits is None:
        limits = [[scaled_limit(x, pendulum) for x in np.full(links, y)] for y in suite.limits]
    if not hasattr(limits, "__len__") or not len(limits):
        raise InputError(f"torque_limits must be a list of one limit or more, got {limits!r}")
    starts = suite.seeds
    if (start := settings.pop("start", None)) is not None:
        starts = {start: starts.get(start, max(starts.values()))}

    conditions = []
    for start, count in starts.items():
        count = count if seeds is None else require_at_most("seeds", whole("seeds", seeds), SEEDS)
        for limit in limits:
            task = task_with_default_time(limit, start=start, **settings)
            conditions += [Condition(task, count, family=each) for each in suite.families]
            conditions += disturbed_conditions(task, count) if suite.sweeps else ()
    return list(dict.fromkeys(conditions))


def changes(conditions: Sequence[Condition], suite: str) -> str:
    """Say how a run differs from a suite, as in "a pendulum with gravity 1; frame_skip 10".

    Torque limits, starts and numbers of episodes are left out, as every table shows them.
    """
    first, task = conditions[0], conditions[0].task
    usual = make_task(**SUITES.get(suite, SUITES["quick"]).settings)
    found = []
    if task.links > 2:
        found.append(f"a chain of {task.links} links")
    elif fields := _differences(task.pendulum, usual.pendulum):
        found.append(f"a pendulum with {fields}")
    if fields := _differences(first.actual_pendulum or task.pendulum, task.pendulum):
        found.append(f"a true pendulum with {fields}, unknown to the controllers")
    if task.rig != usual.rig:
        found.append(rig_text(task.rig))
    if first.env_wrappers:
        found.append(f"the env wrapped in {', '.join(name for name, _ in first.env_wrappers)}")
    for key in ("frame_skip", "reset_noise_scale", "reward"):
        if getattr(task, key) != getattr(usual, key):
            found.append(f"{key} {_text(getattr(task, key))}")
    if not all(has_default_time(each.task) for each in conditions):
        found.append(f"time_limit {task.time_limit:g} s")
    return "; ".join(found)


def _differences(pendulum: Pendulum, other: Pendulum) -> str:
    own, plain = asdict(pendulum), asdict(other)
    return ", ".join(f"{key} {_text(own[key])}" for key in own if own[key] != plain[key])


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
