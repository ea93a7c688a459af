"""A summary as CSV, Markdown, LaTeX and HTML."""

import csv
import io
from html import escape
from typing import Any

from nnm_gym.benchmark.changes import changes
from nnm_gym.benchmark.report.remarks import remarks
from nnm_gym.benchmark.report.tables import details, overview, training_seeds
from nnm_gym.benchmark.standings import standings
from nnm_gym.benchmark.summary import Cell, Summary, condition_columns
from nnm_gym.episodes.scorecard import FAILURES
from nnm_gym.support.table import escape_markdown


def csv_text(results: Summary) -> str:
    """Return a CSV line for each cell, including the disturbed ones, at full precision."""
    text, changed = io.StringIO(), changes(results)
    scores = {each.name: each.score() for each in standings(results)[0]}
    rows = []
    for cell in results.cells:
        score = scores.get(cell.controller, (None, None, None))
        score_columns = dict(zip(("score", "score_low", "score_high"), score, strict=True))
        rows.append(
            _csv_row(results, cell, changed)
            | {"env_steps": cell.env_steps, "family": cell.condition.family}
            | score_columns
        )
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def markdown(results: Summary) -> str:
    parts = [table.markdown() for table in overview(results)]
    if lines := remarks(results):
        parts.append("".join(f"- {escape_markdown(line)}\n" for line in lines))
    parts += [table.markdown() for table in (details(results), *training_seeds(results))]
    return "\n".join(parts)


def latex(results: Summary) -> str:
    tables = [*overview(results, brief=True), details(results), *training_seeds(results)]
    comments = ["Needs \\usepackage{booktabs} and \\usepackage{graphicx}.", *remarks(results)]
    return "".join(f"% {line}\n" for line in comments) + "".join(x.latex() for x in tables)


def html_overview(results: Summary) -> str:
    """The main tables and the remarks, as part of a page."""
    items = "".join(f"<li>{escape(line)}</li>" for line in remarks(results))
    return "\n".join([*(table.html() for table in overview(results)), f"<ul>{items}</ul>"])


def _csv_row(results: Summary, cell: Cell, changed: str) -> dict[str, Any]:
    # A spreadsheet would read a name that starts with one of these characters as a formula.
    guard = "'" if cell.controller.lstrip().startswith(("=", "+", "-", "@")) else ""
    row = {
        "controller": guard + cell.controller,
        **condition_columns(cell.condition),
        "agents": len(cell.success_by_agent),
        "episodes": cell.episodes,
        "successes": cell.successes,
        "errors": cell.errors,
    }
    for key in ("success", "swing_up_time", "settle_time"):
        row |= dict(zip((key, f"{key}_low", f"{key}_high"), getattr(cell, key), strict=True))
    row |= {"best_known_multiple": cell.best_known_multiple} | cell.costs
    # Newer columns go last, so that the others keep their positions.
    peak_speed = row.pop("peak_speed")
    label = results.settings.labels.get(cell.controller)
    row |= {"backend": results.settings.backend, "served": cell.served, "label": label}
    row["group"] = results.settings.groups.get(cell.controller)
    known = cell.successes + cell.errors + sum(cell.failures.values()) == cell.episodes
    counts = (cell.failures.get(why, 0) if known else None for why in FAILURES)
    row |= dict(zip(("no_energy", "no_catch", "no_time"), counts, strict=True))
    return row | {"peak_speed": peak_speed, "published": cell.published, "changes": changed}
