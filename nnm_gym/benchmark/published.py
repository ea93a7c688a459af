"""The published episodes of the ladder and the standard suite, as a zipped results folder."""

import zipfile
from collections.abc import Iterator

from nnm_gym import assets
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.folder import Folder
from nnm_gym.benchmark.settings import CellPlan, Record, Settings

ARCHIVE = assets.FOLDER / "standard.zip"


def published_folder() -> Folder:
    return Folder(zipfile.Path(ARCHIVE))


def use_published_cells(
    settings: Settings, name: str, agents: int, shipped: Settings
) -> list[Condition]:
    """Fill a row with the published cells that match, and return the conditions left to run.

    `shipped` describes the published results. A cell matches if it was run under the same
    condition, with the same number of agents and at least as many seeds.
    """
    if settings.backend != shipped.backend or len(shipped.rows.get(name, ())) != agents:
        return settings.conditions
    left = []
    for index, condition in enumerate(settings.conditions):
        place = shipped.index_of(condition)
        is_covered = place in shipped.plans[name] or place in shipped.skipped[name]
        if place is None or not is_covered or shipped.conditions[place].seeds < condition.seeds:
            left.append(condition)
            continue
        settings.copy_row(name, shipped)
        settings.copy_cell(name, index, shipped, place)
        if plan := settings.plans[name].get(index):
            version = shipped.versions["nnm-gym"]
            settings.plans[name][index] = CellPlan(condition.seeds, plan.agents, version)
    return left


def published_records(settings: Settings) -> Iterator[Record]:
    """Yield the published episodes that `settings` uses, renumbered to its conditions."""
    folder = published_folder()
    places = [settings.index_of(condition) for condition in folder.settings().conditions]
    for record in folder.records():
        index = places[record["condition"]]
        plan = None if index is None else settings.plans.get(record["controller"], {}).get(index)
        if plan and plan.published and record["seed"] < plan.seeds:
            yield record | {"condition": index}
