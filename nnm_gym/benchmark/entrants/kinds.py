"""Tell what kind of agent was given, and make an entrant of it."""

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
from nnm_gym.benchmark.entrants.entrant import CURE, Entrant, Recipe, Wrap, refusal
from nnm_gym.benchmark.entrants.freezing import Frozen, digest, freeze, load_script
from nnm_gym.benchmark.entrants.modules import is_module
from nnm_gym.controllers.parts.serving import MODEL_FREE, TRAINING_SEEDS
from nnm_gym.envs.rendering import PICTURE_SETTINGS
from nnm_gym.support.checks import InputError, MissingExtra, describe, one_of, require_extra

_FACTORY = re.compile(r"[\w.]+:[\w.]+")
_FREE_NAMES = (
    "fvi",
    "mpc",
    "ppo-history",
    *MODEL_FREE,
)  # users of earlier releases could take these
_VARIANTS = {"+estimator": {"estimate_state": True}, "+raw": {"estimate_state": False}}


class Factory:
    """An agent in the one form that always works. Every other kind is adapted to this.

    Args:
        make: takes an env of the task, and gives a function from an observation (6,) to an action
            (2,). It is called anew for each episode, so that function may remember things. The env
            is for reading settings and spaces, and is not the one that is played.
    """

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make


class Wrapped:
    """An agent that acts on a wrapped env, such as one with more features or discrete actions.

    Args:
        agent: of any kind that `run` takes.
        *wrappers: from the inside out. Each takes an env and returns the wrapped one: a wrapper's
            class, a function, or "package.module:name" of either. The last may return a
            Stable-Baselines3 `VecEnv`. They are made anew for each episode.
        **picture: for wrappers that need frames, the env's `width`, `height` and `overlay`, or
            just `render_mode="rgb_array"`.
    """

    def __init__(self, agent: Any, *wrappers: Wrap | str, **picture: Any) -> None:
        for key in picture:
            one_of("argument of Wrapped", key, PICTURE_SETTINGS)
        self.agent, self.wrappers = agent, wrappers
        self.picture = picture and {"render_mode": "rgb_array"} | picture


def named(row: str) -> Entrant:
    """A controller by its name, which may end in one of the `_VARIANTS`."""
    name, plus, variant = str(row).partition("+")
    if plus:
        one_of("ending of a controller's name", plus + variant, _VARIANTS)
    options = _VARIANTS.get(plus + variant, {})
    try:
        one_of("controller", name, controllers.names())
    except InputError as error:
        raise InputError(f"{error}; or register yours in a file, and give it to --import") from None
    if maker := controllers.registered().get(name):  # a worker knows nothing of it, so it travels
        return Entrant(row, 0, Recipe(partial(_call_copy, freeze(maker), **options), probed=True))
    return Entrant(row, 0, Recipe(partial(controllers.make, name, **options), "shipped"))


def row_of(name: str, pooled: bool) -> list[Entrant]:
    """The entrants of a named row: if `pooled`, all the training seeds of a model-free baseline."""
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
            raise InputError("a baseline needs the env as it is, without --wrapper")
        return named(spec)
    return _entrant(spec, 0, Wrapped(spec, *wrappers) if wrappers else spec)


def entrants_of(agents: Mapping[str, Any]) -> list[Entrant]:
    """An entrant for each agent. A list of agents is the training seeds of one row."""
    if not isinstance(agents, Mapping):
        raise InputError(f"agents must be a dict from names to agents, got {type(agents).__name__}")
    entrants = []
    for name, given in agents.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"an agent's name must be printable text, got {name!r}")
        if name in controllers.names() and name not in _FREE_NAMES:
            raise InputError(f"the name {name!r} belongs to a baseline; give the agent another")
        if not (members := _training_seeds(given)):
            raise InputError(f"agent {name!r} is an empty list")
        entrants += [_entrant(name, i, each) for i, each in enumerate(members)]
    return entrants


def _training_seeds(given: Any) -> list[Any]:
    """The agents of one row: those of a list, of a sweep's folder, or the one that was given."""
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
    """`wrapped` are the wrappers that were named for it, if it came in a `Wrapped`."""
    if isinstance(agent, Wrapped):
        found = [imported(each) if isinstance(each, str) else each for each in agent.wrappers]
        if not all(map(callable, found)):
            raise InputError(f"each wrapper must take an env and return one, got {found!r}")
        wrappers = [partial(_call_copy, freeze(each)) for each in found or [_as_it_is]]
        drawing = [partial(_drawn_with, agent.picture)] * bool(agent.picture)
        recipe = _recipe(agent.agent, [*wrapped, *drawing, *wrappers])
        picture = agent.picture or recipe.picture
        return recipe._replace(probed=True, wrappers=[*wrappers, *recipe.wrappers], picture=picture)
    if isinstance(agent, Factory):
        return Recipe(partial(_from_factory, None, freeze(agent.make), "", wrapped), probed=True)

    agent, statistics = agent if isinstance(agent, tuple) and len(agent) == 2 else (agent, None)
    if inspect.ismethod(agent) and agent.__name__ == "predict" and _is_model(agent.__self__):
        agent = agent.__self__
    if isinstance(agent, str | os.PathLike):
        return _recipe_of_text(agent, statistics, wrapped)
    if _is_model(agent):
        from nnm_gym.benchmark.entrants.zips import live_recipe

        return live_recipe(agent, statistics, wrapped)
    _require_none(statistics)
    if isinstance(agent, controllers.Agent):
        source = digest(
            repr((agent.settings, agent.torque_limit.tolist(), agent.pendulum)).encode()
        )
        return Recipe(partial(_controller_of, agent), source)
    return Recipe(partial(_copy, freeze(agent)), probed=True)


