"""The episodes of the standard suite that ship with the package: a results folder in a zip."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace

from nnm_gym import assets
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.folder import Folder
from nnm_gym.benchmark.settings import Record, Settings

ARCHIVE = assets.FOLDER / "standard.zip"


def published_folder() -> Folder:
    return Folder(zipfile.Path(ARCHIVE))


def adopt(settings: Settings, name: str, agents: int, ours: Settings) -> list[Condition]:
    """Give a row those cells of `ours` that were run under the very same conditions, with as many
    agents and at least as many seeds. Gives the conditions that are left to be run."""
    if settings.backend != ours.backend or len(ours.rows.get(name, ())) != agents:
        return settings.conditions
    left = []
    for index, condition in enumerate(settings.conditions):
        place = ours.index_of(condition)
        if place is None or ours.conditions[place].seeds < condition.seeds:
            left.append(condition)
            continue
        settings.copy_row(name, ours)
        settings.copy_cell(name, index, ours, place)
        if plan := settings.plans[name].get(index):
            version = ours.versions["nnm-gym"]
            settings.plans[name][index] = replace(plan, seeds=condition.seeds, published=version)
    return left


def published_records(settings: Settings) -> Iterator[Record]:
    """The episodes of a folder's published cells, with its own indices."""
    folder = published_folder()
    places = [settings.index_of(condition) for condition in folder.settings().conditions]
    for record in folder.records():
        index = places[record["condition"]]
        plan = None if index is None else settings.plans.get(record["controller"], {}).get(index)
        if plan and plan.published and record["seed"] < plan.seeds:
            yield record | {"condition": index}
