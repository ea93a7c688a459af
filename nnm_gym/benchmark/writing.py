"""A summary as CSV, Markdown and LaTeX. Names come from users, so each format escapes them."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.benchmark.folder import SUMMARIES
from nnm_gym.benchmark.results import Cell, Results
from nnm_gym.benchmark.tables import Table, details, overview, remarks
from nnm_gym.files import atomic

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"∞": r"$\infty$", "·": r"$\cdot$", "×": r"$\times$", "µ": r"$\mu$", "²": "$^2$"}
    | {"∫": r"$\int$", "τ": r"$\tau$", "*": "{*}", "≤": r"$\le$"}
)


def write_summaries(results: Results, folder: Path) -> None:
    from nnm_gym.benchmark.report import html_report

    for name, write in zip(SUMMARIES, (csv_text, markdown, latex, html_report), strict=True):
        with atomic(folder / name) as scratch:
            scratch.write_text(write(results), encoding="utf-8", newline="")


def csv_text(results: Results) -> str:
    """A line for each cell, disturbed ones too, at full precision."""
    text, rows = io.StringIO(), list(map(_csv_row, results.cells))
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def markdown(results: Results) -> str:
    parts = [markdown_table(table) for table in overview(results)]
    if lines := remarks(results):
        parts.append("".join(f"- {_markdown(line)}\n" for line in lines))
    return "\n".join([*parts, markdown_table(details(results))])


def markdown_table(table: Table) -> str:
    header, *rows = ([_markdown(text) for text in row] for row in (table.header, *table.rows))
    rule = ["---"] + ["---:"] * (len(header) - 1)
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))
    return f"### {table.title}\n\n{table.note}\n\n{lines}"


def latex(results: Results) -> str:
    tables = [*overview(results), details(results)]
    comments = ["Needs \\usepackage{booktabs} and \\usepackage{graphicx}.", *remarks(results)]
    return "".join(f"% {line}\n" for line in comments) + "".join(map(_latex_table, tables))


def _csv_row(cell: Cell) -> dict[str, Any]:
    condition, task = cell.condition, cell.condition.task
    # A spreadsheet would take a name that starts so for a formula.
    guard = "'" if cell.controller.lstrip().startswith(("=", "+", "-", "@")) else ""
    row = {
        "controller": guard + cell.controller,
        "start": task.start,
        "shoulder_limit": task.torque_limit[0],
        "elbow_limit": task.torque_limit[1],
        "disturbance": condition.disturbance,
        "disturbance_size": condition.size,
        "disturbance_unit": condition.disturbance and DISTURBANCES[condition.disturbance].unit,
        "agents": len(cell.success_by_agent),
        "episodes": cell.episodes,
        "successes": cell.successes,
        "errors": cell.errors,
    }
    for key in ("success", "swing_up_time", "settle_time"):
        row |= dict(zip((key, f"{key}_low", f"{key}_high"), getattr(cell, key), strict=True))
    return row | {"best_known_multiple": cell.best_known_multiple} | cell.costs


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<&~$]|\](?=[(\[])|(?<=\S)>", lambda match: "\\" + match[0], text)


def _latex_table(table: Table) -> str:
    header, *rows = (
        " & ".join(text.translate(_LATEX) for text in row) + r" \\"
        for row in (table.header, *table.rows)
    )
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{table.title.translate(_LATEX)}. {table.note.translate(_LATEX)}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n" + "\n".join(lines) + "\n"
