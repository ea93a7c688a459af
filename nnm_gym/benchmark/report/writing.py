"""A summary as CSV, Markdown and LaTeX. Names come from users, so each format escapes them."""

import csv
import io
import re
import unicodedata
from typing import Any

from nnm_gym.benchmark.report.changes import changes
from nnm_gym.benchmark.report.remarks import remarks
from nnm_gym.benchmark.report.tables import Table, details, overview, training_seeds
from nnm_gym.benchmark.running.episode import FAILURES
from nnm_gym.benchmark.summary import Cell, Summary, condition_columns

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
        "†": r"\dag{}",
        "≠": r"$\ne$",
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
_RAISED = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
_SAME_LETTERS = ("<compat>", "<font>", "<wide>", "<narrow>", "<noBreak>")  # variants of plain text
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


def csv_text(results: Summary) -> str:
    """Return a CSV line for each cell, including the disturbed ones, at full precision."""
    text, changed = io.StringIO(), changes(results)
    rows = [_csv_row(results, cell, changed) for cell in results.cells]
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def markdown(results: Summary) -> str:
    parts = [markdown_table(table) for table in overview(results)]
    if lines := remarks(results):
        parts.append("".join(f"- {_markdown(line)}\n" for line in lines))
    return "\n".join([*parts, *map(markdown_table, (details(results), *training_seeds(results)))])


def markdown_table(table: Table) -> str:
    header, *rows = ([_markdown(text) for text in row] for row in (table.header, *table.rows))
    rows = [row if row[1:] else [f"**{row[0]}**", *[""] * len(header[1:])] for row in rows]
    rule = ["---"] + ["---:"] * (len(header) - 1)
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))
    return f"### {table.title}\n\n{table.note}\n\n{lines}"


def latex(results: Summary) -> str:
    tables = [*overview(results), details(results), *training_seeds(results)]
    comments = ["Needs \\usepackage{booktabs} and \\usepackage{graphicx}.", *remarks(results)]
    return "".join(f"% {line}\n" for line in comments) + "".join(map(_latex_table, tables))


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


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<&~$]|\](?=[(\[])|(?<=\S)>", lambda match: "\\" + match[0], text)


def _latex(text: str) -> str:
    """Escape text so that plain pdfLaTeX can typeset it."""
    return "".join(map(_latex_character, text))


def _latex_character(char: str) -> str:
    if char.isascii() or ord(char) in _LATEX:
        return char.translate(_LATEX)
    if char in _GREEK:
        return f"$\\{_GREEK[char]}$"
    kind, plain = (
        unicodedata.decomposition(char).partition(" ")[0],
        unicodedata.normalize("NFKC", char),
    )
    if kind in _RAISED:
        return f"\\{_RAISED[kind]}{{{_latex(plain)}}}"
    if kind == "<fraction>":
        above, _, below = plain.partition("\u2044")
        return rf"$\frac{{{above}}}{{{below}}}$"
    if kind in _SAME_LETTERS and plain != char:
        return _latex(plain)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and "".join(marks) in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if base.isalpha() and base != char:  # fall back to the letter without its accents
        return _latex(base)
    return f"{{[}}U+{ord(char):04X}{{]}}"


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
