"""Read a recording from a CSV file: find its columns and their units, and split a loop's log."""

import math
import re
import unicodedata
import warnings
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnm_gym.identification.recording import SHORTEST, Recording, longest_loss
from nnm_gym.support.checks import Array, InputError, positive
from nnm_gym.support.files import PathLike
from nnm_gym.support.spreadsheets import Sheet

_ROLES = ("time", "angle1", "angle2", "torque1", "torque2", "speed1", "speed2")
# The accepted names of each quantity, in order of preference. The commanded torque is preferred to
# the measured one, because a controller needs a model from its commands to the motion.
_NAMES = {
    "time": "time t times timestamp seconds",
    "frame": "frame frames frameidx frameindex frameid framenumber framenum frameno framenr "
    "videoframe coords slice",
    "angle": "posmeas pos position angle q theta θ",
    "torque": "taucon tau torque u τ taumeas",
    "speed": "velmeas vel velocity speed dq qd qdot omega ω dtheta dθ dpos",
}
_ANGLES = {"rad radian radians": 1, "mrad": 1e-3, "deg degree degrees °": math.pi / 180}
_ANGLES["turn turns rev revs revolution revolutions"] = math.tau
# The spellings of each unit that a header may state, and its size in SI units.
_SPELLINGS: dict[str, dict[str, float]] = {
    "time": {"s sec seconds": 1, "ms": 1e-3, "us μs": 1e-6, "ns": 1e-9},
    "angle": _ANGLES,
    "torque": {"nm": 1, "ncm": 1e-2, "mnm nmm": 1e-3, "kgcm kgfcm": 0.0980665},
    "speed": {f"{x}/s {x}/sec": size for words, size in _ANGLES.items() for x in words.split()},
}
_SPELLINGS["speed"]["rpm"] = math.pi / 30
_OPENING_BRACKET = r"[(\[](?!\d[)\]])(?=.*[)\]]$)"  # one digit is an index, and no unit
_SPACE_BEFORE_FACTOR = r"[\s_](?=[x× ]*(?:1[eE]|10\^|0\.))"  # as in "tau1 1e-3 Nm"
_WITH_UNIT = re.compile(rf"(.*?)(?:{_OPENING_BRACKET}|{_SPACE_BEFORE_FACTOR})(.*?)[)\]]?")
_FACTOR = re.compile(r"[(\[x×*\s]*(\d*\.?\d+(?:e[-+]?\d+)?)?[x×*·\s]*([^/\d]\D*|)")
_COORDINATE = re.compile(r"(?:^|[^a-z])([xy])(?:$|[^a-z])|^([xy])[a-z]+$|^[a-z]{3,}([xy])$")
_NO_COORDINATE = re.compile(r"[vapf]\W*_?\W*[xy]|(index|energy|velocity)$")  # Tracker has v_{x}
_MAY_BE_TORQUE = re.compile(
    r"tau|τ|torq|trq|effort|moment(?!um)|current|command|cmd|ctrl|control|action|pwm|volt|nm$"
    r"|duty|force|input|load|^(iq|amp|eff)|^(u|i|m)\d|^(t|motor)\d$"
)
_LOOP_TITLES = ["time", "pos1", "pos2", "tau1", "tau2", "vel1", "vel2", "run", "status"]
_BEFORE_STOP = 0.5  # s in which the fault behind a stop may have spoilt the readings already
_NAME_THEM = "name the columns by --columns TIME,ANGLE1,ANGLE2,TORQUE1,TORQUE2 (none for no motor)"


class _Column(NamedTuple):
    position: int | None  # the index in a row; None stands for zeros
    quantity: str
    unit: str = ""


