"""Compile a function with Numba, together with the plain functions that it calls."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_registered: set[FunctionType] = set()


def compiled(function: Function, **options: Any) -> Function:
    """`function` as cached machine code that releases the GIL. `options` go to `numba.njit`.

    The helpers that it calls by their bare names need no decorator, and stay ordinary Python for
    every other caller.
    """
    assert isinstance(function, FunctionType)
    helpers: set[FunctionType] = set()
    _collect_helpers(function, helpers)
    for helper in helpers - _registered:
        register_jitable(error_model="numpy", forceinline=True)(helper)
        _registered.add(helper)

    # Numba notices edits to the function's own file only. Naming the cache entry after the
    # helpers' files too keeps an edit there from running stale code.
    files = sorted({helper.__code__.co_filename for helper in helpers})
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"

    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def _collect_helpers(function: FunctionType, found: set[FunctionType]) -> None:
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        value = getattr(value, "py_func", value)
        ours = isinstance(value, FunctionType) and value.__module__.startswith("nnm_gym")
        if ours and value not in found:
            found.add(value)
            _collect_helpers(value, found)
