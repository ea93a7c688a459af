"""Detect which kind of agent the user passed, and adapt it."""

import importlib
import inspect
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from nnm_gym import ENV_ID, controllers
from nnm_gym.adapters.factory import WRAPPER_HINT, Adapted, Factory, Wrap, Wrapped
from nnm_gym.adapters.freezing import Frozen, digest, freeze, load_script
from nnm_gym.controllers.parts.modules import is_module
from nnm_gym.envs.making import Env, make_env
from nnm_gym.support.checks import InputError, describe, require_extra

_FACTORY_SPEC = re.compile(r"[\w.]+:[\w.]+")


def adapted(agent: Any, wrapped: Sequence[Wrap] = ()) -> Adapted:
    """Adapt any kind of agent. `wrapped` holds the wrappers of an outer `Wrapped`."""
    if isinstance(agent, Wrapped):
        found = [imported(each) if isinstance(each, str) else each for each in agent.wrappers]
        if not all(map(callable, found)):
            raise InputError(f"each wrapper must take an env and return one, got {found!r}")
        wrappers = [partial(call_copy, freeze(each)) for each in found or [_as_it_is]]
        drawing = [partial(_drawn_with, agent.picture)] if agent.picture else []
        inner = adapted(agent.agent, [*wrapped, *drawing, *wrappers])
        picture = agent.picture or inner.picture
        return replace(
            inner, has_user_code=True, wrappers=[*wrappers, *inner.wrappers], picture=picture
        )
    if isinstance(agent, Factory):
        return Adapted(
            partial(_from_factory, None, freeze(agent.make), "", wrapped), has_user_code=True
        )

    agent, statistics = agent if isinstance(agent, tuple) and len(agent) == 2 else (agent, None)
    if inspect.ismethod(agent) and agent.__name__ == "predict" and is_model(agent.__self__):
        agent = agent.__self__
    if isinstance(agent, str | os.PathLike):
        return _adapted_text(agent, statistics, wrapped)
    if is_model(agent):
        from nnm_gym.adapters.zips import adapted_model

        return adapted_model(agent, statistics, wrapped)
    _require_no_statistics(statistics)
    if isinstance(agent, controllers.Agent):
        source = digest(
            repr((agent.settings, agent.torque_limit.tolist(), agent.pendulum)).encode()
        )
        return Adapted(partial(_controller_of, agent), source)
    return Adapted(partial(_copy, freeze(agent)), has_user_code=True)


def _adapted_text(given: Any, statistics: Any, wrapped: Sequence[Wrap]) -> Adapted:
    """Adapt a path or a "package.module:factory".

    Files are recognised by their contents, since Stable-Baselines3 does not append `.zip` to a name
    that has a dot.
    """
    path = existing(Path(given))
    if path is None and _FACTORY_SPEC.fullmatch(str(given)) and Path(given).suffix != ".zip":
        _require_no_statistics(statistics)
        factory, frozen = imported(str(given)), None
        with suppress(InputError):
            frozen = freeze(factory)
        build = partial(_from_factory, str(given), frozen, str(Path.cwd()), wrapped)
        return Adapted(build, has_user_code=True)
    if path is None and Path(given).suffix != ".npz":
        raise InputError(
            f"{given} does not exist; expected a file, a run's folder or package.module:factory"
        )
    path = path or Path(given)
    if path.is_dir():
        path = _agent_in(path)
    members = []
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        members = [name.rpartition("/")[2] for name in archive.namelist()]
    if "policy.pth" in members or path.suffix == ".zip":
        require_extra("rl", "stable_baselines3")
        from nnm_gym.adapters.zips import adapted_zip

        return adapted_zip(path, statistics, wrapped)
    _require_no_statistics(statistics)
    if "data.pkl" in members:
        return adapted(_torch_file(path, scripted="constants.pkl" in members))
    if "kind.npy" in members or path.suffix == ".npz":
        return adapted(controllers.Agent.load(path))
    raise InputError(f"{given} has an unknown format; expected a zip, an .npz or a PyTorch module")


