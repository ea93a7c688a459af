"""Read text and YAML files, however an editor saved them, and write YAML."""

import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import charset_normalizer
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.representer import SafeRepresenter

from nnm_gym.support.checks import InputError

_ENCODINGS = ["utf_8", "utf_16", "cp1252"]  # a file is in the first of these that decodes it
_DEEPEST = 10  # levels of YAML
_MOST_VALUES = 100_000  # aliases can make a small YAML file stand for billions


def read_text(path: Path, largest: int) -> str:
    """Read at most `largest` bytes as text with plain spaces. Errors here leave out the path."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if len(data) > largest:
        raise InputError(f"it is over {largest / 1e6:g} MB, the limit for such a file")
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    match = min(matches, key=lambda each: _ENCODINGS.index(each.encoding), default=None)
    if match is None or "\0" in str(match):
        raise InputError("it is not a text file; save it as plain text in UTF-8")
    text = re.sub("[\ufeff\u200b\x1a]", "", str(match))
    return re.sub("\r\n?", "\n", re.sub("[\xa0\u2000-\u200a\u202f\u3000]", " ", text))


def read_yaml(path: Path, largest: int = 200_000) -> dict[str, Any]:
    """Read a YAML mapping as dicts, lists and strings, with the keys in lower case.

    Numbers stay strings too, since only the caller knows that 2.10 is a version.
    """
    text, yaml = read_text(path, largest).replace("\t", " "), YAML(typ="base", pure=True)
    yaml.max_depth = _DEEPEST
    try:
        fields = yaml.load(text)
    except (YAMLError, AssertionError, TypeError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{place}not YAML: {str(problem).splitlines()[0][:150]}") from None
    if not isinstance(fields, dict):
        raise InputError('expected lines of the form "key: value"')
    return _with_lower_keys(fields, itertools.count())


def _with_lower_keys(value: Any, count: Iterator[int]) -> Any:
    if next(count) > _MOST_VALUES:
        raise InputError(f"it holds over {_MOST_VALUES} values")
    if isinstance(value, list):
        return [_with_lower_keys(each, count) for each in value]
    if not isinstance(value, dict):
        return value
    keys = [str(key).strip().lower() for key in value]
    if len(set(keys)) < len(keys):
        raise InputError(f"repeated key {max(keys, key=keys.count)!r}")
    return dict(zip(keys, _with_lower_keys(list(value.values()), count), strict=True))


class _Quoting(SafeRepresenter):
    """Quotes all but simple strings. ruamel.yaml would leave some bare that it cannot read."""

    def quoted(self, text: str) -> Any:
        style = None if re.fullmatch(r"\w[\w .,/+'-]*", text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Quoting.add_representer(str, _Quoting.quoted)


def yaml_text(fields: Mapping[str, Any]) -> str:
    """Return YAML in which `read_yaml` finds each string as it was, whatever it holds."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer, yaml.default_flow_style, yaml.width = _Quoting, None, 1_000_000
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.allow_unicode = not re.search(r"\\[xuU]", repr(fields))  # escape what is invisible
    yaml.dump(dict(fields), text)
    return text.getvalue()
