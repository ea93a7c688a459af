"""Read a YAML file of `key: number` and `key: [number, number]`, in any common text encoding.

The file is only parsed into nodes. No object is ever constructed from it, so it cannot run code.
"""

import json
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from nnm_gym.support.checks import InputError

_MAX_BYTES = 1_000_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA = "if that is a decimal comma, write a point"
_LOOKALIKES = str.maketrans("\t−–‘’“”", " --''\"\"", "\ufeff\u200b\x1a")


def read_numbers(path: Path, words: Collection[str] = ()) -> dict[str, Any]:
    """Return the file's values by key. Keys in `words` hold a word, returned in lower case."""
    values: dict[str, Any] = {}
    for key, (line, node) in nodes_by_key(read_nodes(path)).items():
        where = f"line {line}: {key}"
        if key.lower() in words and isinstance(node, yaml.ScalarNode):
            values[key] = node.value.strip().lower()
        elif not isinstance(node, yaml.SequenceNode):
            values[key] = number_in(where, node)
        elif len(node.value) == 2:
            values[key] = [number_in(where, item) for item in node.value]
        else:
            hint = f"; {_COMMA}" if len(node.value) > 2 else ""
            raise InputError(f"{where} has {len(node.value)} numbers, expected two{hint}")
    return values


def read_nodes(path: Path) -> yaml.Node | None:
    try:
        return yaml.compose(_text(path), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        place = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{place}not YAML: {problem}") from None


def nodes_by_key(mapping: yaml.Node | None) -> dict[str, tuple[int, yaml.Node]]:
    """Return the line and the value of each key of a mapping. A repeated key is refused."""
    if not isinstance(mapping, yaml.MappingNode):
        raise InputError('expected lines of the form "key: value"')
    found: dict[str, tuple[int, yaml.Node]] = {}
    seen: dict[str, int] = {}
    for name, node in mapping.value:
        line = name.start_mark.line + 1
        if not isinstance(name.value, str):
            raise InputError(f"line {line}: a key must be a plain name")
        key = name.value.strip()
        if key.lower() in seen:
            raise InputError(
                f"line {line}: repeated key {key!r}, first on line {seen[key.lower()]}"
            )
        seen[key.lower()] = line
        found[key] = line, node
    return found


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise InputError("is over 1 MB, too large for a parameter file")
    # Keys and numbers are ASCII, so undecodable bytes belong to comments and can be replaced.
    text = data.decode(json.detect_encoding(data), errors="replace").translate(_LOOKALIKES)
    return "".join(" " if unicodedata.category(char) == "Zs" else char for char in text)


def number_in(where: str, node: yaml.Node) -> float:
    text = node.value.strip() if isinstance(node, yaml.ScalarNode) else None
    plain = node.tag in (f"tag:yaml.org,2002:{kind}" for kind in ("str", "float", "int"))
    if text is None or not plain:
        raise InputError(f"{where} must be a plain number")
    if not _NUMBER.fullmatch(text):
        hint = f"; {_COMMA}" if "," in text else ""
        raise InputError(f"{where} must be a number, got {text[:40]!r}{hint}")
    return float(text)
