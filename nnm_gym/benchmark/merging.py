"""Merge results folders into one, without running anything."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from nnm_gym.adapters.origin import DIVISIONS
from nnm_gym.benchmark.folder import Folder
from nnm_gym.benchmark.growth import require_comparable
from nnm_gym.benchmark.settings import CellPlan, Record, Settings
from nnm_gym.benchmark.summary import Summary
from nnm_gym.episodes.admission import UNKNOWN
from nnm_gym.support.checks import InputError, one_of

# Maps a cell of a source, as (row, condition index), to its cell in the merged folder.
Moves = dict[tuple[str, int], tuple[str, int]]


def merge(paths: Sequence[Path], rows: Sequence[str] | None) -> Summary:
    """Return the finished cells of some rows, or of all.

    Rows of one name become one row if they have the same agents, or agents for different torque
    limits. Otherwise the later one gets its folder's name added to its own.
    """
    with tempfile.TemporaryDirectory() as folder:
        remarks = _write_merged(paths, rows, Path(folder))
        for remark in remarks:
            warnings.warn(remark, stacklevel=2)
        return Summary(folder)


def _write_merged(paths: Sequence[Path], rows: Sequence[str] | None, into: Path) -> list[str]:
    sources = [Summary(path) for path in paths]
    first, remarks = sources[0].settings, []
    merged = Settings(first.suite, first.versions, [], {}, {}, first.backend)
    moves: list[Moves] = []
    for path, source in zip(paths, sources, strict=True):
        try:
            require_comparable(source.settings, first)
        except InputError as error:
            raise InputError(f"{path} {error} as in {paths[0]}") from None
        if changed := source.settings.versions.items() - first.versions.items():
            remarks.append(f"{path} was run with {', '.join(map(' '.join, sorted(changed)))}")
        moves.append({})
        for name in source.settings.rows:
            new_name = name
            while new_name in merged.rows and not _is_same_row(merged, new_name, source, name):
                new_name += f" ({path.resolve().name})"
            if new_name != name:
                remarks.append(f"{name!r} in {path} has other agents, and is shown as {new_name!r}")
            moves[-1] |= _add_row(merged, new_name, source, name)
    if rows is not None:
        _keep_only(merged, rows)

    folder = Folder(into)
    folder.write_settings(merged)
    taken: set[tuple[str, int]] = set()
    for path, moved in zip(paths[::-1], moves[::-1], strict=True):  # a later cell is a larger one
        _copy_episodes(
            Folder(path), folder, merged, {a: b for a, b in moved.items() if b not in taken}
        )
        taken |= set(moved.values())
    return remarks


def _is_same_row(merged: Settings, merged_name: str, source: Summary, name: str) -> bool:
    """Whether two rows are known never to have different agents at one torque limit."""
    ours, shared = merged.plans[merged_name], []
    for index, plan in source.settings.plans[name].items():
        place = merged.index_of(source.settings.conditions[index])
        if UNKNOWN in plan.agents:
            return False
        if place is not None and place in ours:
            shared.append(plan.agents == ours[place].agents)
    if shared:
        return all(shared)
    our_limits, limits = merged.limits.get(merged_name), source.settings.limits.get(name)
    if our_limits and limits and not any(limit in our_limits for limit in limits):
        return True
    plans = [*ours.values(), *source.settings.plans[name].values()]
    are_published = all(plan.published for plan in plans)
    return are_published or merged.rows[merged_name] == source.settings.rows[name]


def _add_row(merged: Settings, new_name: str, source: Summary, name: str) -> Moves:
    """Add a row's finished cells, where the merged row lacks them or has fewer seeds."""
    moves: Moves = {}
    _describe_row(merged, new_name, source.settings, name)
    for index, condition in enumerate(source.settings.conditions):
        place = merged.place_of(condition)
        before = merged.plans.get(new_name, {}).get(place)
        agents, seeds = source.times[name, index].shape if (name, index) in source.times else (0, 0)
        if before is not None and before.seeds >= seeds:
            continue
        merged.copy_cell(name, place, source.settings, index, new_name)
        plan = merged.plans[new_name].pop(place, None)
        if plan and seeds:
            merged.plans[new_name][place] = CellPlan(seeds, plan.agents[:agents], plan.published)
            moves[name, index] = new_name, place
        most = max(seeds, merged.conditions[place].seeds)
        merged.conditions[place] = replace(condition, seeds=most)
    return moves


def _describe_row(merged: Settings, new_name: str, source: Settings, name: str) -> None:
    """Copy what is known of a row as a whole, and keep what earlier folders have told of it."""
    if new_name not in merged.rows:
        merged.copy_row(name, source, new_name)
        return
    notes = [*merged.notes.get(new_name, ()), *source.notes.get(name, ())]
    merged.notes[new_name] = list(dict.fromkeys(notes))
    our_limits = merged.limits.pop(new_name, [])
    if our_limits and name in source.limits:  # otherwise its agents serve all limits
        further = [limit for limit in source.limits[name] if limit not in our_limits]
        merged.limits[new_name] = our_limits + further
    groups = {merged.groups.pop(new_name, None), source.groups.get(name)}
    if (model := DIVISIONS["model"]) in groups:  # it is enough that one of the agents uses it
        merged.groups[new_name] = model
    elif len(groups) == 1 and (group := groups.pop()):
        merged.groups[new_name] = group


def _keep_only(settings: Settings, rows: Sequence[str]) -> None:
    for name in rows:
        one_of("row", name, settings.rows)
    for key in (*Settings.BY_CELL, *Settings.BY_ROW):
        by_name = getattr(settings, key)
        setattr(settings, key, {name: by_name[name] for name in rows if name in by_name})


def _copy_episodes(source: Folder, target: Folder, merged: Settings, moves: Moves) -> None:
    def moved() -> Iterator[Record]:
        for record in source.records():
            name, place = moves.get((record["controller"], record["condition"]), ("", 0))
            plan = merged.plans.get(name, {}).get(place)
            if plan and record["seed"] < plan.seeds and record["member"] < len(plan.agents):
                yield record | {"controller": name, "condition": place}

    target.append(moved())
