"""Expand a pattern such as runs/{limit}/*/model.zip into the agents' files."""

import glob
import re
from pathlib import Path

from nnm_gym.support.checks import InputError

LIMIT = "{limit}"
_NUMBER = r"\d+(?:\.\d+)?"
_LIMIT_TEXT = rf"{_NUMBER}(?:[:_]{_NUMBER})?"  # such as 0.5, or 0_0.5 for a pair


def is_pattern(text: str) -> bool:
    is_file = Path(text).exists() or Path(f"{text}.zip").exists()
    return not is_file and (LIMIT in text or bool(set(text) & set("*?[")))


def matches(pattern: str) -> list[str]:
    """The paths that match a pattern without {limit}."""
    if not (found := _paths(pattern)):
        raise InputError(f"no file matches {pattern}")
    return found


def matches_by_limit(pattern: str) -> dict[str, list[str]]:
    """The paths that match a pattern with {limit}, for each text that stands in its place."""
    candidates = {
        text
        for path in _paths(pattern.replace(LIMIT, "*"))
        for text in re.findall(f"(?<![\\d.])(?=({_LIMIT_TEXT}))", path) + re.findall(_NUMBER, path)
    }
    found = {text: _paths(pattern.replace(LIMIT, text)) for text in sorted(candidates)}
    if not any(found.values()):
        raise InputError(f"no file matches {pattern}, with a torque limit such as 0.5 for {LIMIT}")
    found = {text.replace("_", ":"): paths for text, paths in found.items() if paths}
    everywhere = [path for paths in found.values() for path in paths]
    if twice := [path for path in everywhere if everywhere.count(path) > 1]:
        raise InputError(f"{pattern} matches {twice[0]} with two torque limits; make it more exact")
    return found


def _paths(pattern: str) -> list[str]:
    # Stable-Baselines3 lets a model's name go without its .zip.
    return sorted(glob.glob(pattern) or glob.glob(f"{pattern}.zip"))  # noqa: PTH207
