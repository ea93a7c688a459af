"""Merge the settings of a new run with those of the results that its folder already holds."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from nnm_gym.benchmark.fitting import has_default_time
from nnm_gym.benchmark.roster import Roster
from nnm_gym.benchmark.settings import Settings, describe_condition
from nnm_gym.episodes.admission import UNKNOWN
from nnm_gym.support.checks import InputError
from nnm_gym.support.spelling import limit_text

# The settings that must be the same in all the conditions of a folder.
_SHARED = (
    "frame_skip",
    "reset_noise_scale",
    "reward",
    "pendulum",
    "rig",
    "true_pendulum",
    "env_wrappers",
)


class Joined(NamedTuple):
    settings: Settings
    outdated: set[tuple[str, int]]  # the stored cells whose episodes must be discarded


def join(
    stored: Settings,
    wanted: Settings,
    replaced: Collection[str],
    roster: Roster,
    reached: Mapping[tuple[str, int], int],
) -> Joined:
    """Merge a run's `wanted` settings into a folder's `stored` ones.

    A run may add seeds, torque limits, starts and rows. Any other difference is refused, except in
    the `replaced` rows. `reached` maps each cell to its highest stored seed plus one.
    """
    if stored.versions != wanted.versions:
        raise InputError(f"has results from other versions, {stored.versions}")
    require_comparable(stored, wanted)
    settings, outdated = copy.deepcopy(stored), set[tuple[str, int]]()
    settings.suite = wanted.suite
    places = [settings.place_of(condition) for condition in wanted.conditions]
    for name in wanted.rows:
        old, new = stored.plans.get(name, {}), wanted.plans[name]
        renewed = {places[index]: plan.seeds for index, plan in new.items()}
        if name in replaced or _must_run_again(name, stored, wanted, renewed):
            outdated |= {(name, index) for index in old}
            for key in (*Settings.BY_CELL, *Settings.BY_ROW[1:]):
                getattr(settings, key).pop(name, None)
            old = {}
        for index, plan in old.items():
            if plan.published is None:
                now = roster.fingerprints(name, stored.conditions[index])
                if not now and roster.limits(name):
                    raise _missing_agent(name, stored.conditions[index].task.torque_limit)
                if now[: len(plan.agents)] != plan.agents:
                    raise _another_agent(name, "another agent")
            elif not roster.is_shipped(name):
                raise _another_agent(name, "the baseline")
            elif len(plan.agents) != len(wanted.rows[name] or plan.agents):
                raise _another_agent(name, f"{len(plan.agents)} pooled training seeds in the row")
        settings.limits.pop(name, None)
        settings.copy_row(name, wanted)
        for index, place in enumerate(places):
            before = old.get(place)
            settings.copy_cell(name, place, wanted, index)
            if before is None:
                continue
            plan = new.get(index, before)
            if before.published is None:  # a cell that was run here is kept, and extended here
                agents = roster.fingerprints(name, stored.conditions[place])
                plan = replace(plan, agents=agents, published=None)
            elif plan.seeds <= before.seeds:  # a published cell is kept if it has enough seeds
                settings.copy_cell(name, place, stored, place)
                continue
            elif plan.published != before.published:
                outdated.add((name, place))
            # Drop the seeds that an interrupted run asked for but never reached.
            settings.plans[name][place] = replace(
                plan, seeds=max(plan.seeds, reached.get((name, place), 0))
            )
    for index, condition in enumerate(settings.conditions):
        counts = [plans[index].seeds for plans in settings.plans.values() if index in plans]
        settings.conditions[index] = replace(condition, seeds=max(counts, default=condition.seeds))
    return Joined(settings, outdated)


def _must_run_again(name: str, stored: Settings, wanted: Settings, renewed: dict[int, int]) -> bool:
    """Whether the row has an unknown fingerprint, so that a change to it cannot be detected.

    This run must then repeat all of the row's stored episodes, and is refused if it would not.
    """
    old, new = stored.plans.get(name, {}), wanted.plans[name]
    if not any(UNKNOWN in plan.agents for plan in (*old.values(), *new.values())):
        return False
    if any(renewed.get(index, 0) < plan.seeds for index, plan in old.items()):
        raise _another_agent(name, "episodes that this run would not repeat, by an agent")
    return True


def _another_agent(name: str, what: str) -> InputError:
    return InputError(
        f"has results of {what} named {name!r}; to discard them, pass --replace {name} or "
        f"replace=[{name!r}]"
    )


def _missing_agent(name: str, limit: tuple[float, float]) -> InputError:
    return InputError(
        f"has results of {name!r} at {limit_text(limit)} N·m; to add to them, give that agent too, "
        f"and to discard them, pass --replace {name} or replace=[{name!r}]"
    )


def require_comparable(stored: Settings, wanted: Settings) -> None:
    """Raise if two runs differ in more than their rows, limits, starts and numbers of seeds."""
    if stored.backend != wanted.backend:
        raise InputError(f"has results from the {stored.backend} back end, not {wanted.backend}")
    old, new = (describe_condition(each.conditions[0]) for each in (stored, wanted))
    for key in _SHARED:
        if (was := old.get(key)) != (now := new.get(key)):
            raise InputError(f"has results from other settings ({key} {was}, not {now})")
    tasks = {condition.task for condition in (*stored.conditions, *wanted.conditions)}
    if len({task.time_limit for task in tasks}) > 1 and not all(map(has_default_time, tasks)):
        was, now = _time_limit_of(stored), _time_limit_of(wanted)
        raise InputError(f"has results from other settings (time_limit {was}, not {now})")


def _time_limit_of(settings: Settings) -> str:
    tasks = [condition.task for condition in settings.conditions]
    return "by default" if all(map(has_default_time, tasks)) else f"{tasks[0].time_limit:g}"
