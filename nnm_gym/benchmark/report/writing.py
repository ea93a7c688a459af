"""A summary as CSV, Markdown and LaTeX. Names come from users, so each format escapes them."""

import csv
import io
import re
import unicodedata
from typing import Any

from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.benchmark.report.tables import Table, details, overview, remarks
from nnm_gym.benchmark.running.episode import FAILURES
from nnm_gym.benchmark.summary import Cell, Summary

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"∞": r"$\infty$", "·": r"$\cdot$", "×": r"$\times$", "µ": r"$\mu$", "²": "$^2$"}
    | {"∫": r"$\int$", "τ": r"$\tau$", "*": "{*}", "≤": r"$\le$"}
    | {
        "≥": r"$\ge$",
        "→": r"$\to$",
        "±": r"$\pm$",
        "−": "$-$",
        "–": "--",
        "—": "---",
        "ß": r"\ss{}",
    }
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # LaTeX has no names for these
)
_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρσςυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "  # noqa: SIM905
        "varsigma upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi "
        "Psi Omega".split(),
        strict=True,
    )
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


def csv_text(results: Summary) -> str:
    """A line for each cell, disturbed ones too, at full precision."""
    text, rows = io.StringIO(), [_csv_row(results, cell) for cell in results.cells]
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def markdown(results: Summary) -> str:
    parts = [markdown_table(table) for table in overview(results)]
    if lines := remarks(results):
        parts.append("".join(f"- {_markdown(line)}\n" for line in lines))
    return "\n".join([*parts, markdown_table(details(results))])


def markdown_table(table: Table) -> str:
    header, *rows = ([_markdown(text) for text in row] for row in (table.header, *table.rows))
    rows = [row if row[1:] else [f"**{row[0]}**", *[""] * len(header[1:])] for row in rows]
    rule = ["---"] + ["---:"] * (len(header) - 1)
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))
    return f"### {table.title}\n\n{table.note}\n\n{lines}"


def latex(results: Summary) -> str:
    tables = [*overview(results), details(results)]
    comments = ["Needs \\usepackage{booktabs} and \\usepackage{graphicx}.", *remarks(results)]
    return "".join(f"% {line}\n" for line in comments) + "".join(map(_latex_table, tables))


def _csv_row(results: Summary, cell: Cell) -> dict[str, Any]:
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
    row |= {"best_known_multiple": cell.best_known_multiple} | cell.costs
    label = results.settings.labels.get(cell.controller)
    row |= {"backend": results.settings.backend, "served": cell.served, "label": label}
    row["group"] = results.settings.groups.get(cell.controller)
    known = cell.successes + cell.errors + sum(cell.failures.values()) == cell.episodes
    counts = (cell.failures.get(why, 0) if known else None for why in FAILURES)
    return row | dict(zip(("no_energy", "no_catch", "no_time"), counts, strict=True))


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<&~$]|\](?=[(\[])|(?<=\S)>", lambda match: "\\" + match[0], text)


def _latex(text: str) -> str:
    """Text that plain pdfLaTeX can set."""
    return "".join(map(_latex_character, text))


def _latex_character(char: str) -> str:
    if char.isascii() or ord(char) in _LATEX:
        return char.translate(_LATEX)
    if char in _GREEK:
        return f"$\\{_GREEK[char]}$"
    parts = unicodedata.normalize("NFKD", char)
    base, marks = parts[0], parts[1:]
    if base.isascii() and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"
    return (
        f"{{[}}U+{ord(char):04X}{{]}}"
        if parts == char
        else _latex("".join(x for x in parts if not unicodedata.combining(x)))
    )


def _latex_table(table: Table) -> str:
    header, *rows = (
        (" & ".join(map(_latex, row)) if row[1:] else rf"\textbf{{{_latex(row[0])}}}") + r" \\"
        for row in (table.header, *table.rows)
    )
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_latex(table.title)}. {_latex(table.note)}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n" + "\n".join(lines) + "\n"