def read(
    path: PathLike, columns: Sequence[str] | None = None, *, rate: float | None = None
) -> Recording:
    """Read a recording from a CSV file with a header, such as RealAIGym's or that of `nnm-gym run`.

    The separator, the decimal mark and the encoding are detected. Values are taken to be in SI
    units, unless the header or a row under it states others, as in `pos1 [turns]` or
    `tau1 [1e-3 Nm]`. In place of angles, the file may have the x and y of two or three markers.

    Args:
        path: The CSV file, of at most 200 MB.
        columns: The column names, if they are not recognised automatically: the time, the two
            angles, and optionally the two torques and then the two speeds. For a joint without a
            motor, give "none" as the name of its torque.
        rate: The frames per second, which replace any column of times. The frames are numbered by
            a column such as `frame`. Without one, each row is the next frame.

    Returns:
        The recording, in SI units. From a control loop's log, it is the longest run.
    """
    runs = read_runs(path, columns, rate)
    if len(runs) > 1:
        warnings.warn(f"{path} has {len(runs)} runs; give fit its path to use all", stacklevel=2)
    return max(runs, key=lambda run: run.time[-1])


def read_runs(
    path: PathLike, named: Sequence[str] | None = None, rate: float | None = None
) -> list[Recording]:
    """Like `read`, but return each run of a control loop's log."""
    if named is not None and (isinstance(named, str) or len(named) not in (3, 5, 7)):
        raise InputError(f"columns must be 3, 5 or 7 names, for {', '.join(_ROLES)}; got {named!r}")
    rate = None if rate is None else positive("rate", rate)
    names = [[_plain(x)] for x in named] if named else list(map(_usual_names, _ROLES))
    known = {x + unit for each in names for x in each for unit in ["", *_ALL_UNITS]}
    try:
        sheet = Sheet(Path(path), lambda row: sum(_word(x) in known or _axis(x) != "" for x in row))
        columns = _columns(sheet, names, named, has_rate=rate is not None)
        remarks = _left_out_torques(sheet, columns, is_told=named is not None)
        table, lines = _table(sheet, columns, remarks)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    times, name = table[:, 0], str(path)
    if rate is not None:
        times = (np.arange(len(times)) if columns[0].position is None else times) / rate
    if columns[-1].quantity == "status":
        runs = _runs_of_a_loop(times, table, lines, name)
    elif columns[1].quantity == "marker":
        runs = [Recording.of_markers(times, table[:, 1:].reshape(len(times), -1, 2), name, lines)]
    else:
        angles, torques, speeds = (x if x.size else None for x in np.hsplit(table[:, 1:], [2, 4]))
        runs = [Recording(times, np.asarray(angles), torques, speeds, name, lines)]
    runs[0].remarks += remarks
    return runs


def _plain(text: str) -> str:
    """Return text in lower case, without spaces or punctuation, and with q1′ or q̇1 as dq1."""
    text = unicodedata.normalize("NFD", re.sub(r"^'(.*)'$", r"\1", text))
    text = re.sub(r"\b(\w+)(['’′\u0307\u0308]+)", lambda x: "d" * len(x[2]) + x[1], text)
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKC", text).lower())


_UNITS = {
    quantity: {_plain(x): size for words, size in sizes.items() for x in words.split()}
    for quantity, sizes in _SPELLINGS.items()
}
_ALL_UNITS = {unit for each in _UNITS.values() for unit in each}


def _word(title: str) -> str:
    parts = _WITH_UNIT.fullmatch(title)
    return _plain(parts[1] if parts else title)


def _axis(title: str) -> str:
    """Return "x" or "y" if a title is that of a marker's coordinate, and else nothing."""
    name = re.sub(r"[(\[].*", "", title).strip().lower()
    match = _COORDINATE.search(name)
    return "".join(match.groups("")) if match and not _NO_COORDINATE.match(name) else ""


def _usual_names(role: str) -> list[str]:
    if role in _NAMES:
        return _NAMES[role].split()
    joint, words = "shoulder" if role[-1] == "1" else "elbow", _NAMES[role[:-1]].split()
    return [name for x in words for name in (x + role[-1], joint + x, x + joint)]


