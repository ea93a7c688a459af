"""Call a plain PyTorch module on an observation. This file never imports PyTorch itself."""

import copy
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from nnm_gym.support.checks import InputError

_ROWS = 16  # size of the trial batch: too large for a module to mistake its rows for features


def is_module(thing: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


def as_array(value: Any) -> Any:
    """Convert a tensor to a NumPy array, and return anything else unchanged."""
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value


class ModuleCall:
    """Calls a module without gradients, in its own precision, and with the input that it expects.

    That input is a batch of one, an unbatched tensor or a NumPy array. Trial calls on copies of the
    module determine which.
    """

    def __init__(self, module: Any) -> None:
        self._module, self._torch = module, sys.modules["torch"]
        tensors = (*module.parameters(), *module.buffers())
        kinds = [each.dtype for each in tensors if each.is_floating_point()]
        self._dtype = kinds[0] if kinds else self._torch.float32
        self._form: Callable[[Any], Any] | None = None

    def __call__(self, observation: Any, alone: bool, *placed: Any, **named: Any) -> Any:
        with self._torch.no_grad():
            if alone and self._form is None:
                with self._torch.random.fork_rng(devices=[]):
                    self._form = self._find_form(observation, placed, named)
            form = self._form if alone and self._form else self._tensor
            return self._module(form(observation), *placed, **named)

    def _tensor(self, observation: Any) -> Any:
        return self._torch.tensor(np.asarray(observation), dtype=self._dtype)

    def _batch(self, observation: Any) -> Any:
        return self._tensor(observation)[None]

    def _find_form(self, observation: Any, placed: Any, named: Any) -> Callable[[Any], Any]:
        def action_for(given: Any) -> Any:
            result = copy.deepcopy(self._module)(given, *placed, **named)
            action = as_array(result[0] if isinstance(result, tuple) else result)
            if not (isinstance(action, np.ndarray) and action.size and action.shape[-1] <= 2):
                kind = (
                    f"shape {action.shape}" if hasattr(action, "shape") else type(action).__name__
                )
                raise InputError(f"the module returns {kind}, not an action; wrap it in a function")
            return action

        # A module that slices an unbatched observation may also accept a batch, but slice its
        # rows instead. So check that a batch of equal rows gets the same action in each row.
        with suppress(Exception):
            uneven = np.asarray(observation) + np.linspace(0.1, 0.4, np.shape(observation)[-1])
            rows = action_for(self._tensor([uneven] * _ROWS))
            if len(rows) == _ROWS and np.allclose(
                rows, action_for(self._batch(uneven)), 1e-4, 1e-6
            ):
                return self._batch
        failures: list[Exception] = []
        forms: list[Callable[[Any], Any]] = [self._tensor, self._batch, np.asarray]
        for form in forms:
            try:
                action_for(form(observation))
            except Exception as error:
                failures.append(error)
            else:
                return form
        raise next((each for each in failures if isinstance(each, InputError)), failures[0])
