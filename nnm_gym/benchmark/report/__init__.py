"""Write the tables and figures of some results to a folder, in every format."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pylatexenc.latexencode import unicode_to_latex

from nnm_gym.agents import FAILURES
from nnm_gym.benchmark.report.page import HEAD, html_report
from nnm_gym.benchmark.report.tables import details, overview, remarks
from nnm_gym.benchmark.summary import Cell, Summary, condition_columns
from nnm_gym.support.files import MARK, begins_with, is_marked, require_own, write_text
from nnm_gym.support.table import Table, markdown_grid

# How each text file begins, which tells it from a user's file of the same name.
_BEGINNINGS = {
    "summary.csv": "controller,start,shoulder_limit,elbow_limit,disturbance,disturbance_size,",
    "summary.md": f"<!-- {MARK} -->\n",
    "summary.tex": f"% {MARK}\n",
    "report.html": HEAD,
}
_FIGURE = re.compile(
    r"((ladder|trajectories)|(times|costs)(-acrobot|-pendubot|-friction)?|robustness(-[\d._e-]+)?)"
    r"\.(pdf|png|svg)"
)
# What can begin Markdown's emphasis, code, formulas, cells, links, attributes, headings or lists.
_MARKUP = re.compile(
    r"[\\`*|~${]|(?<![^\W_])_|_(?![^\W_])|](?=[(\[:])|^[ #[]|^\d(?=\d*[.)] )|^[-+](?= )"
)
_COLUMN_WIDTH = 100  # characters that can be set legibly in one of a paper's two columns


def own_files(folder: Path) -> list[Path]:
    """The tables and figures in a folder. Raises if a file of such a name is someone else's."""
    figures = [x for x in folder.glob("figures/*") if _FIGURE.fullmatch(x.name.lower())]
    for path in (*figures, folder / "figures" / "times.pdf"):  # the last checks the subfolder
        require_own(path, is_marked)
    for name, beginning in _BEGINNINGS.items():
        require_own(folder / name, begins_with(beginning))
    return [*figures, *(folder / name for name in _BEGINNINGS)]


def write_report(results: Summary, folder: Path) -> None:
    """Replace all tables and figures in a folder, so that none of earlier results remains."""
    from nnm_gym.benchmark.report.figures import figures  # these load Matplotlib
    from nnm_gym.plots.style import save

    for path in own_files(folder):
        path.unlink(missing_ok=True)
    if not results.cells:
        return
    shown = []
    for picture in figures(results):
        figure = picture.draw()
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # layout is the slow part, so do it only once
        for suffix in ("pdf", "png", "svg"):
            save(figure, folder / "figures" / f"{picture.name}.{suffix}", dpi=300)
        shown.append((picture, (folder / "figures" / f"{picture.name}.svg").read_bytes()))
    write_text(folder / "summary.csv", csv_text(results))
    write_text(folder / "summary.md", _BEGINNINGS["summary.md"] + markdown(results))
    write_text(folder / "summary.tex", _BEGINNINGS["summary.tex"] + "\n".join(_latex(results)))
    write_text(folder / "report.html", html_report(results, shown))


def csv_text(results: Summary) -> str:
    """Return a CSV line for each cell, including the disturbed ones, at full precision."""
    scores = {name: each.score() for name, each in results.standings.items()}
    shared = {"backend": results.settings.backend, "changes": results.changes}
    rows = [_csv_row(results, x, scores.get(x.controller)) | shared for x in results.cells]
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _csv_row(results: Summary, cell: Cell, score: Any) -> dict[str, Any]:
    name = cell.controller
    is_formula = name.lstrip().startswith(("=", "+", "-", "@"))  # to a spreadsheet
    row = {"controller": f"'{name}" if is_formula else name, **condition_columns(cell.condition)}
    row |= {"family": cell.condition.family, "agents": len(cell.success_by_agent)}
    row |= {key: getattr(cell, key) for key in ("episodes", "successes", "errors")}
    has_reasons = cell.successes + cell.errors + sum(cell.failures.values()) == cell.episodes
    for key, why in zip(("no_energy", "no_catch", "no_time"), FAILURES, strict=True):
        row[key] = cell.failures.get(why, 0) if has_reasons else None
    estimates = {key: getattr(cell, key) for key in ("success", "swing_up_time", "settle_time")}
    for key, estimate in (estimates | {"score": score or [None] * 3}).items():
        row |= zip((key, f"{key}_low", f"{key}_high"), estimate, strict=True)
    row |= {"best_known_multiple": cell.best_known_multiple, **cell.costs}
    row |= {key: getattr(cell, key) for key in ("env_steps", "served", "published")}
    return row | {"label": results.labels.get(name), "group": results.groups[name]}


def escape_markdown(text: str) -> str:
    """Write markup as HTML's character references, which every Markdown dialect shows as text."""
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", html.escape(text, quote=False))


def markdown(results: Summary, escape: Callable[[str], str] = escape_markdown) -> str:
    def section(table: Table) -> str:
        header, *rows = (list(map(escape, row)) for row in (table.header, *table.rows))
        return f"### {escape(table.title)}\n\n{escape(table.note)}\n\n{markdown_grid(header, rows)}"

    items = "".join(f"- {escape(line)}\n" for line in remarks(results))
    parts = [*map(section, overview(results)), items, *map(section, details(results))]
    return "\n".join(filter(None, parts))


def _latex(results: Summary) -> Iterator[str]:
    def escape(text: str) -> str:
        return unicode_to_latex(text, unknown_char_policy="unihex", unknown_char_warning=False)

    yield r"% Needs \usepackage{booktabs}, \usepackage{graphicx} and \usepackage[T1]{fontenc}."
    yield from (f"% {line}" for line in remarks(results))
    for table in (*overview(results, brief=True), *details(results)):
        columns = len(table.header)
        kind = "table" if table.width <= _COLUMN_WIDTH else "table*"
        yield f"\n\\begin{{{kind}}}\n\\centering"
        yield rf"\caption{{{escape(table.title)}. {escape(table.note)}}}"
        yield r"\footnotesize\setlength{\tabcolsep}{2.5pt}"
        yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        yield rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}\toprule"
        for row in (table.header, *table.rows):
            first, *others = map(escape, row)
            heading = rf"\multicolumn{{{columns}}}{{l}}{{\textbf{{{first}}}}}"
            # Without the braces, the end of the line before would take a leading [ or * as its own.
            line = " & ".join([f"{{{first}}}", *others]) if others else heading
            yield line + (r" \\ \midrule" if row is table.header else r" \\")
        yield f"\\bottomrule\n\\end{{tabular}}}}\n\\end{{{kind}}}\n"
