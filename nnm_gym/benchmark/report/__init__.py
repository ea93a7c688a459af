"""Write the tables and figures of some results to a folder, in every format."""

import base64
import csv
import html
import io
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jinja2 import DictLoader, Environment
from pylatexenc.latexencode import unicode_to_latex

from nnm_gym.agents.rows import label_of
from nnm_gym.agents.scorecard import FAILURES
from nnm_gym.benchmark.entries import Entry
from nnm_gym.benchmark.ladder import STARTS
from nnm_gym.benchmark.report.tables import by_rung, details, leaderboard, overview, remarks
from nnm_gym.benchmark.summary import Cell, Summary, condition_columns, scored
from nnm_gym.support.files import MARK, begins_with, is_marked, require_own, write_text
from nnm_gym.support.table import Table, markdown_grid

# How each text file begins, which tells it from a user's file of the same name.
_BEGINNINGS = {
    "summary.csv": "controller,start,shoulder_limit,elbow_limit,disturbance,disturbance_size,",
    "summary.md": f"<!-- {MARK} -->\n",
    "summary.tex": f"% {MARK}\n",
    "report.html": f"<!doctype html>\n<!-- {MARK} -->",
}
_FIGURE = re.compile(
    r"(ladder(-anywhere)?|experience|trajectories|(times|costs)(-acrobot|-pendubot|-friction)?"
    r"|robustness(-[\d._e-]+)?)\.(pdf|png|svg)"
)
# What can begin Markdown's emphasis, code, formulas, cells, links, attributes, headings or lists.
_MARKUP = re.compile(
    r"[\\`*|~${]|(?<![^\W_])_|_(?![^\W_])|](?=[(\[:])|^[ #[]|^\d(?=\d*[.)] )|^[-+](?= )"
)
_COLUMN_WIDTH = 100  # characters that can be set legibly in one of a paper's two columns

# The report needs no other file and no script.
_TABLES = """{% for table in tables %}
<h2>{{ table.title }}</h2>
<p>{{ table.note }}</p>
<div class="scores"><table>
<thead><tr>{% for text in table.header %}<th>{{ text }}</th>{% endfor %}</tr></thead>
{% for row in table.rows %}<tr>
{% if row[1:] %}{% for text in row %}<td>{{ text }}</td>{% endfor %}
{% else %}<td class="group" colspan="{{ table.header | length }}">{{ row[0] }}</td>{% endif %}
</tr>{% endfor %}
</table></div>
{% endfor %}"""
_OVERVIEW = """{% include "tables" %}
<ul>{% for line in remarks %}<li>{{ line }}</li>{% endfor %}</ul>"""
_LEADERBOARD = """{% include "tables" %}
<h2>The entries</h2>
<ul>{% for x in entries | sort(attribute="name") %}
<li><b>{{ x.name }}</b>, with {{ x.versions["nnm-gym"] }}: {{ x.description }}
{% if x.link %}<a href="{{ x.link }}" rel="nofollow ugc">{{ x.link }}</a>{% endif %}</li>
{% endfor %}</ul>"""
_REPORT = """
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>nnm-gym benchmark</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin: 2.2rem 0 0.2rem; }
p, li { color: #4a5568; }
.scores { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: 0.3rem 0.6rem; text-align: right; border-bottom: 1px solid #e2e8f0; }
td { white-space: nowrap; }
th { border-bottom: 2px solid #1c2430; vertical-align: bottom; overflow-wrap: normal; }
tr > :first-child { text-align: left; position: sticky; left: 0; background: #fff; }
td.group { background: #eef2f7; font-style: italic; }
img { width: 100%; max-width: 32rem; }
img[class^="robustness"], img.trajectories { max-width: 50rem; }
</style>
<h1>WeakDoublePendulum-v0</h1>
<p>The {{ settings.suite }} suite, on the {{ settings.backend }} back end, with
{{ settings.versions.items() | map("join", " ") | join(", ") }}.</p>
{% include "overview" %}
{% for name, title, caption, svg in pictures %}
<h2>{{ title }}</h2>
<p>{{ caption }}</p>
<img class="{{ name }}" alt="{{ title }}" src="data:image/svg+xml;base64,{{ svg }}">
{% endfor %}
{% with tables = details %}{% include "tables" %}{% endwith %}
</html>"""
_PAGES = Environment(loader=DictLoader({"tables": _TABLES, "overview": _OVERVIEW}), autoescape=True)