def _column(titles: Sequence[str], role: str, names: Sequence[str]) -> _Column | None:
    """Find the column with the first of `names` that the header has, perhaps before a unit."""
    quantity = role.rstrip("12")
    units = _UNITS.get(quantity, {})
    for name in names:
        if quantity == "torque" and name == "none":
            return _Column(None, quantity)
        forms = {name, *(name + unit for unit in units)}
        found = [k for k, x in enumerate(titles) if _word(x) in forms or _plain(x) == name]
        if len(found) > 1:
            raise InputError(f"there are two columns named {titles[found[0]]!r}")
        if found:
            title = titles[found[0]]
            if parts := _WITH_UNIT.fullmatch(title):
                return _Column(found[0], quantity, parts[2])
            word, last = _plain(title), _plain(re.split(r"[\s_/]", title)[-1])  # as in tau1_mNm
            endings = word.removeprefix(name), re.sub(r".*\d", "", word), last
            unit = next((x for x in endings if x != word and x in units), "")
            return _Column(found[0], quantity, unit)
    return None


def _columns(
    sheet: Sheet, names: list[list[str]], named: Sequence[str] | None, has_rate: bool
) -> list[_Column]:
    """Return the columns of the time, and then of the markers or of the other `_ROLES`."""
    titles = sheet.titles
    xs, ys = ([k for k, title in enumerate(titles) if _axis(title) == axis] for axis in "xy")
    has_markers = named is None and len(xs) == len(ys) in (2, 3)
    if has_markers:  # Tracker repeats the time for each marker
        titles = ["" if title in titles[:k] else title for k, title in enumerate(titles)]
    found = [_column(titles, *each) for each in zip(_ROLES, names, strict=False)]
    if has_rate:
        found[0] = _column(titles, "frame", _usual_names("frame")) or _Column(None, "frame")
    if has_markers and not all(found[1:3]):
        found[1:] = [_Column(k, "marker") for pair in zip(xs, ys, strict=True) for k in pair]
    elif named is None and not all(found[5:]):
        del found[5:]
    if named is None and found[3:5] == [None, None]:  # a free swing
        found[3:5] = [_Column(None, "torque")] * 2
    if missing := [name for name, x in zip(named or _ROLES, found, strict=False) if not x]:
        advice = "give the frames per second as --rate" if missing == ["time"] else _NAME_THEM
        header = f"line {sheet.line}, {', '.join(sheet.titles)[:200]}" if titles else "no header"
        raise InputError(f"no column for {', '.join(missing)} in {header}; {advice}")
    if named is None and titles == _LOOP_TITLES:
        found += [_Column(7, "run"), _Column(8, "status")]
    return list(filter(None, found))


def _left_out_torques(sheet: Sheet, columns: list[_Column], is_told: bool) -> list[str]:
    """Name the unused columns that may be torques. Refuse to pass over them for a free swing."""
    used = {each.position: each.quantity for each in columns if each.position is not None}
    unused = [k for k in range(len(sheet.titles)) if k not in used]
    suspects = [k for k in unused if _MAY_BE_TORQUE.search(_plain(sheet.titles[k]))]
    if suspects:  # a column of zeros is none
        suspects = sorted({k for _, row in sheet for k in suspects if re.search("[1-9]", row[k])})
    names = ", ".join(sheet.titles[k] for k in suspects)
    if suspects and not is_told and not {"torque", "marker"} & set(used.values()):
        raise InputError(f"{names} may be torques; {_NAME_THEM}")
    return [f"These columns may be torques, and are left out: {names}."] if suspects else []


def _factor(quantity: str, unit: str) -> float | None:
    """Return the size in SI units of a unit such as "deg" or "1e-3 Nm", or None if it is none."""
    if quantity not in _UNITS:
        return 1.0
    match = _FACTOR.fullmatch(re.sub(r"10\^", "1e", unit.lower().replace("−", "-")))
    size = match and {"": 1.0, **_UNITS[quantity]}.get(_plain(match[2]))
    return float(match[1] or 1) * size if match and size else None


