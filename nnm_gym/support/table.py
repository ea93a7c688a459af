"""A table of text, and its forms for the terminal and for Markdown."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

TERMINAL_WIDTH = 100  # columns


class Table(NamedTuple):
    """A table of strings. A row with a single entry is the heading of a group."""

    title: str
    note: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def width(self) -> int:
        """The number of columns that `print` needs."""
        return max(len(line) for line, _ in self._lines())

    def print(self) -> None:
        from rich.console import Console

        console = Console(highlight=False)
        console.out(f"\n{self.title}", style="bold")
        note = textwrap.fill(self.note, min(console.width, TERMINAL_WIDTH))
        console.out(f"{note}\n", style="dim")
        for line, style in self._lines():
            console.out(line, style=style)

    def _lines(self) -> list[tuple[str, str]]:
        """Each line and its style. A heading stands outside the columns, and so widens none."""
        from tabulate import tabulate

        header = [name.replace(", ", ",\n") for name in self.header]
        rows = [row if row[1:] else ["-"] for row in self.rows]
        sides = ["left", *["right"] * len(header[1:])] if rows else None
        lines = tabulate(rows, header, disable_numparse=True, colalign=sides).split("\n")
        top = 2 + max(name.count("\n") for name in header)  # with the rule under the header
        pairs = zip(self.rows, lines[top:], strict=True)
        body = [(line, "") if row[1:] else (row[0], "bold") for row, line in pairs]
        return [(line, "") for line in lines[:top]] + body


def markdown_grid(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table without a title, from entries that are Markdown already."""
    blanks = [""] * len(header[1:])
    lines = [header, ["---", *["---:"] * len(blanks)]]
    lines += [list(map(str, row)) if row[1:] else [f"**{row[0]}**", *blanks] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
