"""The kinds of agent that the manual lists. Each becomes an `Entrant`, and any other is refused."""

import copy
import importlib
import inspect
import io
import os
import pickle
import random
import re
import sys
import warnings
import zipfile
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from nnm_gym import controllers
from nnm_gym.agents.entrant import OUR_IDS, Entrant, Factory, View, Wrapped, digest
from nnm_gym.envs.task import Env, make_task
from nnm_gym.support.checks import InputError, describe, require_extra

FACTORY_NAME = re.compile(r"[\w.]+:[\w.{}]+")


def adapted(given: Any) -> Entrant:
    """Return the nameless entrant of one agent, which may be in a `Wrapped`."""
    wrapped = given if isinstance(given, Wrapped) else Wrapped(given)
    wrappers = [imported(each) if isinstance(each, str) else each for each in wrapped.wrappers]
    entrant = _adapted(wrapped.agent, View(make_task(), wrappers, wrapped.picture))
    if not wrappers:
        return entrant
    return replace(entrant, source=None, wrappers=wrappers, picture=wrapped.picture)


def _adapted(agent: Any, named: View) -> Entrant:
    agent, statistics = agent if isinstance(agent, tuple) else (agent, None)
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        agent = agent.__self__
    path = existing(Path(agent)) if isinstance(agent, str | os.PathLike) else None
    members = _members(path) if path else []
    if is_model(agent) or "policy.pth" in members:
        require_extra("rl", "stable_baselines3")
        from nnm_gym.agents import sb3

        if path:
            return sb3.from_zip(path, statistics, named)
        entrant = sb3.from_model(agent, statistics, named)
        return replace(entrant, make=_Copies(entrant.make))
    if statistics is not None:
        raise InputError("VecNormalize statistics need a Stable-Baselines3 model or its zip")
    if path:
        return _from_file(path, members)
    if isinstance(agent, str) and FACTORY_NAME.fullmatch(agent):
        agent = Factory(partial(_call_by_name, agent, Path.cwd()))
    if isinstance(agent, str | os.PathLike):
        raise InputError(f"{agent} does not exist; expected a file, a run's folder or module:make")
    if isinstance(agent, Factory):
        return Entrant(partial(_from_factory, agent.make, named), is_factory=True)
    if isinstance(agent, controllers.Agent):
        kind = controllers.FVIController if agent.is_value else controllers.AgentController
        return Entrant(partial(kind, agent=agent))
    return Entrant(_Copies(partial(_ready, agent)))


def existing(path: Path) -> Path | None:
    """The agent's file: `path`, or that plus `.zip`, or the one in a run's folder."""
    of_ours = path / "agent.npz", path / "last.npz"
    of_the_zoo = *sorted(path.glob(f"{OUR_IDS}.zip")), path / "best_model.zip"
    found = next(filter(Path.is_file, [path, Path(f"{path}.zip"), *of_ours, *of_the_zoo]), None)
    if found is None and path.is_dir():
        raise InputError(f"{path} is not a run folder of nnm-gym train or RL Zoo; pass a file")
    return found


