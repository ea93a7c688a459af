"""An agent as bytes, from which each episode, in any process, gets a copy that has no past."""

import hashlib
import inspect
import io
import pickle
import random
import site
import sys
import sysconfig
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from nnm_gym.support.checks import InputError, describe

_GENERATORS = np.random.Generator | np.random.RandomState | random.Random


def freeze(thing: Any) -> bytes:
    """A pickle. Where it can, it holds the globals of the user's own module too, since an agent may
    keep its memory there."""
    module = _own_module(thing)
    if module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception), ExitStack() as stack:  # a global may be a lock or an open file
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return _dumps(thing)
    try:
        return _dumps(thing)
    except Exception as error:
        raise InputError(
            f"each episode needs its own copy of the agent, which fails ({describe(error)}); "
            'pass "package.module:factory" instead'
        ) from None


def _own_module(thing: Any) -> ModuleType | None:
    """The module that defines `thing`, unless that is an installed library or this package."""
    thing = getattr(thing, "func", thing) if type(thing).__name__ == "partial" else thing
    name = getattr(thing if inspect.isroutine(thing) else type(thing), "__module__", None) or ""
    name = thing.__module__ if inspect.isclass(thing) else name
    file = getattr(module := sys.modules.get(name), "__file__", None)
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if not file or name.startswith("nnm_gym") or any(map(Path(file).is_relative_to, libraries)):
        return None
    return module


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch is not None and isinstance(obj, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            return load_script, (obj.save_to_buffer(),)
        if isinstance(obj, _GENERATORS):
            self.generators.append(obj)
        if isinstance(obj, gym.Space) and obj._np_random is None:
            return _seeded, (cloudpickle.dumps(obj),)
        reduced = super().reducer_override(obj)
        if isinstance(reduced, tuple) and reduced[0].__name__ == "_make_skeleton_class":
            # Under its tracking number, a class loads as the one original, attributes and all.
            *description, _, extra = reduced[1]
            return reduced[0], (*description, None, extra), *reduced[2:]
        return reduced


def _dumps(thing: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(thing)
    return file.getvalue()


def _seeded(pickled: bytes) -> Any:
    """A space without a seed takes one from the global generator, and so from the episode's."""
    space = pickle.loads(pickled)
    space.seed(zlib.crc32(np.random.get_state()[1].tobytes()))  # type: ignore[index]  # noqa: NPY002
    return space


def generators_in(thing: Any) -> bytes:
    """The states of the random generators that `thing` holds."""
    pickler = _Pickler(io.BytesIO())
    with suppress(Exception):
        pickler.dump(thing)
    return pickle.dumps(pickler.generators)


def load_script(data: bytes) -> Any:
    """A TorchScript module, which has a format of its own and cannot be pickled."""
    import torch

    return torch.jit.load(io.BytesIO(data), "cpu")  # type: ignore[no-untyped-call]


def code_digest(thing: Any) -> str:
    """Of a module's, a function's, a class's or an object's class's source, if it is found."""
    named = inspect.ismodule(thing) or inspect.isroutine(thing) or inspect.isclass(thing)
    try:
        return digest(inspect.getsource(thing if named else type(thing)).encode())
    except (OSError, TypeError):
        return digest()


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
