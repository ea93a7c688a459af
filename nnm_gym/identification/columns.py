"""Finds a recording's columns and their units in the header of a CSV file."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from nnm_gym.support.checks import InputError

ROLES = ("time", "angle1", "angle2", "torque1", "torque2", "speed1", "speed2")
NAMED_COUNTS = (3, 5, 7)  # the torques and the speeds may be left out
NO_MOTOR = "none"  # the column name that stands for a joint without a motor

# The accepted names of each quantity, in order of preference. The commanded torque is preferred to
# the measured one, because a controller needs a model from its commands to the motion.
_NAMES = {
    "time": ("time", "t", "times", "timestamp", "seconds"),
    "angle": ("posmeas", "pos", "position", "angle", "q", "theta", "θ"),
    "torque": ("taucon", "tau", "torque", "u", "τ", "taumeas"),
    "speed": (
        "velmeas",
        "vel",
        "velocity",
        "speed",
        "dq",
        "qd",
        "qdot",
        "omega",
        "ω",
        "dtheta",
        "dθ",
        "dpos",
    ),
}
_JOINTS = {"1": "shoulder", "2": "elbow"}
_DEGREE = math.pi / 180
# The factor that converts to SI, for each unit that a header may state.
_UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9},
    "angle": {
        "rad": 1,
        "radians": 1,
        "mrad": 1e-3,
        **dict.fromkeys(("deg", "degrees", "°"), _DEGREE),
    },
    "torque": {"nm": 1, "ncm": 1e-2, "mnm": 1e-3, "nmm": 1e-3},
    "speed": {
        **dict.fromkeys(("rad/s", "rad/sec"), 1),
        **dict.fromkeys(("deg/s", "deg/sec", "°/s"), _DEGREE),
        "rpm": math.pi / 30,
    },
}
_BRACKETS = re.compile(r"(.*)[(\[](\D*)[)\]]\s*")  # digits in brackets are an index, not a unit
_DERIVATIVE = re.compile(r"(\w+)([′\u0307\u0308]+)")  # as in q1′ or q̇1, which become dq1
_COORDINATE = re.compile(r"(?:^|[^a-z])([xy])(?:$|[^a-z])|^([xy])[a-z]+$|^[a-z]{3,}([xy])$")


class Column(NamedTuple):
    position: int | None  # the index in a row; None for a joint without a motor
    role: str
    title: str
    unit: str

    @property
    def factor(self) -> float:
        """The factor that converts the column's numbers to SI units."""
        units = _units_of(self.role)
        if self.unit and units and self.unit not in units:
            known = ", ".join(_UNITS[self.role.rstrip("12")])
            raise InputError(f"the unit of {self.title!r} is not one of {known}")
        return units.get(self.unit, 1)


@functools.lru_cache(maxsize=1024)  # each title is compared with hundreds of names
def normalised(text: str) -> str:
    """Return the text in lower case, without spaces or punctuation."""
    text = _DERIVATIVE.sub(
        lambda match: "d" * len(match[2]) + match[1], unicodedata.normalize("NFD", text)
    )
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKC", text).lower())


def is_unit(text: str) -> bool:
    return any(normalised(text) in _units_of(role) for role in ROLES)


def _units_of(role: str) -> dict[str, float]:
    return {normalised(unit): factor for unit, factor in _UNITS.get(role.rstrip("12"), {}).items()}


def columns_in(header: Sequence[str], named: Sequence[str] | None) -> list[Column | None]:
    """Return the column for each of the ROLES, or None where the header has none.

    `named` holds the column names that the user gave, if any.
    """
    found: list[Column | None] = []
    for k, role in enumerate(ROLES):
        if named is None:
            names = _usual_names(role)
        elif role.startswith("torque") and k < len(named) and normalised(named[k]) == NO_MOTOR:
            found.append(Column(None, role, NO_MOTOR, ""))
            continue
        else:
            names = [normalised(each) for each in named[k : k + 1]]
        found.append(next(filter(None, (_column(header, role, name) for name in names)), None))
    return found


def marker_columns(header: Sequence[str]) -> list[Column]:
    """Return the columns of the x and y of each marker in turn, if there are such pairs."""
    found: dict[str, list[Column]] = {"x": [], "y": []}
    for position, title in enumerate(header):
        name = re.sub(r"[(\[].*", "", title).strip().lower()
        is_rate = re.match(r"[vapf]\W*_?\W*[xy]", name)  # Tracker's v_{x}, a_{x} and so on
        if (
            (match := _COORDINATE.search(name))
            and not is_rate
            and name not in ("index", "energy", "velocity")
        ):
            found[match[1] or match[2] or match[3]].append(
                Column(position, "marker", title.strip(), "")
            )
    if len(found["x"]) != len(found["y"]) or len(found["x"]) not in (2, 3):
        return []
    return [column for pair in zip(found["x"], found["y"], strict=True) for column in pair]


def _usual_names(role: str) -> list[str]:
    if role == "time":
        return list(_NAMES[role])
    forms = ("{0}{1}", "{2}{0}", "{0}{2}")  # such as pos1, shoulder_pos and pos_shoulder
    return [
        x.format(name, role[-1], _JOINTS[role[-1]]) for name in _NAMES[role[:-1]] for x in forms
    ]


def _column(header: Sequence[str], role: str, name: str) -> Column | None:
    matches = []
    for position, title in enumerate(header):
        bracketed = _BRACKETS.fullmatch(title)
        word, unit = map(normalised, bracketed.groups() if bracketed else (title, ""))
        ending = word.removeprefix(name)
        if name in (word, normalised(title)):
            last = normalised(re.split(r"[\s_/]", title.strip())[-1])  # as in tau1_mNm
            endings = [
                last,
                *(word.removeprefix(x) for x in _usual_names(role)),
                re.sub(r".*\d", "", word),
            ]
            unit = unit or next((x for x in endings if x != word and x in _units_of(role)), "")
            matches.append(Column(position, role, title.strip(), unit))
        elif word.startswith(name) and ending in _units_of(role):
            matches.append(Column(position, role, title.strip(), ending))
    if len(matches) > 1:
        raise InputError(f"there are two columns named {matches[0].title!r}")
    return matches[0] if matches else None
