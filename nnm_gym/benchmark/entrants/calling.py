"""Give any function, object or PyTorch module the full `predict` protocol."""

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from nnm_gym.checks import InputError

_PROTOCOL = ("state", "episode_start", "deterministic")
# What else people call those three. They count only in the protocol's own places.
_ALIASES = (
    r"state|hidden|memory|carry|rnn|lstm|^(h|hx|hs|hid|mem|s)$",
    "start|done|reset|first|mask",
    "^det",
)


def is_module(thing: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


class Caller:
    """Calls a policy with the observation, and with what else of the protocol it asks for by name.
    Its other arguments keep their defaults.

    Attributes:
        policy: what it calls.
        batched: whether that may take a batch. It is tried before it is believed.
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
                self._call, described, self.batched = _ModuleCall(policy), policy.forward, True
        if callable(reset := getattr(policy, "reset", None)) and _takes_nothing(reset):
            reset()
        self._is_module = isinstance(self._call, _ModuleCall)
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
            leads_on = role == 0 and any(each.name == "episode_start" for each in placed[1:2])
            required = p.default is p.empty
            named = re.search(_ALIASES[role], p.name.lower()) and (
                role or required or p.default is None
            )
            if named or leads_on or (required and is_method):
                self._given[p.name] = role, p
        if missing := [p.name for p in own if p.default is p.empty and p.name not in self._given]:
            raise InputError(
                f"it cannot be called with an observation alone, as it needs {', '.join(missing)}; "
                "pass a function that fills in the rest"
            )
        taken = {role for role, _ in self._given.values()}
        takes_all = is_method and any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._by_keyword = [role for role in range(3) if takes_all and role not in taken]
        self._remembers = 0 in taken
        # An argument that may be a memory under a name that we do not know.
        self._doubt = (
            None
            if self._remembers or not placed or placed[0].default is not None
            else placed[0].name
        )

    def predict(self, observation: Any, *optional: Any) -> tuple[Any, Any]:
        """The three `optional` are the protocol's. A batch has an `episode_start` for each row."""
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
        if state is not None and not self._remembers and (self._doubt or self._is_module):
            back = (
                f", or name the argument {self._doubt} `state` to get it back"
                if self._doubt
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


def as_array(value: Any) -> Any:
    """A tensor as an array, and anything else as it is."""
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value


class _ModuleCall:
    """A module on an array: without gradients, in its own precision, and in the first of three
    forms for which it gives an action: a batch of one, a bare tensor, or the array itself."""

    def __init__(self, module: Any) -> None:
        self._module, self._torch = module, sys.modules["torch"]
        kinds = [
            x.dtype for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()
        ]
        self._dtype = kinds[0] if kinds else self._torch.float32
        self._forms: list[Callable[[Any], Any]] = [self._batch, self._tensor, np.asarray]

    def _tensor(self, observation: Any) -> Any:
        return self._torch.tensor(np.asarray(observation), dtype=self._dtype)

    def _batch(self, observation: Any) -> Any:
        return self._tensor(observation)[None]

    def __call__(self, observation: Any, alone: bool, *placed: Any, **named: Any) -> Any:
        with self._torch.no_grad():
            if not alone:
                return self._module(self._tensor(observation), *placed, **named)
            if len(self._forms) == 1:
                return self._module(self._forms[0](observation), *placed, **named)
            failures: list[Exception] = []
            for form in self._forms:
                try:
                    result = self._module(form(observation), *placed, **named)
                except Exception as error:
                    failures.append(error)
                    continue
                first = as_array(result[0] if isinstance(result, tuple) else result)
                if isinstance(first, np.ndarray) and first.size and first.shape[-1] <= 2:
                    self._forms = [form]
                    return result
                failures.append(
                    InputError(
                        f"the module gives no action but {_kind(first)}; wrap it in a function"
                    )
                )
        raise failures[0]


def _kind(value: Any) -> str:
    return f"shape {value.shape}" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"


def _parameters(function: Any) -> list[inspect.Parameter]:
    if (schema := getattr(function, "schema", None)) is not None and hasattr(schema, "arguments"):
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return [  # TorchScript
            inspect.Parameter(
                x.name, kind, default=x.default_value if x.has_default_value() else empty
            )
            for x in schema.arguments
            if x.name != "self"
        ]
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have none
        return []


def _takes_nothing(function: Any) -> bool:
    optional = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return all(p.default is not p.empty or p.kind in optional for p in _parameters(function))
