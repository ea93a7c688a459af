"""Decide which cells a run has. Every agent is tried first, so that bad input fails early."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from nnm_gym.adapters import Entrant
from nnm_gym.adapters.origin import Origin
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.published import published_folder, use_published_cells
from nnm_gym.benchmark.settings import CellPlan, Settings
from nnm_gym.envs.task import Task
from nnm_gym.episodes.admission import Admission, admit
from nnm_gym.support.checks import Unsupported
from nnm_gym.support.spelling import limit_text


class Roster:
    """The entrants of a run, and what is known about each of them on each task.

    Attributes:
        rows: maps each row's name to the indices of its agents in `entrants`.
        admissions: maps an entrant's index and a task to the result of `admit`.
    """

    def __init__(self, entrants: Sequence[Entrant]) -> None:
        self.entrants, self.rows = entrants, dict[str, list[int]]()
        for place, entrant in enumerate(entrants):
            self.rows.setdefault(entrant.name, []).append(place)
        self.admissions: dict[tuple[int, Task], Admission] = {}

    def is_shipped(self, name: str) -> bool:
        return self.entrants[self.rows[name][0]].is_shipped

    def places(self, name: str, task: Task) -> list[int]:
        """The indices in `entrants` of a row's agents for a task."""
        return [place for place in self.rows[name] if self.entrants[place].serves(task)]

    def limits(self, name: str) -> list[tuple[float, float]]:
        """The torque limits of a row that has other agents at each, and none for any other row."""
        limits = (self.entrants[place].limit for place in self.rows[name])
        return list(dict.fromkeys(limit for limit in limits if limit is not None))

    def admitted(self, name: str, task: Task) -> list[Admission]:
        """Admit each agent of a row to a task. Raises `Unsupported` if one cannot run on it."""
        if not (places := self.places(name, task)):
            has = ", ".join(map(limit_text, self.limits(name)))
            raise Unsupported(
                f"{name!r} has no agent for {limit_text(task.torque_limit)} N·m, only for {has}"
            )
        for place in places:
            if (place, task) not in self.admissions:
                self.admissions[place, task] = admit(self.entrants[place], task)
        return [self.admissions[place, task] for place in places]

    def fingerprints(self, name: str, condition: Condition) -> list[str]:
        with suppress(Unsupported):
            return [each.fingerprint for each in self.admitted(name, condition.task)]
        return []

    def fill(self, settings: Settings, optional: Collection[str], published: bool) -> None:
        """Add the rows to `settings`.

        A row that supports none of the conditions is an error, unless it is in `optional`: the rows
        that the user did not ask for by name.
        """
        shipped = published_folder().settings() if published else None
        for name, places in self.rows.items():
            settings.rows[name], settings.notes[name] = [], []
            settings.skipped[name], settings.plans[name] = {}, {}
            if limits := self.limits(name):
                settings.limits[name] = list(map(list, limits))
            left = settings.conditions
            if shipped and self.is_shipped(name):
                left = use_published_cells(settings, name, len(places), shipped)
            self._fill_row(settings, name, left)
            if not settings.plans[name] and name not in optional:
                raise Unsupported(settings.skipped[name][0])
        if not any(settings.plans.values()):
            raise Unsupported(settings.skipped[self.entrants[0].name][0])

    def _fill_row(self, settings: Settings, name: str, conditions: Collection[Condition]) -> None:
        everywhere: list[Origin] = []
        for index, condition in enumerate(settings.conditions):
            if condition not in conditions:
                continue
            try:
                agents = self.admitted(name, condition.task)
            except Unsupported as error:
                settings.skipped[name][index] = str(error)
                continue
            origins = [agent.origin for agent in agents]
            everywhere += origins
            settings.plans[name][index] = CellPlan(condition.seeds, [x.fingerprint for x in agents])
            settings.rows[name] = settings.rows[name] or settings.plans[name][index].agents
            if notes := list(dict.fromkeys(note for x in origins for note in x.limit_notes)):
                settings.limit_notes.setdefault(name, {})[index] = notes
            if origins[0].served:
                settings.served.setdefault(name, {})[index] = origins[0].served
            if all(counts := [origin.env_steps or 0 for origin in origins]):
                settings.env_steps.setdefault(name, {})[index] = max(counts)
        notes = [*settings.notes[name], *(note for each in everywhere for note in each.notes)]
        settings.notes[name] = list(dict.fromkeys(notes))
        if label := next((each.label for each in everywhere if each.label), None):
            settings.labels[name] = label
        groups = {each.group for each in everywhere}
        if len(groups) == 1 and (group := groups.pop()):  # a mixed row gets no group
            settings.groups[name] = group
