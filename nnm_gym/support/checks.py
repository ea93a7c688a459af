"""The package's exceptions, and the checks on user input."""

import errno
import importlib.util
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


class InputError(ValueError):
    """An argument or a file that cannot be used. The message is one line and names the cause."""


class Unsupported(InputError):
    """Valid input that a controller cannot handle, such as a torque limit with no trained agent."""


class JobFailed(RuntimeError):
    """A running job was lost, for example because its worker died. The message is one line."""


class MissingExtra(ImportError):
    """An optional dependency is not installed. The message names the extra."""


def numbers(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Return `value` as a new array of finite floats, and check its `shape` if one is given."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be numeric, got {brief(value)}")
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be one number"
        raise InputError(f"{name} must {wanted}, got shape {array.shape}")
    if np.count_nonzero(np.isfinite(array)) < array.size:  # twice as fast as `all` for an action
        raise InputError(f"{name} must be finite, got {brief(array.tolist())}")
    return array.astype(np.float64)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float, which must be positive (or zero, if `or_zero`)."""
    number = float(numbers(name, value, ()))
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or more' if or_zero else 'positive'}, got {value}")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer, which must be at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, got {value!r}")
    return int(value)


def one_of(name: str, value: Any, valid: Collection[Any]) -> None:
    """Raise an `InputError` that lists the choices if `value` is not in `valid`."""
    if value not in list(valid):
        choices = ", ".join(map(str, valid))
        raise InputError(f"unknown {name} {value!r}; choose from {choices or 'none'}")


def require_extra(extra: str, *modules: str) -> None:
    """Raise `MissingExtra`, naming the extra to install, if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtra(
                f'this needs {module}, from the "{extra}" extra: in a clone of nnm-gym, run '
                f'pip install ".[{extra}]"'
            )


def is_machine_fault(failure: BaseException) -> bool:
    """Whether `failure` means that the machine ran out of memory, disk space or file handles."""
    exhausted = errno.ENOMEM, errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EMFILE, errno.ENFILE
    return isinstance(failure, MemoryError) or (
        isinstance(failure, OSError) and failure.errno in exhausted
    )


def describe(failure: BaseException) -> str:
    """Return an exception's type and message on one line."""
    return f"{type(failure).__name__}: {' '.join(str(failure).split())}"[:500]


def brief(value: Any) -> str:
    """Return `repr(value)` on one line of at most 80 characters."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
