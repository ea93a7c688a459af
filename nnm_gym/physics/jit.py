"""Compile a function with Numba, together with the plain functions that it calls."""

import functools
import gc
import hashlib
import importlib.util
import inspect
import logging
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# The fields of a named tuple as a plain tuple, which compiled code receives three times as fast.
Plain = tuple[Any, ...]

# Compiled code, and all that it reads, must be in these folders.
FOLDERS = "physics envs modes planning estimation controllers identification hardware"
_PACKAGES = tuple(f"nnm_gym.{folder}" for folder in FOLDERS.split())
# Division by zero gives inf, and no function needs an entry point for callers in C.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function, **options: Any) -> Function:
    """Compile `function` to cached machine code that releases the GIL.

    The helpers that it calls need no decorator, and stay ordinary Python for every other caller.
    `options` are passed to `numba.njit`.
    """
    # Numba names a cache entry after its function, and notices edits to that function's file only.
    function.__qualname__ += f"_{_hash_of_sources()}"
    options = {"nogil": True, **_OPTIONS, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


@functools.cache
def _hash_of_sources() -> str:
    specs = filter(None, map(importlib.util.find_spec, _PACKAGES))
    paths = [path for spec in specs for path in sorted(Path(str(spec.origin)).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


@functools.cache
def _register(helper: FunctionType | ModuleType) -> None:
    if isinstance(helper, FunctionType):
        register_jitable(forceinline=True, **_OPTIONS)(helper)
        return
    for each in filter(inspect.isfunction, filter(_is_ours, vars(helper).values())):
        _register(each)


@functools.cache
def _announce() -> None:
    if multiprocessing.parent_process() is None:
        logging.getLogger("nnm_gym").warning(
            "nnm-gym is compiling the code that this run needs, which can take a minute. "
            "Each part is compiled only once."
        )


def _is_ours(thing: Any) -> bool:
    if isinstance(thing, ModuleType):
        return thing.__name__.startswith(_PACKAGES)
    return isinstance(thing, FunctionType) and str(thing.__module__).startswith(_PACKAGES)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Before one of our functions is compiled, makes those that it can see known to Numba."""

    paused_for = None  # the function at whose end the garbage collector resumes

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        if _is_ours(function):
            _announce()
            for helper in filter(_is_ours, function.__globals__.values()):
                _register(helper)
            if gc.isenabled():  # walking the compiler's objects would take a sixth of its time
                self.paused_for = function
                gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Compiling())
