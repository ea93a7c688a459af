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

from nnm_gym.identification.columns import (
    NAMED_COUNTS,
    ROLES,
    Column,
    columns_in,
    is_unit,
    marker_columns,
    normalised,
)
from nnm_gym.identification.loop_logs import LOOP_TITLES, STATUSES, runs_of
from nnm_gym.identification.recording import Recording
from nnm_gym.support.checks import Array, InputError, positive
from nnm_gym.support.files import PathLike

LARGEST = 200_000_000  # bytes
_SEPARATORS = ",;\t| "
_LINES_BEFORE_HEADER = 100
_LOOKALIKES = str.maketrans("−–", "--", "\ufeff\u200b\x1a")
_QUOTED = re.compile(r"(?<![^\s,;|])'([^'\n,;]*)'(?![^\s,;|])")
_PRIME = re.compile(r"(?<=[\w′])['’](?!\w)")  # as in q1'; any other apostrophe is a spreadsheet's


class _Header(NamedTuple):
    line: int
    separator: str
    titles: list[str]
    columns: list[Column]  # the time's comes first

    @property
    def is_of_markers(self) -> bool:
        return self.columns[1].role == "marker"

    @property
    def is_of_a_loop(self) -> bool:
        return self.columns[-1].role == "status"


def read(
    path: PathLike, columns: Sequence[str] | None = None, *, rate: float | None = None
) -> Recording:
    """Read a recording from a CSV file with a header, such as RealAIGym's or that of `nnm-gym run`.

    The separator, the decimal mark and the encoding are detected. Values are taken to be in SI
    units, unless the header or a row under it states other units, as in `time [ms]`. In place of
    angles, the file may have the x and y of two or three markers.

    Args:
        path: The CSV file, of at most 200 MB.
        columns: The column names, if they are not recognised automatically: the time, the two
            angles, and optionally the two torques and then the two speeds. For a joint without a
            motor, give "none" as the name of its torque.
        rate: The rows per second, for a file without a column of times.

    Returns:
        The recording, in SI units. From a control loop's log, it is the longest run.
    """
    runs = read_runs(path, columns, rate)
    if len(runs) > 1:
        warnings.warn(
            f"{path} holds {len(runs)} runs; pass its path to fit to use all", stacklevel=2
        )
    return max(runs, key=lambda run: run.time[-1])


