"""Convert a `pendulum=` argument: a `Pendulum`, a dict of its fields, or a parameter file."""

import dataclasses
import difflib
import math
import os
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, positive

PendulumLike: TypeAlias = Pendulum | Mapping[str, Any] | str | os.PathLike[str] | None

_FIELDS = [field.name for field in dataclasses.fields(Pendulum)]
_REQUIRED = ("mass", "length", "com", "inertia")  # a file gets no defaults for these
_REALAIGYM = [f"{key}{link}" for key in ("m", "l", "r", "I", "b", "cf") for link in (1, 2)]
_REALAIGYM += ["g", "gr", "Ir", "tl1", "tl2"]  # the torque limits may be missing
_LARGEST = 30_000  # bytes of YAML
_ARCTAN_PLATEAU = math.pi / 2  # RealAIGym's cf·arctan(100·q̇) levels off at (π/2)·cf


def as_pendulum(pendulum: PendulumLike) -> Pendulum:
    if pendulum is None:
        return Pendulum()
    if isinstance(pendulum, Pendulum):
        return pendulum
    if isinstance(pendulum, Mapping):
        return Pendulum(**with_known_keys(pendulum, _FIELDS, ()))
    if not isinstance(pendulum, str | os.PathLike):
        raise InputError(f"pendulum must be a nnm_gym.Pendulum or a file's path, got {pendulum!r}")

    try:
        return _read(Path(pendulum))
    except InputError as error:
        raise InputError(f"{pendulum}: {error}") from None


def _read(path: Path) -> Pendulum:
    if path.suffix.lower() in (".xml", ".urdf", ".mjcf", ".xacro"):
        from nnm_gym.physics.robot_files import read_robot

        return read_robot(path)
    values = read_numbers(path)
    if sum(key in map(str.lower, _REALAIGYM) for key in values) > len(values) / 2:
        return _from_realaigym(with_known_keys(values, _REALAIGYM, _REALAIGYM[:-2]))
    found = Pendulum(**with_known_keys(values, _FIELDS, _REQUIRED))
    if all(com > 2 * length for com, length in zip(found.com, found.length, strict=True)):
        raise InputError("both centres of mass lie far beyond their links; give com in metres")
    return found


def read_numbers(path: Path, words: Collection[str] = ()) -> dict[str, Any]:
    """Read a YAML file of numbers and pairs. The keys in `words` hold a word."""
    from nnm_gym.support.text import read_yaml

    def parsed(key: str, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 2:
            return [parsed(key, each) for each in value]
        text = str(value).strip(" ‘’“”").lower().replace("−", "-").replace("–", "-")
        if key not in words and not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text):
            raise InputError(f"{key} needs one or two numbers with decimal points: {text[:40]!r}")
        return text if key in words else float(text)

    return {key: parsed(key, value) for key, value in read_yaml(path, _LARGEST).items()}


def with_known_keys(
    values: Mapping[str, Any], known: Collection[str], required: Collection[str]
) -> dict[str, Any]:
    """Match the keys of `values` to `known`, ignoring case. Raise on an unknown or missing key."""
    spelling = {key.lower(): key for key in known}
    for key in values:
        if str(key).lower() not in spelling:
            near = difflib.get_close_matches(str(key).lower(), spelling, 1)
            hint = f"is it {spelling[near[0]]}?" if near else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {key!r}; {hint}")
    found = {spelling[key.lower()]: value for key, value in values.items()}
    if missing := [key for key in required if key not in found]:
        raise InputError(f"missing key {', '.join(missing)}")
    return found


def _from_realaigym(raw: Mapping[str, Any]) -> Pendulum:
    """Convert RealAIGym's parameters, which have inertias about the joints and smooth friction."""
    p = {
        key: positive(key, value, or_zero=key[0] not in "mlr" and key not in ("g", "I1", "I2"))
        for key, value in raw.items()
    }
    # A rotor adds (gr² + 1)·Ir to M11, gr²·Ir to M22 and −gr·Ir to M12. Link 2's inertia is in all
    # three, so it absorbs the M12 term. Link 1 and the elbow's armature absorb what remains.
    armature = (p["gr"] ** 2 + p["gr"]) * p["Ir"]
    about_elbow = p["I2"] - p["gr"] * p["Ir"]
    about_shoulder = p["I1"] + armature + p["Ir"] + p["m2"] * p["l1"] ** 2
    if about_elbow <= 0:
        raise InputError(f"gr·Ir = {p['gr'] * p['Ir']:g} must be less than I2 = {p['I2']}")

    # Identification can give I < m·r², which no body has. The motion depends only on the two
    # inertias and the two first moments, so heavier links with the same four values are equivalent.
    moment2 = p["m2"] * p["r2"]
    m2 = max(p["m2"], moment2**2 / about_elbow)
    moment1 = p["m1"] * p["r1"] + (p["m2"] - m2) * p["l1"]
    about_shoulder -= m2 * p["l1"] ** 2
    if moment1 <= 0 or about_shoulder <= 0:
        raise InputError(f"I2 = {p['I2']} is too far below m2·r2² for any two rigid links")
    m1 = max(p["m1"], moment1**2 / about_shoulder)

    if p["cf1"] or p["cf2"]:
        warnings.warn("RealAIGym's cf·arctan(100·q̇) becomes dry friction of (π/2)·cf", stacklevel=4)
    return Pendulum(
        mass=(m1, m2),
        length=(p["l1"], p["l2"]),
        com=(moment1 / m1, moment2 / m2),
        inertia=(max(about_shoulder - moment1**2 / m1, 0), max(about_elbow - moment2**2 / m2, 0)),
        damping=(p["b1"], p["b2"]),
        friction=(_ARCTAN_PLATEAU * p["cf1"], _ARCTAN_PLATEAU * p["cf2"]),
        gravity=p["g"],
        armature=(0.0, armature),
    )
