"""Who takes part: a shipped controller, an agent's file, a factory, or any object or function."""

import hashlib
import importlib
import inspect
import os
import pickle
import random
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from nnm_gym import controllers
from nnm_gym.benchmark.adapter import adapt
from nnm_gym.benchmark.conditions import Env, make_env
from nnm_gym.benchmark.episode import describe
from nnm_gym.checks import Array, InputError, MissingExtra, one_of, require_extra
from nnm_gym.envs.task import Task
from nnm_gym.physics.upright import GOAL

_MAX_STEPS = 20_000_000  # an episode's record takes 56 bytes a step
_FACTORY = re.compile(r"[\w.]+:[\w.]+")


@dataclass(frozen=True)
class Entrant:
    """One policy, in a form that can travel to a worker.

    Attributes:
        name: its row. Several training seeds of one method share it.
        member: its place among those.
        build: makes a fresh policy for an env.
        source: the digest of its file or code; for a shipped controller, "shipped".
        probed: whether its actions belong to its identity too, as its code may load anything.
    """

    name: str
    member: int
    build: Callable[[Env], Any]
    source: str
    probed: bool = False

    def policy(self, env: Env, seed: int) -> Any:
        """A fresh policy with Stable-Baselines3's `predict`, and its likely randomness seeded."""
        seed_everything(seed)
        policy = adapt(self.build(env), env)
        seed_everything(seed)  # again, as building may have imported PyTorch
        if isinstance(policy, controllers.Controller):
            policy.set_random_seed(seed)
        return policy

    def fingerprint(self, task: Task) -> str:
        """Tells this policy from another of the same name. Also refuses one that cannot run."""
        if task.max_steps > _MAX_STEPS:
            raise InputError(
                f"an episode of {task.time_limit:g} s has too many steps to keep; set a time limit"
            )
        env = make_env(task)
        try:
            policy = self.policy(env, 0)
        except (InputError, MissingExtra) as error:
            if self.source == "shipped":
                raise
            raise type(error)(f"agent {self.name!r}: {error}") from None
        except Exception as error:
            raise InputError(f"agent {self.name!r} cannot be built: {describe(error)}") from error
        loaded = policy._loaded() if isinstance(policy, controllers.Controller) else []
        answers = [hashlib.sha256(array.tobytes()).hexdigest() for array in loaded]
        for state in _probes() if self.probed else ():
            observation, _ = env.reset(options={"state": state})
            try:
                action = np.asarray(
                    policy.predict(observation, None, np.array([True]), True)[0], float
                )
            except Exception as error:  # it will be recorded as failed, episode by episode
                answers.append(type(error).__name__)
                continue
            if action.shape != (2,):
                raise InputError(
                    f"agent {self.name!r} gives actions of shape {action.shape}, not (2,)"
                )
            answers.append(f"{action[0]:.4g} {action[1]:.4g}")
        return digest(self.source.encode(), *map(str.encode, answers))


def _probes() -> Array:
    """States whose actions identify a policy: about hanging and upright, at every distance."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (64, 4)) * np.geomspace(1e-4, 30, 64)[:, None]
    return np.vstack([offsets, offsets + GOAL])


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)


def shipped(name: str) -> Entrant:
    one_of("controller", name, controllers.names())
    return Entrant(name, 0, partial(controllers.make, name), "shipped")


def entrant_of(spec: str) -> Entrant:
    """A baseline by its name, or else the agent that `spec` points to."""
    if spec in controllers.names() or not set(spec) & set("./:\\"):
        return shipped(spec)
    return Entrant(spec, 0, *_recipe(spec))


def entrants_of(agents: Mapping[str, Any]) -> list[Entrant]:
    """An entrant for each agent. A list of agents is the training seeds of one row."""
    if not isinstance(agents, Mapping):
        raise InputError(f"agents must be a dict from names to agents, got {type(agents).__name__}")
    entrants = []
    for name, given in agents.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"an agent's name must be printable text, got {name!r}")
        if name in controllers.names():
            raise InputError(f"the name {name!r} belongs to a baseline; give the agent another")
        if not (members := given if isinstance(given, list) else [given]):
            raise InputError(f"agent {name!r} is an empty list")
        entrants += [Entrant(name, i, *_recipe(each)) for i, each in enumerate(members)]
    return entrants


def _recipe(agent: Any) -> tuple[Callable[[Env], Any], str, bool]:
    """An entrant's `build`, `source` and `probed`."""
    agent, statistics = agent if isinstance(agent, tuple) and len(agent) == 2 else (agent, None)
    path = Path(agent) if isinstance(agent, str | os.PathLike) else None
    if path is not None and path.suffix == ".zip" and path.is_file():
        require_extra("rl", "stable_baselines3")
        from nnm_gym.training.saved import load_policy, read_files

        files = read_files(path, statistics)
        return partial(_ignoring_env, load_policy, files), digest(*files), False
    if statistics is not None:
        raise InputError("a VecNormalize file goes with the path of a Stable-Baselines3 zip")
    if path is None:
        if hasattr(agent, "get_vec_normalize_env"):
            from nnm_gym.training.saved import policy_of

            agent = policy_of(agent)
        try:
            frozen = cloudpickle.dumps(agent)
        except Exception as error:
            raise InputError(
                f"each episode needs its own copy of the agent, which fails ({describe(error)}); "
                'pass "package.module:factory" instead'
            ) from None
        return partial(_ignoring_env, pickle.loads, frozen), _code_digest(agent), True
    if path.suffix == ".npz":
        loaded = controllers.Agent.load(path)
        return partial(controllers.AgentController, agent=loaded), digest(path.read_bytes()), False
    if path.suffix != ".zip" and _FACTORY.fullmatch(str(agent)):
        build = partial(_from_factory, str(agent), str(Path.cwd()))
        return build, _code_digest(inspect.getmodule(_factory(*build.args))), True
    problem = "is of no known kind" if path.exists() else "does not exist"
    raise InputError(
        f"agent {agent} {problem}; expected PATH.zip, PATH.npz or package.module:factory"
    )


def _ignoring_env(load: Callable[[Any], Any], stored: Any, env: Env) -> Any:
    return load(stored)


def _factory(spec: str, folder: str) -> Any:
    """The named callable. `folder` lets a worker find a module beside the user, too."""
    if folder not in sys.path:
        sys.path.append(folder)
    module, _, name = spec.partition(":")
    try:
        return attrgetter(name)(importlib.import_module(module))
    except Exception as error:
        raise InputError(f"agent {spec} cannot be imported: {describe(error)}") from None


def _from_factory(spec: str, folder: str, env: Env) -> Any:
    factory = _factory(spec, folder)
    return factory(env) if inspect.signature(factory).parameters else factory()


def _code_digest(thing: Any) -> str:
    named = inspect.ismodule(thing) or inspect.isroutine(thing)
    try:
        return digest(inspect.getsource(thing if named else type(thing)).encode())
    except (OSError, TypeError):
        return digest()


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
