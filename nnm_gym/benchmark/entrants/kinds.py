"""Detect which kind of agent the user passed, and make an entrant of it."""

import importlib
import inspect
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from nnm_gym import ENV_ID, controllers
from nnm_gym.benchmark.conditions import Env, make_env
from nnm_gym.benchmark.entrants.entrant import WRAPPER_HINT, Entrant, Recipe, Wrap, refusal
from nnm_gym.benchmark.entrants.freezing import Frozen, digest, freeze, load_script
from nnm_gym.benchmark.entrants.modules import is_module
from nnm_gym.controllers.parts.serving import MODEL_FREE, TRAINING_SEEDS
from nnm_gym.envs.rendering import PICTURE_SETTINGS
from nnm_gym.support.checks import InputError, MissingExtra, describe, one_of, require_extra

_FACTORY_SPEC = re.compile(r"[\w.]+:[\w.]+")
# Baseline names that a user's agent may also have, for compatibility with earlier releases.
_UNRESERVED_NAMES = ("fvi", "mpc", "ppo-history", *MODEL_FREE)
_VARIANTS = {"+estimator": {"estimate_state": True}, "+raw": {"estimate_state": False}}


class Factory:
    """An agent given as a function that builds a policy for each episode.

    This form always works. Every other kind of agent is adapted to it.

    Args:
        make: takes an env of the task, and returns a function from an observation of shape `(6,)`
            to an action of shape `(2,)`, in fractions of the torque limits. `make` is called again
            for each episode, so the returned function may keep state. The env is only for reading
            settings and spaces; the episode runs on another one.

    Attributes:
        make: the function that was passed.
    """

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make


class Wrapped:
    """An agent that acts on a wrapped env, such as one with more features or discrete actions.

    Args:
        agent: an agent of any kind that `run` accepts.
        *wrappers: the wrappers, innermost first. Each takes an env and returns the wrapped env, and
            is a wrapper class, a function, or the "package.module:name" of either. The last may
            return a Stable-Baselines3 `VecEnv`. They are applied afresh in each episode.
        **picture: the env's rendering arguments, for wrappers that need frames: `width` and
            `height` in pixels and `overlay`, or just `render_mode="rgb_array"`.

    Attributes:
        agent: the agent that was passed.
        wrappers: the wrappers that were passed.
        picture: the rendering arguments, including `render_mode`, or an empty dict.
    """

    def __init__(self, agent: Any, *wrappers: Wrap | str, **picture: Any) -> None:
        for key in picture:
            one_of("argument of Wrapped", key, PICTURE_SETTINGS)
        self.agent, self.wrappers = agent, wrappers
        self.picture = picture and {"render_mode": "rgb_array"} | picture


def named(row: str) -> Entrant:
    """Return the entrant for a controller's name, which may end in one of the `_VARIANTS`."""
    name, plus, variant = str(row).partition("+")
    if plus:
        one_of("ending of a controller's name", plus + variant, _VARIANTS)
    options = _VARIANTS.get(plus + variant, {})
    try:
        one_of("controller", name, controllers.names())
    except InputError as error:
        raise InputError(f"{error}; or register yours in a file, and pass it to --import") from None
    if maker := controllers.registered().get(name):  # pickled, since workers lack the registry
        return Entrant(
            row, 0, Recipe(partial(_call_copy, freeze(maker), **options), has_user_code=True)
        )
    return Entrant(row, 0, Recipe(partial(controllers.make, name, **options), "shipped"))


def row_of(name: str, pooled: bool) -> list[Entrant]:
    """The entrants of a named row. If `pooled`, a model-free baseline has one per training seed."""
    entrant = named(name)
    if name.partition("+")[0] not in MODEL_FREE or not entrant.is_shipped:
        return [entrant]
    if not pooled:
        note = "is the best of five training seeds in validation; the standard suite pools all five"
        return [Entrant(name, 0, entrant.recipe._replace(notes=[note]))]
    notes = ["has each training seed at its last checkpoint"]
    makers = (partial(entrant.recipe.build, training_seed=seed) for seed in TRAINING_SEEDS)
    return [Entrant(name, k, Recipe(make, "shipped", notes=notes)) for k, make in enumerate(makers)]


def entrant_of(spec: str, wrappers: Sequence[str] = ()) -> Entrant:
    """A baseline by its name, or else the agent that `spec` points to."""
    plain_word = not set(spec) & set("./:\\") and _existing(Path(spec)) is None
    if spec in controllers.names() or plain_word:
        if wrappers:
            raise InputError("a baseline needs the plain env; run it without --wrapper")
        return named(spec)
    return _entrant(spec, 0, Wrapped(spec, *wrappers) if wrappers else spec)


def entrants_of(agents: Mapping[str, Any]) -> list[Entrant]:
    """Return an entrant for each agent. A list of agents forms one row, as its training seeds."""
    if not isinstance(agents, Mapping):
        raise InputError(f"agents must be a dict from names to agents, got {type(agents).__name__}")
    entrants = []
    for name, given in agents.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"an agent's name must be printable text, got {name!r}")
        if name in controllers.names() and name not in _UNRESERVED_NAMES:
            raise InputError(f"the name {name!r} belongs to a baseline; give the agent another")
        if not (members := _training_seeds(given)):
            raise InputError(f"agent {name!r} is an empty list")
        entrants += [_entrant(name, i, each) for i, each in enumerate(members)]
    return entrants


def _training_seeds(given: Any) -> list[Any]:
    """The agents of one row: the items of a list, the runs of a sweep, or `given` alone."""
    if isinstance(given, list):
        return [agent for each in given for agent in _training_seeds(each)]
    if isinstance(given, Wrapped):
        return [Wrapped(x, *given.wrappers, **given.picture) for x in _training_seeds(given.agent)]
    if isinstance(given, str | os.PathLike) and not Path(given, "agent.npz").exists():
        folders = [each for each in Path(given).glob("seed-*") if each.is_dir()]
        return sorted(folders, key=lambda each: (len(each.name), each.name)) or [given]
    return [given]


