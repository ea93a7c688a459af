"""Read a recording from a CSV file, however a logger or a spreadsheet saved it."""

import csv
import io
import json
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnm_gym.identification.columns import REQUIRED, ROLES, Column, columns_in, is_unit, normalised
from nnm_gym.identification.recording import Recording
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike

LARGEST = 200_000_000  # bytes
_SEPARATORS = ",;\t| "
_LINES_BEFORE_HEADER = 100
_LOOKALIKES = str.maketrans("−–", "--", "\ufeff\u200b\x1a'")


class _Header(NamedTuple):
    line: int
    separator: str
    titles: list[str]
    columns: list[Column]


def read(path: PathLike, columns: Sequence[str] | None = None) -> Recording:
    """Read a recording from a CSV file with a header, such as RealAIGym's or that of `nnm-gym run`.

    The separator, the decimal mark and the encoding are detected. Values are taken to be in SI
    units, unless the header or a row under it states other units, as in `time [ms]`.

    Args:
        path: The CSV file, of at most 200 MB.
        columns: The column names, if they are not recognised automatically: the time, the two
            angles, the two torques, and optionally the two speeds. For a joint without a motor,
            give "none" as the name of its torque.

    Returns:
        The recording, in SI units.
    """
    if columns is not None and (isinstance(columns, str) or len(columns) not in (REQUIRED, 7)):
        raise InputError(f"columns must be 5 or 7 names, for {', '.join(ROLES)}; got {columns!r}")
    try:
        text = _text(Path(path))
        header = _header(text, columns)
        table, lines = _table(text, header, path)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    speeds = table[:, 5:] if table.shape[1] > REQUIRED else None
    return Recording(table[:, 0], table[:, 1:3], table[:, 3:5], speeds, str(path), lines)


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            if path.stat().st_size > LARGEST or len(data := file.read(LARGEST + 1)) > LARGEST:
                raise InputError(f"it is over {LARGEST / 1e6:.0f} MB; a few minutes are enough")
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("it is not a text file; save it as CSV")
    return text.translate(_LOOKALIKES) if not text.isascii() or "'" in text else text.rstrip("\x1a")


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line number."""
    lines = (line.strip() if separator == " " else line for line in io.StringIO(text, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _header(text: str, named: Sequence[str] | None) -> _Header:
    """Find the first line that has all the required columns, trying each separator in turn."""
    start, best = text[:200_000], (0, 0, list[str](), list[Column | None]())
    for separator in _SEPARATORS:
        for line, row in islice(_rows(start, separator), _LINES_BEFORE_HEADER):
            titles = row[1:] if separator == " " and row[:1] == ["#"] else row
            try:
                found = columns_in(titles, named)
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
            wanted = found[: REQUIRED if named is None else len(named)]
            if all(wanted):
                used = found if all(found) else wanted
                return _Header(line, separator, titles, list(filter(None, used)))
            score = sum(each is not None and each.position is not None for each in wanted)
            best = (score, line, titles, wanted) if score > best[0] else best
    advice = "name the columns by --columns TIME,ANGLE1,ANGLE2,TORQUE1,TORQUE2 (none for no motor)"
    if not best[0]:
        raise InputError(f"it has no header with a time, two angles and two torques; {advice}")
    missing = [(named or ROLES)[k] for k, each in enumerate(best[3]) if each is None]
    titles_text = ", ".join(best[2])[:200]
    raise InputError(
        f"line {best[1]}: no column for {', '.join(missing)} in {titles_text}; {advice}"
    )


def _table(text: str, header: _Header, path: PathLike) -> tuple[Array, Array]:
    """Return the numbers in SI units, with a column for each role, and each row's line number."""
    columns, values, lines = header.columns, array("d"), array("d")
    marks: dict[str, int] = {}  # the first line with a decimal point, and with a decimal comma
    last_line = text.rstrip().count("\n") + 1
    for line, row in _rows(text, header.separator):
        if line <= header.line or not "".join(row).strip():
            continue
        if _is_comment(row) and (lines or len(row) != len(header.titles) or not is_unit(row[0])):
            continue
        if row == header.titles:
            continue
        if any(cell.strip() for cell in row[len(header.titles) :]):
            raise InputError(
                f"line {line}: {len(row)} values under {len(header.titles)} columns; decimal "
                "commas need semicolons between the columns"
            )
        if len(row) < len(header.titles) and line == last_line and not text.endswith(("\n", "\r")):
            warnings.warn(f"{path}, line {line}: it is cut short, and is left out", stacklevel=3)
            continue
        row += [""] * (len(header.titles) - len(row))
        cells = ["0" if each.position is None else row[each.position] for each in columns]
        if not lines and is_unit(cells[0]):
            columns = [
                x._replace(unit=normalised(c) * (c != "0"))
                for x, c in zip(columns, cells, strict=True)
            ]
            continue
        values.extend(_number(line, *pair, marks) for pair in zip(columns, cells, strict=True))
        lines.append(line)
    table = np.reshape(values, (-1, len(columns))) * [each.factor for each in columns]
    filled = np.flatnonzero(table.any(axis=1))  # a log may end in its buffer's unused zeros
    if not len(filled):
        raise InputError(f"line {header.line}: there are no rows under this header")
    return table[: filled[-1] + 1], np.array(lines, int)[: filled[-1] + 1]


def _is_comment(row: Sequence[str]) -> bool:
    """Return whether a row is a comment. A spreadsheet error such as #N/A is not one."""
    return row[0].startswith("#") and not (row[1:] and re.fullmatch(r"#[A-Z#]\S*", row[0]))


def _number(line: int, column: Column, cell: str, marks: dict[str, int]) -> float:
    for mark in ".,":
        if mark in cell:
            marks.setdefault(mark, line)
    if len(marks) > 1:
        raise InputError(
            f"line {line}: {column.title} is {cell!r}, but line {min(marks.values())} has the "
            "other decimal mark; write numbers with one mark, and without thousands separators"
        )
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in cell:
        found = f"is {cell[:40]!r}" if cell.strip() else "is empty"
        raise InputError(f"line {line}: {column.title} {found}, and must be a finite number")
    return value