def _recipe_of_text(given: Any, statistics: Any, wrapped: Sequence[Wrap]) -> Recipe:
    """Files are told apart by what they hold, as a name with a dot gets saved without `.zip`."""
    path = _existing(Path(given))
    if path is None and _FACTORY.fullmatch(str(given)) and Path(given).suffix != ".zip":
        _require_none(statistics)
        factory, frozen = imported(str(given)), None
        with suppress(InputError):
            frozen = freeze(factory)
        build = partial(_from_factory, str(given), frozen, str(Path.cwd()), wrapped)
        return Recipe(build, probed=True)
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
    _require_none(statistics)
    if "data.pkl" in members:
        return _recipe(_torch_file(path, scripted="constants.pkl" in members))
    if "kind.npy" in members or path.suffix == ".npz":
        return _recipe(controllers.Agent.load(path))
    raise InputError(f"{given} is of no known kind; expected a zip, an .npz or a PyTorch module")


def _existing(path: Path) -> Path | None:
    """As Stable-Baselines3 finds a model: the file, that name with `.zip`, or the folder."""
    if not path.is_file() and Path(f"{path}.zip").is_file():
        return Path(f"{path}.zip")
    return path if path.exists() else None


def _agent_in(folder: Path) -> Path:
    """Of `nnm-gym train`, or of RL Zoo: its last model, as `enjoy` takes, or else its best."""
    candidates = [
        folder / "agent.npz",
        *sorted(folder.glob(f"*{ENV_ID}.zip")),
        folder / "best_model.zip",
    ]
    if (found := next((each for each in candidates if each.is_file()), None)) is None:
        raise InputError(
            f"{folder} is no run's folder of nnm-gym train or RL Zoo; name the agent's file"
        )
    return found


def _torch_file(path: Path, scripted: bool) -> Any:
    require_extra("rl", "torch")
    import torch

    warnings.warn("a PyTorch file runs code when loaded: load only trusted ones", stacklevel=2)
    _search(str(Path.cwd()))  # for the module of its class
    try:
        module = (
            load_script(path.read_bytes())
            if scripted
            else torch.load(path, "cpu", weights_only=False)
        )
    except Exception as error:  # unpickling can raise anything
        lost = isinstance(error, ImportError | AttributeError)
        cure = "; its class must be in a module that imports from the working folder" * lost
        raise InputError(
            f"{path} is no readable PyTorch module ({describe(error)}){cure}"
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


def _require_none(statistics: Any) -> None:
    if statistics is not None:
        raise InputError("VecNormalize statistics go with a Stable-Baselines3 model or its zip")


def imported(spec: str, folder: str | None = None) -> Any:
    """The named thing. `folder`, by default the working one, may hold its module."""
    _search(folder or str(Path.cwd()))
    module, _, name = spec.partition(":")
    try:
        return attrgetter(name)(importlib.import_module(module))
    except Exception as error:
        raise InputError(f"{spec} cannot be imported: {describe(error)}") from None


def _search(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)


def _from_factory(
    spec: str | None, frozen: Frozen | None, folder: str, wrapped: Sequence[Wrap], env: Env
) -> Any:
    """By a copy, whose globals are fresh, or else by the one in its module."""

    def product(factory: Any) -> Any:
        if is_module(factory) or not callable(factory) or _is_model(factory):
            return factory  # the agent itself was named
        return factory(env) if inspect.signature(factory).parameters else factory()

    _search(folder or str(Path.cwd()))
    policy = None
    # A copy has only the globals that its code names.
    with suppress(KeyError, NameError) if spec else nullcontext():
        policy = frozen and product(frozen.thaw())
    if policy is None and spec:
        policy = product(imported(spec, folder))
    if not _is_model(policy):
        return policy
    recipe = _recipe(policy, wrapped)
    if recipe.wrappers:
        raise InputError(f"the model of a factory trained under wrappers; {CURE}")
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
    """For trying wrappers out: an env like this one that draws."""
    return make_env(env.unwrapped.task, **picture)


def _as_it_is(env: Any) -> Any:
    return env
