"""The leaderboard's tables, from its entries."""

from collections.abc import Iterator, Sequence

from nnm_gym.benchmark.entries import Entry
from nnm_gym.benchmark.ladder import RUNGS
from nnm_gym.benchmark.report.scores import score_tables
from nnm_gym.support.table import Table, escape_markdown, markdown_grid


def leaderboard_tables(entries: Sequence[Entry]) -> Iterator[Table]:
    """Yield the tables of scores, with a column that says who ran each row."""
    sources = {x.standing.name: "run by us" if x.is_ours else "self-reported" for x in entries}
    for table in score_tables([entry.standing for entry in entries]):
        rows = [[*row, sources[row[0]]] if row[1:] else row for row in table.rows]
        yield table._replace(header=[*table.header, "source"], rows=rows)


def leaderboard_markdown(entries: Sequence[Entry]) -> str:
    """The scores, and then each entry's points on each rung and its description."""
    ranked = sorted(entries, key=lambda entry: -entry.standing.score().value)
    points, descriptions = [], []
    for entry in ranked:
        name, scores = escape_markdown(entry.standing.name), entry.standing.rung_scores().mean(0)
        has_agents = (rung in entry.standing.times for rung in RUNGS)
        texts = (f"{x:.0f}" if has else "n/a" for x, has in zip(scores, has_agents, strict=True))
        points.append([name, *texts])
        link = f" <{entry.link}>" if entry.link else ""
        version = escape_markdown(entry.versions["nnm-gym"])
        descriptions.append(
            f"- **{name}**, with {version}: {escape_markdown(entry.description)}{link}\n"
        )
    return "\n".join(
        [
            *(table.markdown() for table in leaderboard_tables(entries)),
            "### Points on each rung\n",
            markdown_grid(["N·m", *(f"{rung:g}" for rung in RUNGS)], points),
            "### The entries\n",
            "".join(descriptions),
        ]
    )