def read_runs(
    path: PathLike, columns: Sequence[str] | None = None, rate: float | None = None
) -> list[Recording]:
    """Like `read`, but return each run of a control loop's log."""
    if columns is not None and (isinstance(columns, str) or len(columns) not in NAMED_COUNTS):
        raise InputError(
            f"columns must be 3, 5 or 7 names, for {', '.join(ROLES)}; got {columns!r}"
        )
    rate = None if rate is None else positive("rate", rate)
    try:
        text = _text(Path(path))
        header = _header(text, columns, has_rate=rate is not None)
        table, lines = _table(text, header, path)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if header.is_of_a_loop:
        return runs_of(table, lines, str(path))
    times = table[:, 0] if rate is None else np.arange(len(table)) / rate
    if header.is_of_markers:
        return [
            Recording.of_markers(times, table[:, 1:].reshape(len(table), -1, 2), str(path), lines)
        ]
    torques = table[:, 3:5] if table.shape[1] > 3 else None
    speeds = table[:, 5:7] if table.shape[1] > 5 else None
    return [Recording(times, table[:, 1:3], torques, speeds, str(path), lines)]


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
    if "'" in text or "’" in text:
        text = _PRIME.sub("′", _QUOTED.sub(r"\1", text)).replace("'", "")
    return text.rstrip("\x1a") if text.isascii() else text.translate(_LOOKALIKES)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line number."""
    lines = (line.strip() if separator == " " else line for line in io.StringIO(text, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _header(text: str, named: Sequence[str] | None, has_rate: bool) -> _Header:
    """Find the first line that has all the required columns, trying each separator in turn."""
    start, best = text[:200_000], (0, 0, list[str](), list[str]())
    for separator in _SEPARATORS:
        for line, row in islice(_rows(start, separator), _LINES_BEFORE_HEADER):
            titles = row[1:] if separator == " " and row[:1] == ["#"] else row
            try:
                found, missing = _columns(titles, named, has_rate)
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
            if not missing:
                return _Header(line, separator, titles, found)
            score = sum(each.position is not None for each in found)
            best = (score, line, titles, missing) if score > best[0] else best
    if named is None and (header := _unnamed_markers(start, has_rate)):
        return header
    advice = "name the columns by --columns TIME,ANGLE1,ANGLE2,TORQUE1,TORQUE2 (none for no motor)"
    if not best[0]:
        raise InputError(
            f"it has no header with a time and two angles; {advice}, or give --rate if it has no "
            "times"
        )
    if best[3] == ["time"]:
        advice = "give the rows per second as --rate"
    titles_text = ", ".join(best[2])[:200]
    raise InputError(
        f"line {best[1]}: no column for {', '.join(best[3])} in {titles_text}; {advice}"
    )


def _columns(
    titles: list[str], named: Sequence[str] | None, has_rate: bool
) -> tuple[list[Column], list[str]]:
    """Return the columns that a header has, and the names of those that it lacks."""
    markers = marker_columns(titles) if named is None else []
    if markers:  # Tracker repeats the time for each marker
        titles = [title if title not in titles[:k] else "" for k, title in enumerate(titles)]
    found = columns_in(titles, named)
    if has_rate:
        found[0] = Column(None, "time", "time", "")
    if markers and not (found[1] and found[2]):
        return ([found[0], *markers], []) if found[0] else (markers, ["time"])
    if named is None and not found[3] and not found[4]:  # a free swing
        found[3:5] = (Column(None, role, role, "") for role in ROLES[3:5])
    count = len(named) if named else 7 if found[5] and found[6] else 5
    missing = [(named or ROLES)[k] for k in range(count) if found[k] is None]
    columns = list(filter(None, found[:count]))
    if named is None and [title.strip() for title in titles] == LOOP_TITLES:
        columns += [Column(7, "run", "run", ""), Column(8, "status", "status", "")]
    return columns, missing


def _unnamed_markers(text: str, has_rate: bool) -> _Header | None:
    """The header of a file that has none, if its rows may hold the x and y of some markers."""
    for separator in _SEPARATORS:
        row = next((row for _, row in _rows(text, separator) if row), [])
        count = len(row)
        are_numbers = all(re.fullmatch(r"[-+\d.eE]+", cell.strip()) for cell in row)
        if are_numbers and count in (4, 6) and has_rate:
            columns = [Column(k, "marker", f"column {k + 1}", "") for k in range(count)]
            return _Header(0, separator, [""] * count, [Column(None, "time", "time", ""), *columns])
    return None


def _table(text: str, header: _Header, path: PathLike) -> tuple[Array, Array]:
    """Return the numbers in SI units, with a column for each role, and each row's line number."""
    columns, values, lines = header.columns, array("d"), array("d")
    marks: dict[str, int] = {}  # the first line with a decimal point, and with a decimal comma
    may_be_missing = header.is_of_markers or header.is_of_a_loop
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
        for column, cell in zip(columns, cells, strict=True):
            if column.role == "status":
                values.append(STATUSES.index(cell.strip()) if cell.strip() in STATUSES else 0)
            elif (
                may_be_missing
                and column.role.startswith(("marker", "angle", "speed"))
                and _is_blank(cell)
            ):
                values.append(math.nan)
            else:
                values.append(_number(line, column, cell, marks))
        lines.append(line)
    table = np.reshape(values, (-1, len(columns))) * [each.factor for each in columns]
    # A log may end in its buffer's unused zeros, and a lost packet may leave a row of them.
    is_filled = table.any(axis=1)
    if not is_filled.any():
        raise InputError(f"line {header.line}: there are no rows under this header")
    is_filled[0] = True
    if columns[0].position is None:  # each row stands for a time
        is_filled[:] = True
    return table[is_filled], np.array(lines, int)[is_filled]


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in ("", "nan")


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
