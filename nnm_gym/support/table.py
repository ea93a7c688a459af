"""A table of text, and its forms for the terminal, Markdown, LaTeX and HTML."""

import re
import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from nnm_gym.support.latex import escape_latex

TERMINAL_WIDTH = 100  # columns
_LEAST_HEADING = 18  # columns
_COLUMN_WIDTH = 100  # characters that can be set legibly in one of a paper's two columns


class Table(NamedTuple):
    """A table of strings. A row with a single entry is the heading of a group.

    The text may come from users, so each form escapes it.
    """

    title: str
    note: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def width(self) -> int:
        """The number of columns that `print` needs."""
        names = [max(name.split(", "), key=len) + "," for name in self.header]
        rows = [_padded(row, len(names)) for row in self._terminal_rows()]
        columns = zip(names, *rows, strict=True)
        return sum(max(map(len, column)) + 2 for column in columns) - 2

    def print(self) -> None:
        import rich.box
        import rich.table
        from rich.console import Console
        from rich.text import Text

        grid = rich.table.Table(
            box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True
        )
        for column, name in enumerate(self.header):
            grid.add_column(Text(name.replace(", ", ",\n")), justify="right" if column else "left")
        for row in self._terminal_rows():
            grid.add_row(*map(Text, row), style="bold" if _is_heading(row) else None)
        console = Console(width=min(Console().width, TERMINAL_WIDTH))
        console.print(Text(f"\n{self.title}", "bold"), Text(f"{self.note}\n", "dim"), sep="\n")
        # A narrow terminal may wrap the table's lines, but must never cut its digits.
        Console(width=10_000).print(grid)

    def _terminal_rows(self) -> list[Sequence[str]]:
        """The rows, with each heading wrapped so that it hardly widens the first column."""
        width = max([_LEAST_HEADING, *(len(row[0]) for row in self.rows if not _is_heading(row))])
        rows: list[Sequence[str]] = []
        for row in self.rows:
            rows += [[line] for line in textwrap.wrap(row[0], width)] if _is_heading(row) else [row]
        return rows

    def markdown(self) -> str:
        header, *rows = (list(map(escape_markdown, row)) for row in (self.header, *self.rows))
        title, note = escape_markdown(self.title), escape_markdown(self.note)
        return f"### {title}\n\n{note}\n\n{markdown_grid(header, rows)}"

    def latex(self) -> str:
        kind = "table" if self.width <= _COLUMN_WIDTH else "table*"
        lines = [
            rf"\begin{{{kind}}}",
            r"\centering",
            rf"\caption{{{escape_latex(self.title)}. {escape_latex(self.note)}}}",
            r"\footnotesize\setlength{\tabcolsep}{2.5pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\toprule",
            _latex_row(self.header, len(self.header)),
            r"\midrule",
            *(_latex_row(row, len(self.header)) for row in self.rows),
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\end{{{kind}}}",
        ]
        return "\n" + "\n".join(lines) + "\n"

    def html(self) -> str:
        lines = ["".join(f"<th>{escape(text)}</th>" for text in self.header)]
        for row in self.rows:
            if _is_heading(row):
                lines.append(
                    f'<td class="group" colspan="{len(self.header)}">{escape(row[0])}</td>'
                )
            else:
                lines.append("".join(f"<td>{escape(text)}</td>" for text in row))
        body = "\n".join(f"<tr>{line}</tr>" for line in lines)
        heading = html_heading(self.title, self.note)
        return f'{heading}<div class="scroll"><table>\n{body}\n</table></div>'


def markdown_grid(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table without a title, from entries that are Markdown already."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for row in rows:
        texts = [f"**{row[0]}**"] if _is_heading(row) else list(map(str, row))
        lines.append(_padded(texts, len(header)))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<&~$]|\](?=[(\[])|(?<=\S)>", lambda match: "\\" + match[0], text)


def html_heading(title: str, note: str) -> str:
    return f"<h2>{escape(title)}</h2>\n<p>{escape(note)}</p>\n"


def _is_heading(row: Sequence[object]) -> bool:
    return len(row) == 1


def _padded(row: Sequence[str], length: int) -> list[str]:
    return [*row, *[""] * (length - len(row))]


def _latex_row(row: Sequence[str], columns: int) -> str:
    if _is_heading(row):
        return rf"\multicolumn{{{columns}}}{{l}}{{\textbf{{{escape_latex(row[0])}}}}} \\"
    return " & ".join(map(escape_latex, row)) + r" \\"
