"""Compile a function with Numba, together with the plain functions that it calls."""

import gc
import hashlib
import logging
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from nnm_gym.physics.jit_cache import is_usable

Function = TypeVar("Function", bound=Callable[..., Any])
# The fields of a named tuple as a plain tuple, which compiled code receives three times as fast.
Plain = tuple[Any, ...]

_registered: set[FunctionType] = set()


class _Compiling(event.Listener):  # type: ignore[misc]
    """Says once that our code is being compiled, and pauses the garbage collector meanwhile.

    The compiler makes millions of objects, and walking them would take a sixth of its time.
    """

    has_spoken = False
    paused_for = None  # the function at whose end the collector resumes

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if not _in_package(dispatcher.py_func):
            return
        if not self.has_spoken and multiprocessing.parent_process() is None:
            self.has_spoken = True
            logging.getLogger("nnm_gym").warning(
                "nnm-gym is compiling the code that this run needs, which can take a minute. "
                "Each part is compiled only once."
            )
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Compiling())


def compiled(function: Function, **options: Any) -> Function:
    """Compile `function` to cached machine code that releases the GIL.

    The helpers that it calls by their bare names need no decorator, and stay ordinary Python for
    every other caller. `options` are passed to `numba.njit`.
    """
    assert isinstance(function, FunctionType)
    helpers: dict[FunctionType, None] = {}
    dependencies = list(_dependencies(function, helpers))
    for helper in helpers.keys() - _registered:
        register_jitable(error_model="numpy", forceinline=True, no_cfunc_wrapper=True)(helper)
        _registered.add(helper)

    # Numba notices edits to the function's own file only, and freezes every global that it reads.
    # A hash of all dependencies in the cache entry's name prevents stale code from running.
    digest = hashlib.sha256(repr(dependencies).encode())
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"

    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        cached = numba.njit(cache=True, **options)(function)
        if numba.config.DISABLE_JIT or is_usable(Path(cached.stats.cache_path)):
            return cached
    return numba.njit(**options)(function)


def _dependencies(function: FunctionType, helpers: dict[FunctionType, None]) -> Iterator[Any]:
    """Yield the bytecode and constants of `function` and of the nnm_gym functions that it calls.

    The called functions are also added to `helpers`.
    """
    codes = [function.__code__]
    yield function.__defaults__
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        yield code.co_code, code.co_names, [x for x in code.co_consts if x not in codes]
    names = [name for code in codes for name in code.co_names]
    scopes = [function.__globals__]
    modules = (scopes[0].get(name) for name in names)
    scopes += [vars(each) for each in modules if isinstance(each, ModuleType) and _in_package(each)]
    for value in (scope[name] for scope in scopes for name in names if name in scope):
        value = getattr(value, "py_func", value)
        if isinstance(value, FunctionType) and _in_package(value) and value not in helpers:
            helpers[value] = None
            yield from _dependencies(value, helpers)
        elif isinstance(value, int | float | str | tuple | np.ndarray | np.generic):
            yield value.tolist() if isinstance(value, np.ndarray) else value
        elif isinstance(value, type):
            yield getattr(value, "_fields", None)


def _in_package(thing: Any) -> bool:
    return (getattr(thing, "__module__", thing.__name__) or "").startswith("nnm_gym")