def existing(path: Path) -> Path | None:
    """Look for a model as Stable-Baselines3 does: the file, the name plus `.zip`, or the folder."""
    if not path.is_file() and Path(f"{path}.zip").is_file():
        return Path(f"{path}.zip")
    return path if path.exists() else None


def _agent_in(folder: Path) -> Path:
    """Find the agent's file in a run folder of `nnm-gym train` or of RL Zoo.

    For RL Zoo, this is the last model, which its `enjoy` script loads, or else the best one.
    """
    candidates = [
        folder / "agent.npz",
        *sorted(folder.glob(f"*{ENV_ID}.zip")),
        folder / "best_model.zip",
    ]
    if (found := next((each for each in candidates if each.is_file()), None)) is None:
        raise InputError(
            f"{folder} is not a run folder of nnm-gym train or RL Zoo; pass the agent's file"
        )
    return found


def _torch_file(path: Path, scripted: bool) -> Any:
    require_extra("rl", "torch")
    import torch

    warnings.warn("a PyTorch file runs code when loaded: load only trusted ones", stacklevel=2)
    _add_to_sys_path(str(Path.cwd()))  # unpickling must import the module's class
    try:
        module = (
            load_script(path.read_bytes())
            if scripted
            else torch.load(path, "cpu", weights_only=False)
        )
    except Exception as error:  # unpickling can raise anything
        lost = isinstance(error, ImportError | AttributeError)
        hint = "; its class must be in a module that imports from the working folder" * lost
        raise InputError(
            f"{path} cannot be read as a PyTorch module ({describe(error)}){hint}"
        ) from None
    if not is_module(module):
        raise InputError(
            f"{path} holds weights but no module; load them in a package.module:factory"
        )
    return module


def is_model(agent: Any) -> bool:
    """Whether it is an algorithm or a policy of Stable-Baselines3."""
    if "stable_baselines3" not in sys.modules:
        return False
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    return isinstance(agent, BaseAlgorithm | BasePolicy)


def _require_no_statistics(statistics: Any) -> None:
    if statistics is not None:
        raise InputError("VecNormalize statistics need a Stable-Baselines3 model or its zip")


def imported(spec: str, folder: str | None = None) -> Any:
    """Import "package.module:name", also searching `folder`, by default the working directory."""
    _add_to_sys_path(folder or str(Path.cwd()))
    module, _, name = spec.partition(":")
    try:
        return attrgetter(name)(importlib.import_module(module))
    except Exception as error:
        raise InputError(f"{spec} cannot be imported: {describe(error)}") from None


def _add_to_sys_path(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)


def _from_factory(
    spec: str | None, frozen: Frozen | None, folder: str, wrapped: Sequence[Wrap], env: Env
) -> Any:
    """Build a policy from a copy of the factory with fresh globals, or else from the original."""

    def product(factory: Any) -> Any:
        if is_module(factory) or not callable(factory) or is_model(factory):
            return factory  # this is the agent itself, and not a factory
        return factory(env) if inspect.signature(factory).parameters else factory()

    _add_to_sys_path(folder or str(Path.cwd()))
    policy = None
    # A copy has only the globals that its code mentions, so a dynamic look-up can fail.
    with suppress(KeyError, NameError) if spec else nullcontext():
        policy = frozen and product(frozen.thaw())
    if policy is None and spec:
        policy = product(imported(spec, folder))
    if not is_model(policy):
        return policy
    model = adapted(policy, wrapped)
    if model.wrappers:
        raise InputError(f"the factory's model was trained with wrappers; {WRAPPER_HINT}")
    return model.make(env)


def _controller_of(agent: controllers.Agent, env: Env) -> controllers.Controller:
    kind = controllers.FVIController if agent.is_value else controllers.AgentController
    return kind(env, agent)


def _copy(frozen: Frozen, env: Env) -> Any:
    return frozen.thaw()


def call_copy(frozen: Frozen, env: Any, **options: Any) -> Any:
    return frozen.thaw()(env, **options)


def _drawn_with(picture: Mapping[str, Any], env: Any) -> Env:
    """Return an env of the same task that renders frames, for testing wrappers that need them."""
    return make_env(env.unwrapped.task, **picture)


def _as_it_is(env: Any) -> Any:
    return env