def _members(path: Path) -> list[str]:
    """All three formats are zip archives, and SB3 gives no suffix to a name that has a dot."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        return [name.rpartition("/")[2] for name in archive.namelist()]


def _from_file(path: Path, members: list[str]) -> Entrant:
    if "kind.npy" in members or path.suffix == ".npz":
        return replace(adapted(controllers.Agent.load(path)), source=digest(path.read_bytes()))
    if "data.pkl" not in members:
        raise InputError(f"{path} is no .npz, zip of Stable-Baselines3 or file of a PyTorch module")
    require_extra("rl", "torch")
    warnings.warn("a PyTorch file runs code when loaded: load only trusted ones", stacklevel=2)
    is_script = "constants.pkl" in members  # any other file runs a class that it does not hold
    make = partial(_load_module, path.read_bytes(), is_script, Path.cwd())
    return Entrant(make, digest(path.read_bytes()) if is_script else None)


def _load_module(data: bytes, is_script: bool, folder: Path, env: Env) -> Any:
    import torch

    _search(folder)  # for the module's class
    load: Any = torch.jit.load if is_script else partial(torch.load, weights_only=False)
    if not _is_module(module := load(io.BytesIO(data), "cpu")):
        raise InputError("its file holds weights, but no module")
    return _ready(module, env)


def imported(name: str, folder: Path | None = None) -> Any:
    """Import "package.module:name", also from `folder`, which is by default the working one."""
    _search(folder or Path.cwd())
    module, _, attribute = name.partition(":")
    try:
        found = importlib.import_module(module)
        return attrgetter(attribute)(found) if attribute else found
    except Exception as error:  # a user's module can raise anything
        raise InputError(f"{name} cannot be imported: {describe(error)}") from None


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _call_by_name(name: str, folder: Path, env: Env) -> Any:
    return imported(name, folder)(env)


def _from_factory(make: Any, named: View, env: Env) -> Any:
    if not is_model(agent := make(env)):
        return _ready(agent, env)
    from nnm_gym.agents import sb3

    return sb3.from_model(agent, None, named).make(env)


def is_model(agent: Any) -> bool:
    """Whether it is an algorithm or a policy of Stable-Baselines3."""
    if "stable_baselines3" not in sys.modules:
        return False
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    return isinstance(agent, BaseAlgorithm | BasePolicy)


def _is_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def _ready(agent: Any, env: Env) -> Any:
    if not _is_module(agent):
        return agent
    agent.eval()
    return agent if hasattr(agent, "predict") else Network(agent)


class Network:
    """Gives a PyTorch module a batch of observations, and then any state that it last returned."""

    batched = True

    def __init__(self, module: Any) -> None:
        self._module, self._torch = module, sys.modules["torch"]
        self._like = next(module.parameters(), self._torch.zeros(0))  # for the dtype and device
        self.reset, self._options = getattr(module, "reset", None), {}
        is_script = isinstance(module, self._torch.jit.ScriptModule)  # which has no signature
        if not is_script and "deterministic" in inspect.signature(module.forward).parameters:
            self._options["deterministic"] = True

    def predict(self, observation: Any, state: Any, episode_start: Any) -> Any:
        batch = self._like.new_tensor(observation if len(episode_start) > 1 else observation[None])
        memory = [] if state is None else [state]
        with self._torch.no_grad():
            return self._module(batch, *memory, **self._options)


class _Copies:
    """Calls a fresh copy of `make`, whose random generators are seeded from NumPy's global one."""

    def __init__(self, make: Any) -> None:
        pickler = _Pickler(file := io.BytesIO())
        try:
            pickler.dump(make)
        except Exception as error:  # a user's object can raise anything
            raise InputError(f"it cannot be copied for each episode ({describe(error)})") from None
        pickler.dump(list(pickler.generators.values()))
        self._data, self._left_out = file.getvalue(), pickler.left_out

    def __call__(self, env: Env) -> Any:
        unpickler = _Unpickler(io.BytesIO(self._data))
        unpickler.left_out = copy.deepcopy(self._left_out)
        make = unpickler.load()
        for each in unpickler.load():
            seed = int(np.random.randint(2**31))  # noqa: NPY002
            if isinstance(each, np.random.Generator):
                each.bit_generator.state = type(each.bit_generator)(seed).state
            else:
                (each.manual_seed if hasattr(each, "manual_seed") else each.seed)(seed)
        return make(env)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out classes, which loading would overwrite, and TorchScript, which has no pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.left_out, self.generators = dict[int, Any](), dict[int, Any]()
        self._unpicklable: list[Any] = [type]
        self._random = [np.random.Generator, np.random.RandomState, random.Random, gym.Space]
        if torch := sys.modules.get("torch"):
            self._unpicklable.append(torch.jit.ScriptModule)
            self._random.append(torch.Generator)

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, tuple(self._random)):
            self.generators[id(obj)] = obj
        if not isinstance(obj, tuple(self._unpicklable)):
            return None
        self.left_out[id(obj)] = obj
        return id(obj)


class _Unpickler(pickle.Unpickler):
    left_out: dict[int, Any]

    def persistent_load(self, key: int) -> Any:
        return self.left_out[key]