def _table(sheet: Sheet, columns: list[_Column], remarks: list[str]) -> tuple[Array, Array]:
    """Return the numbers in SI units, with a column for each of `columns`, and each row's line."""
    values, lines, units = array("d"), array("d"), [each.unit for each in columns]
    unfinished = sheet.text.count("\n") + 1  # a logger may have been killed in this line
    may_lack_readings = columns[-1].quantity in ("marker", "status")
    for line, row in sheet:
        cells = ["" if each.position is None else row[each.position] for each in columns]
        if not lines and ({*map(_plain, cells)} & _ALL_UNITS or cells[1] == "-"):
            units = [cell.lstrip("# ") or unit for cell, unit in zip(cells, units, strict=True)]
        elif line == unfinished and not row[-1] and "" in row[: (columns[-1].position or 0) + 1]:
            remarks.append(f"Line {line} is cut short, and is left out.")
        elif not re.match(r"#(?![A-Z#]\S*$)", row[0]):  # a comment, but not a spreadsheet's #N/A
            pairs = zip(columns, cells, strict=True)
            values.extend(_number(sheet, line, *each, may_lack_readings) for each in pairs)
            lines.append(line)
    factors = [_factor(x.quantity, unit) for x, unit in zip(columns, units, strict=True)]
    for column, unit, factor in zip(columns, units, factors, strict=True):
        if not factor:
            choices = ", ".join(x.split()[0] for x in _SPELLINGS[column.quantity])
            raise InputError(f"the unit {unit!r} is not one of {choices}, or a multiple of one")
    if not lines:
        raise InputError(f"line {sheet.line}: there are no rows under this header")
    table = np.reshape(values, (len(lines), -1)) * np.array(factors)
    # A log may end in its buffer's unused zeros, and a lost packet may leave a row of them.
    is_filled = table.any(axis=1) | (columns[0].position is None)
    is_filled[0] = True
    return table[is_filled], np.array(lines, int)[is_filled]


def _number(sheet: Sheet, line: int, column: _Column, cell: str, may_lack_readings: bool) -> float:
    if column.position is None or column.quantity == "status":
        return float(cell == "stopped")
    is_reading = column.quantity in ("marker", "angle", "speed")
    if may_lack_readings and is_reading and cell.lower() in ("", "nan"):
        return math.nan
    try:
        if math.isfinite(value := sheet.number(cell)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"line {line}: {sheet.titles[column.position]} is {repr(cell[:40]) if cell else 'empty'}, "
        "and must be a finite number, with the file's decimal mark and no thousands separator"
    )


def _runs_of_a_loop(times: Array, table: Array, lines: Array, name: str) -> list[Recording]:
    """Return each long enough stretch without a reset, a stop, a pause or a loss of readings."""
    runs, is_usable = table[:, 7], table[:, 8] == 0
    for row in np.flatnonzero(is_usable[:-1] & ~is_usable[1:]):
        is_usable &= (runs != runs[row]) | (times < times[row] - _BEFORE_STOP)
    is_lost = ~np.isfinite(table[:, 1] + table[:, 2])
    seen = np.flatnonzero(is_usable & ~is_lost)
    steps = np.diff(times[seen])
    longest = 0.9 * longest_loss(float(np.median(np.diff(times)))) if len(seen) > 1 else 0
    is_break = (np.diff(runs[seen]) != 0) | (steps < 0) | (steps > longest)
    stretches = [x for x in np.split(seen, np.flatnonzero(is_break) + 1) if len(x)]
    stretches = [x for x in stretches if times[x[-1]] - times[x[0]] >= SHORTEST]
    if not stretches:
        raise InputError(f"{name} has no run that lasts {SHORTEST:g} s without a pause or a stop")
    recordings = []
    for stretch in stretches:
        rows = slice(stretch[0], stretch[-1] + 1)
        time, angles, torques, speeds, _ = np.hsplit(np.nan_to_num(table[rows]), [1, 3, 5, 7])
        reported = speeds if np.isfinite(table[stretch, 5:7]).all() else None
        title = f"{name} from line {lines[stretch[0]]}" if stretches[1:] else name
        run = Recording(time[:, 0], angles, torques, reported, title, lines[rows], is_lost[rows])
        recordings.append(run)
    return recordings
