"""The baselines. `make(name, env)` gives a policy with Stable-Baselines3's `predict`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from nnm_gym.checks import one_of
from nnm_gym.controllers.base import Controller
from nnm_gym.controllers.energy import EnergyController
from nnm_gym.controllers.fvi import FVIController
from nnm_gym.controllers.learned import AgentController, AgentLQRController
from nnm_gym.controllers.min_time import MinTimeController
from nnm_gym.controllers.mpc import MPCController
from nnm_gym.controllers.nnm import NNMController
from nnm_gym.controllers.nnm_lp import NNMLPController
from nnm_gym.controllers.parts.agent import Agent
from nnm_gym.controllers.simple import RandomController, ZeroController

__all__ = [
    "Agent",
    "AgentController",
    "AgentLQRController",
    "Controller",
    "EnergyController",
    "FVIController",
    "MPCController",
    "MinTimeController",
    "NNMController",
    "NNMLPController",
    "RandomController",
    "ZeroController",
    "make",
    "names",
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
    "zero": ZeroController,
    "random": RandomController,
}


def names() -> list[str]:
    """The names that `make` takes."""
    return list(_MAKERS)


def make(name: str, env: Any, **options: Any) -> Controller:
    """The controller of this name, set up for a single, vector or Stable-Baselines3 env.

    `options` go to its class.
    """
    one_of("controller", name, _MAKERS)
    known = list(inspect.signature(_MAKERS[name]).parameters)
    for option in options:
        one_of(f"{name} option", option, known[1:])
    return _MAKERS[name](env, **options)
