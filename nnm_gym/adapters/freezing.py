"""Pickle an agent, so that each episode, in any process, starts with a fresh copy of it."""

import enum
import functools
import hashlib
import inspect
import io
import pickle
import sys
import types
import zlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from nnm_gym.support.checks import InputError, describe
from nnm_gym.support.installed import is_installed


class Frozen(bytes):
    """A pickle from `freeze`."""

    def thaw(self, outside: Sequence[Any] = ()) -> Any:
        """Unpickle a new copy. `outside` replaces the objects that `freeze` left out."""
        return _Unpickler(self, outside).load()


def freeze(thing: Any, outside: Sequence[Any] = (), owner: Any = None) -> Frozen:
    """Pickle an object, leaving out the objects in `outside`, which `thaw` must then supply.

    Where possible, the pickle includes the globals of the user's module, since an agent may keep
    its state there. That is the module that defines `owner`, or by default `thing`.
    """
    module = _own_module(thing if owner is None else owner)
    if module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception), ExitStack() as stack:  # a global may be a lock or an open file
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return _dumps(thing, outside)
    try:
        return _dumps(thing, outside)
    except Exception as error:
        raise InputError(
            f"each episode needs its own copy of the agent, but copying failed ({describe(error)})"
        ) from None


def is_library(module_name: str | None) -> bool:
    """Whether a module is part of Python, of an installed library or of this package."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return not file or module.__name__.partition(".")[0] == "nnm_gym" or is_installed(file)


def _own_module(thing: Any) -> types.ModuleType | None:
    """The module that defines `thing`, if that is the user's."""
    thing = thing.func if isinstance(thing, functools.partial) else thing
    named = inspect.isroutine(thing) or inspect.isclass(thing)
    name = getattr(thing if named else type(thing), "__module__", None) or ""
    return None if is_library(name) else sys.modules.get(name)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any, outside: Sequence[Any]) -> None:
        super().__init__(file)
        self._places = {id(each): place for place, each in enumerate(outside)}

    def persistent_id(self, obj: Any) -> int | None:
        return self._places.get(id(obj))

    def reducer_override(self, obj: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch is not None and isinstance(obj, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            return load_script, (obj.save_to_buffer(),)
        if isinstance(obj, gym.Space) and obj._np_random is None:
            return _seeded, (cloudpickle.dumps(obj),)
        reduced = super().reducer_override(obj)
        with_state = isinstance(reduced, tuple) and len(reduced) > 2
        if with_state and isinstance(obj, type) and not issubclass(obj, enum.Enum):
            # cloudpickle would reuse the original class on loading, and overwrite its attributes.
            bases = vars(obj).get("__orig_bases__", obj.__bases__)
            return _empty_class, (obj.__name__, bases, type(obj), obj.__module__), *reduced[2:]
        return reduced


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, outside: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._outside = outside

    def persistent_load(self, place: Any) -> Any:
        return self._outside[place]


def _empty_class(name: str, bases: tuple[Any, ...], metaclass: type, module: str) -> type:
    return types.new_class(
        name, bases, {"metaclass": metaclass}, lambda body: body.update(__module__=module)
    )


def _dumps(thing: Any, outside: Sequence[Any]) -> Frozen:
    file = io.BytesIO()
    _Pickler(file, outside).dump(thing)
    return Frozen(file.getvalue())


def _seeded(pickled: bytes) -> Any:
    """Unpickle an unseeded space, and seed it from NumPy's global generator.

    That generator has the episode's seed.
    """
    space = pickle.loads(pickled)
    space.seed(zlib.crc32(np.random.get_state()[1].tobytes()))  # type: ignore[index]  # noqa: NPY002
    return space


def load_script(data: bytes) -> Any:
    """Load a TorchScript module, which has its own format and cannot be pickled."""
    import torch

    return torch.jit.load(io.BytesIO(data), "cpu")  # type: ignore[no-untyped-call]


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
