"""The `Policy` protocol, and the one way in which a function or an object becomes a policy."""

import inspect
from typing import Any, Protocol

import numpy as np

from nnm_gym.support.checks import InputError, brief

_OPTIONAL = ("state", "episode_start", "deterministic")


class Policy(Protocol):
    """Anything that has the `predict` of Stable-Baselines3."""

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> Any:
        """Return the action, and the state for the next call."""


class Caller:
    """Calls a function, or an object's `predict`, with those optional arguments that it names."""

    def __init__(self, agent: Any) -> None:
        self.agent, self._call = agent, getattr(agent, "predict", agent)
        if inspect.isclass(agent) or not callable(self._call):
            raise InputError(f"expected a function or an object with predict, got {brief(agent)}")
        parameters = list(inspect.signature(self._call).parameters.values())
        self._names = {each.name for each in parameters[1:]} & set(_OPTIONAL)
        if hasattr(agent, "predict") and any(x.kind is x.VAR_KEYWORD for x in parameters):
            self._names = set(_OPTIONAL)
        self._defaults = {x.name: x.default for x in parameters if x.default is not x.empty}

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> Any:
        state = self._defaults.get("state") if state is None else state
        given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        action, state = self._call(observation, **{x: given[x] for x in self._names}), None
        if isinstance(action, tuple) and len(action) == 2 and not all(map(_is_number, action)):
            action, state = action
        if state is not None and "state" not in self._names:
            raise InputError("it returns a second value, but has no argument `state` to take it")
        if hasattr(action, "detach"):  # a PyTorch tensor
            action = action.detach().cpu().numpy()
        is_batch_of_one = getattr(action, "ndim", 0) == 2 and len(action) == 1
        return action[0] if is_batch_of_one and len(episode_start) == 1 else action, state


def as_policy(agent: Any) -> Policy:
    """Begin an episode: call the agent's `reset()` if it has one, and return it as a `Policy`."""
    policy, owner = Caller(agent), getattr(agent, "__self__", agent)
    if callable(getattr(owner, "reset", None)):
        owner.reset()
    return policy


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()