def _entrant(name: str, member: int, agent: Any) -> Entrant:
    try:
        return Entrant(name, member, _recipe(agent))
    except MissingExtra as error:
        raise MissingExtra(f"agent {name!r}: {error}") from None
    except InputError as error:
        raise refusal(name, error) from None
    except Exception as error:  # a user's wrapper can raise anything
        raise refusal(name, f"it cannot be read: {describe(error)}") from error


def _recipe(agent: Any, wrapped: Sequence[Wrap] = ()) -> Recipe:
    """Build the recipe of any kind of agent. `wrapped` holds the wrappers of an outer `Wrapped`."""
    if isinstance(agent, Wrapped):
        found = [imported(each) if isinstance(each, str) else each for each in agent.wrappers]
        if not all(map(callable, found)):
            raise InputError(f"each wrapper must take an env and return one, got {found!r}")
        wrappers = [partial(_call_copy, freeze(each)) for each in found or [_as_it_is]]
        drawing = [partial(_drawn_with, agent.picture)] * bool(agent.picture)
        recipe = _recipe(agent.agent, [*wrapped, *drawing, *wrappers])
        picture = agent.picture or recipe.picture
        return recipe._replace(
            has_user_code=True, wrappers=[*wrappers, *recipe.wrappers], picture=picture
        )
    if isinstance(agent, Factory):
        return Recipe(
            partial(_from_factory, None, freeze(agent.make), "", wrapped), has_user_code=True
        )

    agent, statistics = agent if isinstance(agent, tuple) and len(agent) == 2 else (agent, None)
    if inspect.ismethod(agent) and agent.__name__ == "predict" and _is_model(agent.__self__):
        agent = agent.__self__
    if isinstance(agent, str | os.PathLike):
        return _recipe_of_text(agent, statistics, wrapped)
    if _is_model(agent):
        from nnm_gym.benchmark.entrants.zips import live_recipe

        return live_recipe(agent, statistics, wrapped)
    _require_no_statistics(statistics)
    if isinstance(agent, controllers.Agent):
        source = digest(
            repr((agent.settings, agent.torque_limit.tolist(), agent.pendulum)).encode()
        )
        return Recipe(partial(_controller_of, agent), source)
    return Recipe(partial(_copy, freeze(agent)), has_user_code=True)


def _recipe_of_text(given: Any, statistics: Any, wrapped: Sequence[Wrap]) -> Recipe:
    """Build the recipe for a path or a "package.module:factory".

    Files are recognised by their contents, since Stable-Baselines3 does not append `.zip` to a name
    that has a dot.
    """
    path = _existing(Path(given))
    if path is None and _FACTORY_SPEC.fullmatch(str(given)) and Path(given).suffix != ".zip":
        _require_no_statistics(statistics)
        factory, frozen = imported(str(given)), None
        with suppress(InputError):
            frozen = freeze(factory)
        build = partial(_from_factory, str(given), frozen, str(Path.cwd()), wrapped)
        return Recipe(build, has_user_code=True)
    if path is None and Path(given).suffix != ".npz":
        raise InputError(
            f"{given} does not exist; expected a file, a run's folder or package.module:factory"
        )
    path = Path(given) if path is None else _agent_in(path) if path.is_dir() else path
    members = []
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        members = [name.rpartition("/")[2] for name in archive.namelist()]
    if "policy.pth" in members or path.suffix == ".zip":
        require_extra("rl", "stable_baselines3")
        from nnm_gym.benchmark.entrants.zips import zip_recipe

        return zip_recipe(path, statistics, wrapped)
    _require_no_statistics(statistics)
    if "data.pkl" in members:
        return _recipe(_torch_file(path, scripted="constants.pkl" in members))
    if "kind.npy" in members or path.suffix == ".npz":
        return _recipe(controllers.Agent.load(path))
    raise InputError(f"{given} has an unknown format; expected a zip, an .npz or a PyTorch module")


def _existing(path: Path) -> Path | None:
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


def _is_model(agent: Any) -> bool:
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
        if is_module(factory) or not callable(factory) or _is_model(factory):
            return factory  # this is the agent itself, and not a factory
        return factory(env) if inspect.signature(factory).parameters else factory()

    _add_to_sys_path(folder or str(Path.cwd()))
    policy = None
    # A copy has only the globals that its code mentions, so a dynamic look-up can fail.
    with suppress(KeyError, NameError) if spec else nullcontext():
        policy = frozen and product(frozen.thaw())
    if policy is None and spec:
        policy = product(imported(spec, folder))
    if not _is_model(policy):
        return policy
    recipe = _recipe(policy, wrapped)
    if recipe.wrappers:
        raise InputError(f"the factory's model was trained with wrappers; {WRAPPER_HINT}")
    return recipe.build(env)


def _controller_of(agent: controllers.Agent, env: Env) -> controllers.Controller:
    return (controllers.FVIController if agent.is_value else controllers.AgentController)(
        env, agent
    )


def _copy(frozen: Frozen, env: Env) -> Any:
    return frozen.thaw()


def _call_copy(frozen: Frozen, env: Any, **options: Any) -> Any:
    return frozen.thaw()(env, **options)


def _drawn_with(picture: Mapping[str, Any], env: Any) -> Env:
    """Return an env of the same task that renders frames, for testing wrappers that need them."""
    return make_env(env.unwrapped.task, **picture)


def _as_it_is(env: Any) -> Any:
    return env