def own_files(folder: Path) -> list[Path]:
    """The tables and figures in a folder. Raises if a file of such a name is someone else's."""
    figures = [x for x in folder.glob("figures/*") if _FIGURE.fullmatch(x.name.lower())]
    for path in (*figures, folder / "figures" / "times.pdf"):  # the last checks the subfolder
        require_own(path, is_marked)
    for name, beginning in _BEGINNINGS.items():
        require_own(folder / name, begins_with(beginning))
    return [*figures, *(folder / name for name in _BEGINNINGS)]


def write_report(results: Summary, folder: Path, rows: Sequence[str] | None = None) -> None:
    """Replace all tables and figures in a folder, so that none of earlier results remains."""
    from nnm_gym.benchmark.report.figures import figures  # these load Matplotlib
    from nnm_gym.plots.style import save

    for path in own_files(folder):
        path.unlink(missing_ok=True)
    if not results.cells:
        return
    pictures = []
    for name, title, caption, figure in figures(results, rows):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # layout is the slow part, so do it only once
        for suffix in ("pdf", "png", "svg"):
            save(figure, path := folder / "figures" / f"{name}.{suffix}", dpi=300)
        pictures.append((name, title, caption, base64.b64encode(path.read_bytes()).decode()))
    more = {"settings": results.settings, "details": details(results), "pictures": pictures}
    texts = {"summary.md": markdown(results), "summary.tex": "\n".join(_latex(results))}
    texts["report.html"] = html_overview(results, _REPORT, **more)
    for name, text in texts.items():
        write_text(folder / name, _BEGINNINGS[name] + text)
    write_text(folder / "summary.csv", csv_text(results))


def html_overview(results: Summary, template: str = _OVERVIEW, **more: Any) -> str:
    """The main tables and the remarks, as part of a page."""
    page = _PAGES.from_string(template)
    return page.render(tables=overview(results), remarks=remarks(results), **more)


def html_leaderboard(entries: Sequence[Entry]) -> str:
    """The site's scores, and then each entry's results on each rung and its description."""
    tables = [*leaderboard(entries), *by_rung([x.standing for x in entries])]
    return _PAGES.from_string(_LEADERBOARD).render(tables=tables, entries=entries)


def csv_text(results: Summary) -> str:
    """Return a CSV line for each cell, including the disturbed ones, at full precision."""
    standings = (each for suite in STARTS for each in scored(results, suite)[0])
    scores = {(each.name, STARTS[each.suite]): each.score() for each in standings}
    shared = {"backend": results.settings.backend, "changes": results.changes}
    rows = [_csv_row(results, x, scores) | shared for x in results.cells]
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _csv_row(results: Summary, cell: Cell, scores: Any) -> dict[str, Any]:
    name = cell.controller
    score = scores.get((name, cell.condition.task.start), [None] * 3)
    is_formula = name.lstrip().startswith(("=", "+", "-", "@"))  # to a spreadsheet
    row = {"controller": f"'{name}" if is_formula else name, **condition_columns(cell.condition)}
    row |= {"family": cell.condition.family, "agents": len(cell.success_by_agent)}
    row |= {key: getattr(cell, key) for key in ("episodes", "successes", "errors")}
    has_reasons = cell.successes + cell.errors + sum(cell.failures.values()) == cell.episodes
    for key, why in zip(("no_energy", "no_catch", "no_time"), FAILURES, strict=True):
        row[key] = cell.failures.get(why, 0) if has_reasons else None
    estimates = {key: getattr(cell, key) for key in ("success", "swing_up_time", "settle_time")}
    for key, estimate in (estimates | {"score": score}).items():
        row |= zip((key, f"{key}_low", f"{key}_high"), estimate, strict=True)
    row |= {"best_known_multiple": cell.best_known_multiple, **cell.costs}
    row |= {key: getattr(cell, key) for key in ("env_steps", "served", "published")}
    return row | {"label": label_of(name), "group": results.groups[name]}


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
