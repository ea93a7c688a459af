"""Read a table from a CSV file, however a logger or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from nnm_gym.support.checks import InputError
from nnm_gym.support.text import read_text

_LARGEST = 200_000_000  # bytes
_SEPARATORS = ",;\t| "
_FIRST_ROWS = 100  # in which the header, and then the decimal mark, are looked for
# A number such as 0.5 or 1,234.5 shows its decimal mark. One such as 1,234 does not.
_SHOWS_MARK = re.compile(r"(?![1-9]\d{0,2}[.,]\d{3}$)(?:\d+[.,](?=\d+[.,]))?\d*([.,])\d+(e.\d*)?")


class Sheet:
    """A table with any separator and decimal mark, perhaps below some rows of other text.

    `known` counts the titles in a row that the caller knows. The row with most is the header, with
    the cells `titles` and the number `line`. There are no titles if no row has a known one.
    """

    def __init__(self, path: Path, known: Callable[[list[str]], int]) -> None:
        self.text = read_text(path, _LARGEST)
        start = self.text[:200_000]
        self.titles: list[str] = []
        self.line, self._separator, most = 0, ",", 0
        for separator in _SEPARATORS:
            for line, cells in islice(_rows(start, separator), _FIRST_ROWS):
                titles = cells[1:] if separator == " " and cells[0] == "#" else cells
                if (count := known(titles)) > most:
                    most, self.line, self.titles, self._separator = count, line, titles, separator
        cells = [x.lower().lstrip("+-−'") for _, row in islice(self, _FIRST_ROWS) for x in row]
        marks = [match[1] for match in map(_SHOWS_MARK.fullmatch, cells) if match]
        self._mark = max(",." if self._separator == ";" else ".,", key=marks.count)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row of data, with a cell for each title."""
        width = len(self.titles)
        for line, cells in _rows(self.text, self._separator):
            is_comment = cells[0].startswith("#") and len(cells) != width
            if line <= self.line or is_comment or cells == self.titles:
                continue
            if width and any(cells[width:]):
                raise InputError(
                    f"line {line}: {len(cells)} values under {width} columns; decimal commas "
                    "need semicolons between the columns"
                )
            yield line, (cells + [""] * width)[: width or None]

    def number(self, cell: str, *, grouped: bool = False) -> float:
        """Read a cell as a number, or raise ValueError. `grouped` allows thousands separators."""
        text = cell.strip("'").replace("−", "-").replace("–", "-")
        other = "," if self._mark == "." else "."
        if grouped and re.fullmatch(rf"-?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([.,]\d*)?", text):
            text = re.sub(f"[{other} '’]", "", text)
        if "_" in text or (other in text and not grouped):
            raise ValueError(f"{cell!r} is not a number with the decimal mark {self._mark!r}")
        return float(text.replace(",", "."))


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.strip() if separator == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not CSV: {error}") from None
