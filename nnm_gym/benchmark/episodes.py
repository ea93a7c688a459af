"""The checks on stored records."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import ValidationError

from nnm_gym.support.checks import InputError

Checked = TypeVar("Checked")


def checked(validate: Callable[[Any], Checked], fields: Any) -> Checked:
    """Call one of pydantic's validators, and turn its complaint into one line."""
    try:
        return validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        texts = [*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")]
        raise InputError(printable_line(": ".join(texts))) from None


def printable_line(text: str) -> str:
    """Spell out line breaks and control characters, which could break a table or a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
