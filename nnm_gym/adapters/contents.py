"""Identify an agent by hashing its contents: its arrays, its code, and the files that it names.

Hashing a pickle would not work, since the same agent pickles differently in another process.
"""

import hashlib
import os
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym.adapters.freezing import Frozen, is_library

_PLAIN = (type(None), bool, int, float, complex, range, type(...), np.generic, np.dtype)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LONGEST_PATH = 1024


def contents_digest(thing: Any) -> str | None:
    """Hash an object's contents. Returns None if a part is unreadable, such as a native handle."""
    code, walk = hashlib.sha256(), _Walk(read_files=True)
    for piece in walk.pieces(thing):
        code.update(hashlib.sha256(piece).digest())
    return code.hexdigest()[:16] if walk.complete else None


def generators_in(thing: Any) -> list[Any]:
    """The random generators of Python, NumPy and PyTorch that `thing` holds."""
    walk = _Walk(read_files=False)
    for _ in walk.pieces(thing):
        pass
    return walk.generators


class _Walk:
    """Visits everything that an object refers to, without entering libraries or the env."""

    def __init__(self, read_files: bool) -> None:
        self._read_files, self.complete = read_files, True
        self._seen: dict[int, tuple[int, Any]] = {}  # holding an object prevents reuse of its id
        self.generators: list[Any] = []

    def pieces(self, thing: Any) -> Iterator[bytes]:
        stack = [thing]
        while stack:
            each = stack.pop()
            yield type(each).__qualname__.encode()
            try:
                if isinstance(each, _PLAIN):
                    yield repr(each).encode()
                elif isinstance(each, str | os.PathLike):
                    yield from self._text(os.fspath(each))
                elif type(each) in (bytes, bytearray):
                    yield bytes(each)
                elif type(each) is tuple:  # by value, as equal tuples may or may not be one object
                    stack += [*each, len(each)]
                elif id(each) in self._seen:
                    yield b"%d" % self._seen[id(each)][0]
                else:
                    self._seen[id(each)] = len(self._seen), each
                    parts = list(self._parts(each))
                    stack += [*parts, len(parts)]
            except Exception:  # an object that cannot be pickled may raise anything
                self.complete = False

    def _text(self, text: str) -> Iterator[bytes]:
        yield os.fsencode(text)
        if self._read_files and 0 < len(text) < _LONGEST_PATH:
            with suppress(OSError, ValueError):  # the text is not a readable file's path
                if Path(text).is_file():
                    with Path(text).open("rb") as file:
                        yield hashlib.file_digest(file, "sha256").digest()

    def _parts(self, thing: Any) -> Iterable[Any]:
        torch: Any = sys.modules.get("torch")
        if isinstance(thing, Frozen):
            return [thing.thaw()] * self._read_files
        if isinstance(thing, _GENERATORS) or (torch and isinstance(thing, torch.Generator)):
            self.generators.append(thing)
            return ()  # a generator's state belongs to the episode, and not to the agent
        if isinstance(thing, gym.Env) and thing is thing.unwrapped:
            return ()
        if isinstance(thing, np.ndarray):
            data = thing.tolist() if thing.dtype.hasobject else thing.tobytes() * self._read_files
            return thing.dtype, thing.shape, data
        if torch and isinstance(thing, torch.Tensor):
            return str(thing.dtype), self._read_files and thing.detach().cpu().double().numpy()
        if torch and isinstance(thing, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            modules = thing.modules() if hasattr(thing, "modules") else [thing]
            code = [getattr(each, "code", None) for each in modules]
            return code, dict(getattr(thing, "state_dict", dict)())
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if type(thing) in (list, dict):
            return thing.items() if type(thing) is dict else thing
        if isinstance(thing, CodeType | FunctionType | ModuleType | type | property):
            return _code_parts(thing)
        if isinstance(thing, staticmethod | classmethod):
            return [thing.__func__]
        inner = getattr(thing, "__dict__", {}).get("__wrapped__")
        if isinstance(inner, FunctionType) and is_library(type(thing).__module__):
            return [inner]  # the function under a caching or compiling decorator
        reduced = thing.__reduce_ex__(4)
        if isinstance(reduced, str):  # the name of a global
            self.complete &= is_library(getattr(thing, "__module__", None) or "builtins")
            return [reduced]
        return *reduced[:3], *(list(items or ()) for items in reduced[3:5])


def _code_parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, ModuleType):
        if is_library(thing.__name__):
            return thing.__name__, str(vars(thing).get("__version__"))
        return _members(thing)
    name = f"{thing.__module__}.{thing.__qualname__}"
    if isinstance(thing, type):
        return [name] if is_library(thing.__module__) else [thing.__bases__, *_members(thing)]
    cells = [cell.cell_contents for cell in thing.__closure__ or ()]
    if is_library(thing.__module__):
        return name, cells
    codes = [thing.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    # A name that is not a global may be a module that the function imports.
    used = [thing.__globals__.get(x, None if is_library(x) else sys.modules.get(x)) for x in names]
    return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used, vars(thing)


def _members(thing: Any) -> list[Any]:
    """The members of a class or a module, without those that Python adds automatically."""
    return sorted(
        (name, value)
        for name, value in vars(thing).items()
        if (isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")))
        and not hasattr(value, "__objclass__")
    )
