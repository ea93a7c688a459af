"""Adapt any function, object or PyTorch module to Stable-Baselines3's `predict` protocol."""

import inspect
import re
from typing import Any

import numpy as np

from nnm_gym.controllers.parts.modules import ModuleCall, as_array, is_module
from nnm_gym.support.checks import InputError

_PROTOCOL = ("state", "episode_start", "deterministic")
# Other common names for those three arguments. Each is recognised only in its usual position.
_ALIASES = (
    r"(\w+_)?(states?|hidden|memory|carry)|h|hx|hs|hid|mem|s|prev|previous|last",
    r"(episode_|is_)?(starts?|dones?|resets?|first|masks?)",
    r"det\w*",
)


class Caller:
    """Calls a policy with the observation, and with the protocol's other arguments that it names.

    Any further arguments of the policy keep their defaults.

    Attributes:
        policy: the function, object or module that is called.
        batched: whether the policy may accept a batch. A trial verifies this before the run.
        was_reset: whether the policy has a `reset()` method, which the constructor has called.
    """

    def __init__(self, policy: Any) -> None:
        self.policy, self._call = policy, getattr(policy, "predict", policy)
        self.batched = getattr(policy, "batched", False) is True
        if inspect.isclass(policy) or not callable(self._call):
            raise InputError(
                f"expected a function, a PyTorch module or an object with predict, got {policy!r}"
            )
        described = self._call
        if is_module(policy):
            policy.cpu().eval()
            if self._call is policy:
                self._call, described, self.batched = ModuleCall(policy), policy.forward, True
        reset: Any = getattr(getattr(policy, "__self__", policy), "reset", None)
        self.was_reset = callable(reset) and _takes_nothing(reset)
        if self.was_reset:
            reset()
        self._is_module = isinstance(self._call, ModuleCall)
        self._read_signature(_parameters(described), is_method=hasattr(policy, "predict"))

    def _read_signature(self, parameters: list[inspect.Parameter], is_method: bool) -> None:
        own = [p for p in parameters[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._given = {p.name: (_PROTOCOL.index(p.name), p) for p in own if p.name in _PROTOCOL}
        placed = [p for p in own if p.kind is not p.KEYWORD_ONLY][:3]
        for role, p in enumerate(placed):
            taken = {each for each, _ in self._given.values()}
            if p.name in _PROTOCOL or role in taken:
                continue
            if role and 0 not in taken:
                break
            precedes_start = role == 0 and any(each.name == "episode_start" for each in placed[1:2])
            required = p.default is p.empty
            is_flag = required or p.default is None or isinstance(p.default, bool)
            named = re.fullmatch(_ALIASES[role], p.name.lower()) and (is_flag or not role)
            if named or precedes_start or (required and is_method):
                self._given[p.name] = role, p
        if missing := [p.name for p in own if p.default is p.empty and p.name not in self._given]:
            raise InputError(
                f"it cannot be called with an observation alone, as it needs {', '.join(missing)}; "
                "pass a function that supplies the other arguments"
            )
        taken = {role for role, _ in self._given.values()}
        first = parameters[0].name if parameters else None
        takes_all = is_method and any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._by_keyword = [
            k for k in range(3) if takes_all and k not in taken and _PROTOCOL[k] != first
        ]
        self._takes_state = 0 in taken
        # An optional argument that may be a recurrent state under an unrecognised name.
        self._possible_state = (
            None
            if self._takes_state or not placed or placed[0].default is not None
            else placed[0].name
        )

    def predict(self, observation: Any, *optional: Any) -> tuple[Any, Any]:
        """Return the action and the policy's next state.

        `optional` is `(state, episode_start, deterministic)`. For a batch, `episode_start` has an
        entry for each observation.
        """
        placed, named = [], {_PROTOCOL[role]: optional[role] for role in self._by_keyword}
        for name, (role, parameter) in self._given.items():
            unset = optional[role] is None and parameter.default is not parameter.empty
            value = parameter.default if unset else optional[role]
            if parameter.kind is parameter.POSITIONAL_ONLY:
                placed.append(value)
            else:
                named[name] = value
        alone = np.size(optional[1]) == 1
        if self._is_module:
            placed.insert(0, alone)
        result, state = self._call(observation, *placed, **named), None
        if isinstance(result, tuple) and len(result) == 2 and not all(map(_is_number, result)):
            result, state = result
        returns_state = state is not None and not isinstance(state, dict)  # a dict is only info
        if returns_state and not self._takes_state and (self._possible_state or self._is_module):
            back = (
                f", or name the argument {self._possible_state} `state` to receive that value"
                if self._possible_state
                else ""
            )
            raise InputError(
                f"it returns a second value of unknown meaning; pass a function that returns the "
                f"action alone{back}"
            )
        action = as_array(result)
        padded = alone and isinstance(action, np.ndarray) and action.ndim == 2 and len(action) == 1
        return action[0] if padded else action, state


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def _parameters(function: Any) -> list[inspect.Parameter]:
    if (schema := getattr(function, "schema", None)) is not None and hasattr(schema, "arguments"):
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return [  # TorchScript
            inspect.Parameter(
                x.name, kind, default=x.default_value if x.has_default_value() else empty
            )
            for x in schema.arguments
            if x.type.kind() != "ClassType"  # the module itself
        ]
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have none
        return []


def _takes_nothing(function: Any) -> bool:
    optional = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return all(p.default is not p.empty or p.kind in optional for p in _parameters(function))
