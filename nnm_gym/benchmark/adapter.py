"""Give any function or object the full `predict` protocol, or refuse it before it is scored."""

import inspect
from itertools import takewhile
from typing import Any

import numpy as np

from nnm_gym.benchmark.conditions import Env
from nnm_gym.checks import InputError
from nnm_gym.controllers import Controller

_OPTIONAL = ("state", "episode_start", "deterministic")


def adapt(policy: Any, env: Env) -> Any:
    """Something with `predict(observation, state, episode_start, deterministic)`."""
    if not isinstance(policy, Controller):
        _require_spaces(policy, env)
        return _Adapter(policy)
    own = Controller(env)
    if policy.dt != own.dt or policy._limits.tolist() != own._limits.tolist():
        raise InputError(
            "it is a controller that was set up for another torque limit or frame_skip; "
            'pass "package.module:factory" to have one made for each env'
        )
    return policy


class _Adapter:
    """Passes the arguments that the policy takes: by their names, or else by their places."""

    def __init__(self, policy: Any) -> None:
        self._call = getattr(policy, "predict", policy)
        if inspect.isclass(policy) or not callable(self._call):
            raise InputError(f"expected a function or an object with predict, got {policy!r}")
        self._placed, self._named = 0, list[str]()
        try:
            signature = inspect.signature(self._call)
        except ValueError:  # some built-in functions have none
            return
        others, is_method = list(signature.parameters.values())[1:], self._call is not policy
        names = [each.name for each in others]
        if is_method:
            places = [each.name for each in others if each.kind is each.POSITIONAL_OR_KEYWORD]
            self._placed = len(list(takewhile(lambda name: name not in _OPTIONAL, places[:3])))
        takes_all = is_method and any(each.kind is each.VAR_KEYWORD for each in others)
        self._named = [key for key in _OPTIONAL[self._placed :] if takes_all or key in names]
        try:
            signature.bind(*range(1 + self._placed), **dict.fromkeys(self._named))
        except TypeError as error:
            raise InputError(f"it cannot be called with an observation: {error}") from None

    def predict(self, observation: Any, *optional: Any) -> Any:
        named = {key: optional[_OPTIONAL.index(key)] for key in self._named}
        result = self._call(observation, *optional[: self._placed], **named)
        with_state = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
        return result if with_state else (result, None)


def _require_spaces(policy: Any, env: Env) -> None:
    observations = getattr(policy, "observation_space", env.observation_space)
    actions = getattr(policy, "action_space", env.action_space)
    if getattr(observations, "shape", None) != (6,):
        raise InputError(f"its observation space is {observations}, but the env's has shape (6,)")
    bounds = [np.ravel(getattr(actions, key, ())).tolist() for key in ("low", "high")]
    if bounds != [[-1, -1], [1, 1]]:
        raise InputError(f"its action space is {actions}, but the env's is {env.action_space}")
