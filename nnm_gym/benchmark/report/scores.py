"""The tables of scores, for the rows of a results folder and for the leaderboard's entries."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nnm_gym.adapters.origin import DIVISIONS, TRIVIAL
from nnm_gym.benchmark.ladder import BUDGET, BUDGET_MARGIN, Standing
from nnm_gym.support.table import Table

OWN = "your own"  # the heading for rows whose division is unknown
HEADINGS = (OWN, *DIVISIONS.values(), TRIVIAL)

_SCORE_NOTE = (
    "The mean points on the eight rungs from 4 to 0.02 N·m, where a rung's record time gives 100 "
    "and a failure 0. The 95% interval covers the episodes, and the training seeds if there are "
    "several. With one training seed, it holds for that agent alone. Experience is that of one "
    "agent, in millions of env steps, as its file or its entry states it."
)
_BUDGET_NOTE = (
    f"The same score, counting only the rungs whose agents have learned from at most {BUDGET:,} "
    f"env steps, or {BUDGET_MARGIN:.0%} more to finish a rollout."
)


def score_tables(
    standings: Sequence[Standing], marks: Mapping[str, str] | None = None
) -> Iterator[Table]:
    """Yield the scores, and those within the small budget. `marks` follow the rows' names."""
    if standings:
        yield _table("Score", _SCORE_NOTE, standings, marks or {})
    learners = [each for each in standings if each.division != DIVISIONS["model"]]
    if frugal := [x for x in map(Standing.within_budget, learners) if x.times]:
        yield _table("Score with a million steps a rung", _BUDGET_NOTE, frugal, marks or {})


def _table(title: str, note: str, standings: Sequence[Standing], marks: Mapping[str, str]) -> Table:
    groups: dict[str, list[list[str]]] = {heading: [] for heading in HEADINGS}
    for standing in sorted(standings, key=lambda each: -each.score().value):
        value, low, high = standing.score()
        row = [
            standing.name + marks.get(standing.name, ""),
            f"{value:.1f} [{low:.1f}, {high:.1f}]",
            _span([str(n) for n in sorted(map(len, standing.times.values()))]),
            _experience(standing),
        ]
        groups.setdefault(standing.division or OWN, []).append(row)
    rows = [row for heading, members in groups.items() if members for row in ([heading], *members)]
    return Table(title, note, ["controller", "score", "seeds", "experience"], rows)


def _experience(standing: Standing) -> str:
    """From the least to the most that a rung takes."""
    if standing.division == DIVISIONS["episode"]:
        medians = [np.median(times) for times in standing.times.values()]
        seconds = [f"{each:.0f}" for each in sorted(medians) if np.isfinite(each)]
        return f"{_span(seconds)} s" if seconds else ""
    if standing.env_steps.keys() != standing.times.keys():  # the others may have taken far more
        return ""
    millions = [count / 1e6 for count in sorted(standing.env_steps.values())]
    texts = [f"{each:.2g}" if each < 10 else f"{each:.0f}" for each in millions]
    return f"{_span(texts)} M" if texts else ""


def _span(texts: Sequence[str]) -> str:
    return texts[0] if texts[0] == texts[-1] else f"{texts[0]}–{texts[-1]}"
