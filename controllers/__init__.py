"""The baseline controllers, and the base classes for controllers of your own.

`make(name, env)` returns a policy that has the `predict` method of Stable-Baselines3.
"""

import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from nnm_gym.controllers.adaptive import AdaptiveController
from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.energy import EnergyController
from nnm_gym.controllers.layers import Layer, Signals
from nnm_gym.controllers.learned.agent import Agent
from nnm_gym.controllers.learned.fvi import FVIController
from nnm_gym.controllers.learned.policies import MODEL_FREE, AgentController, AgentLQRController
from nnm_gym.controllers.min_time import MinTimeController
from nnm_gym.controllers.mpc import MPCController
from nnm_gym.controllers.nnm.chain import ChainController
from nnm_gym.controllers.nnm.improved import NNMController
from nnm_gym.controllers.nnm.lp import NNMLPController
from nnm_gym.controllers.nnm_paper import PaperController
from nnm_gym.controllers.policy import Policy
from nnm_gym.controllers.simple import RandomController, ZeroController
from nnm_gym.controllers.staged import SwingUpController
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.envs.task import Task
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.limits import LINKS

if TYPE_CHECKING:
    from nnm_gym.hardware.bench import Bench
    from nnm_gym.hardware.loop import Loop, loop

__all__ = [
    "AdaptiveController",
    "Agent",
    "AgentController",
    "AgentLQRController",
    "Bench",
    "ChainController",
    "Controller",
    "EnergyController",
    "FVIController",
    "Layer",
    "Loop",
    "MPCController",
    "MinTimeController",
    "NNMController",
    "NNMLPController",
    "PaperController",
    "Policy",
    "RandomController",
    "Signals",
    "SwingUpController",
    "ZeroController",
    "loop",
    "make",
    "names",
    "register",
]

_MAKERS: dict[str, Callable[..., Controller]] = {
    "nnm-mode1": partial(NNMController, mode=1),
    "nnm-mode2": partial(NNMController, mode=2),
    "nnm-lp": NNMLPController,
    "nnm-paper-mode1": partial(PaperController, mode=1),
    "nnm-paper-mode2": partial(PaperController, mode=2),
    "energy": EnergyController,
    "min-time": MinTimeController,
    "mpc": MPCController,
    "adaptive": AdaptiveController,
    "fvi": FVIController,
    "ppo": partial(AgentController, agent="ppo"),
    "sac": partial(AgentController, agent="sac"),
    "ppo-lqr": partial(AgentLQRController, agent="ppo"),
    "sac-lqr": partial(AgentLQRController, agent="sac"),
    **{x: partial(AgentController, agent=x) for x in (*MODEL_FREE, "ppo-history", "ppo-unknown")},
    "zero": ZeroController,
    "random": RandomController,
}
BASELINES = tuple(_MAKERS)  # those of the double pendulum
_ON_A_CHAIN = {f"nnm-mode{k}": partial(ChainController, mode=k) for k in range(1, LINKS + 1)}
_MAKERS = _ON_A_CHAIN | _MAKERS
_registered: dict[str, Callable[..., Any]] = {}


def register(name: str, maker: Callable[..., Any]) -> None:
    """Give your own controller a name, so that `make`, the suites and the commands can find it.

    Registering a name again replaces the earlier controller.

    Args:
        name: A word of letters, digits, `-` and `_`. It must not be "none" or a baseline's name.
        maker: A callable that takes the env and returns a policy, such as a subclass of
            `Controller`.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name) or name == "none":
        raise InputError(f"a controller's name is a word of letters, digits, - and _, got {name!r}")
    if name in _MAKERS:
        raise InputError(f"the name {name!r} belongs to a baseline; give the controller another")
    if not callable(maker):
        raise InputError(f"{name!r} needs a class or a function that takes the env, got {maker!r}")
    _registered[name] = maker


def registered() -> Mapping[str, Callable[..., Any]]:
    """Returns the makers that were passed to `register`, by name."""
    return dict(_registered)


def names() -> list[str]:
    """List the names that `make` accepts.

    "ppo-stock", "sac-stock" and "ppo-unknown" have agents only for motors above the default.
    A chain also has "nnm-mode3" and so on, which are not listed.

    Returns:
        The names of the baselines, followed by the registered names.
    """
    return [*BASELINES, *_registered]


def is_known(name: str) -> bool:
    """Whether `make` accepts this name, for some number of links."""
    return name in _MAKERS or name in _registered


def make(name: str, env: Any, **options: Any) -> Controller:
    """Create the controller with this name, set up for an env.

    Args:
        name: The name of a baseline, or a registered one. See `names`.
        env: A single, vector or Stable-Baselines3 env. The controller reads its settings once.
        **options: Keyword arguments for the controller's class.

    Returns:
        The controller. Call its `predict` to get actions.
    """
    if not is_known(name):
        one_of("controller", name, names())
    if name in _registered:
        return _registered[name](env, **options)
    maker = _MAKERS[name]
    if name in _ON_A_CHAIN and (env if isinstance(env, Task) else tasks_of(env)[0]).links > 2:
        maker = _ON_A_CHAIN[name]
    known = list(inspect.signature(maker).parameters)
    for option in options:
        one_of(f"{name} option", option, known[1:])
    return maker(env, **options)


def __getattr__(name: str) -> Any:
    """The control loop builds on this package, so it is imported when first asked for."""
    homes = {"Bench": "bench", "Loop": "loop", "loop": "loop"}
    if name not in homes:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"nnm_gym.hardware.{homes[name]}"), name)
