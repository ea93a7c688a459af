"""The baselines. `make(name, env)` gives a policy with Stable-Baselines3's `predict`."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from nnm_gym.controllers.base import Controller, SwingUpController
from nnm_gym.controllers.control_loop import Loop
from nnm_gym.controllers.energy import EnergyController
from nnm_gym.controllers.fvi import FVIController
from nnm_gym.controllers.learned import AgentController, AgentLQRController
from nnm_gym.controllers.min_time import MinTimeController
from nnm_gym.controllers.mpc import MPCController
from nnm_gym.controllers.nnm import NNMController
from nnm_gym.controllers.nnm_lp import NNMLPController
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.controllers.simple import RandomController, ZeroController
from nnm_gym.physics.rig import RigLike
from nnm_gym.support.checks import InputError, one_of

__all__ = [
    "Agent",
    "AgentController",
    "AgentLQRController",
    "Controller",
    "EnergyController",
    "FVIController",
    "Layer",
    "Loop",
    "MPCController",
    "MinTimeController",
    "NNMController",
    "NNMLPController",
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
    "energy": EnergyController,
    "min-time": MinTimeController,
    "mpc": MPCController,
    "fvi": FVIController,
    "ppo": partial(AgentController, agent="ppo"),
    "sac": partial(AgentController, agent="sac"),
    "ppo-lqr": partial(AgentLQRController, agent="ppo"),
    "sac-lqr": partial(AgentLQRController, agent="sac"),
    "ppo-no-aids": partial(AgentController, agent="ppo-no-aids"),
    "sac-no-aids": partial(AgentController, agent="sac-no-aids"),
    "ppo-curriculum": partial(AgentController, agent="ppo-curriculum"),
    "ppo-history": partial(AgentController, agent="ppo-history"),
    "zero": ZeroController,
    "random": RandomController,
}
BASELINES = tuple(_MAKERS)
_ONCE_FREE = (
    "ppo-curriculum",
    "ppo-history",
)  # users of 0.3.0 could register these, and theirs go first
_registered: dict[str, Callable[..., Any]] = {}


def register(name: str, maker: Callable[..., Any]) -> None:
    """Name a controller of your own, so that `make`, the suites and the commands find it.

    `maker` takes the env, and gives a policy: it is a subclass of `Controller`, for one. A later
    call replaces an earlier one of the same name.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name) or name == "none":
        raise InputError(f"a controller's name is a word of letters, digits, - and _, got {name!r}")
    if name in _MAKERS and name not in _ONCE_FREE:
        raise InputError(f"the name {name!r} belongs to a baseline; give the controller another")
    if not callable(maker):
        raise InputError(f"{name!r} needs a class or a function that takes the env, got {maker!r}")
    _registered[name] = maker


def registered() -> Mapping[str, Callable[..., Any]]:
    """The makers that `register` was given, by their names."""
    return dict(_registered)


def names() -> list[str]:
    """The names that `make` takes: the baselines, and then those that were registered."""
    return list(_MAKERS | _registered)


def make(name: str, env: Any, **options: Any) -> Controller:
    """The controller of this name, set up for a single, vector or Stable-Baselines3 env.

    `options` go to its class.
    """
    one_of("controller", name, names())
    if name in _registered:
        return _registered[name](env, **options)
    known = list(inspect.signature(_MAKERS[name]).parameters)
    for option in options:
        one_of(f"{name} option", option, known[1:])
    return _MAKERS[name](env, **options)


def loop(name: str | Callable[[Any], Any], *, rig: RigLike = "encoder", **settings: Any) -> Loop:
    """A controller for a real pendulum, which takes raw angles and gives torques in N·m.

    Args:
        name: a controller's name, or a function that takes an env and gives a controller.
        rig: the sensors and the drives, as from `nnm-gym identify`.
        **settings: arguments of the env, such as `pendulum`, `torque_limit` and `frame_skip`.
    """
    return Loop(name if callable(name) else partial(make, name), rig, **settings)
