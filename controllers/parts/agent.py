"""A trained network as plain arrays: it loads without running code, and runs on NumPy alone."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np

from nnm_gym.checks import Array, InputError, one_of, whole
from nnm_gym.controllers.features import Features
from nnm_gym.files import Format, PathLike, Stored
from nnm_gym.physics.pendulum import as_torque_limit

RAW = "observation"  # the name of no features at all

_FORMAT = Format("agent", 1, ("torque_limit", "parameters"))
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "clip": lambda x: np.minimum(np.maximum(x, -1), 1),
}


class Agent:
    """A multilayer perceptron from observations to actions.

    Its settings say how to read `parameters`: "features", the "widths" of the layers from input to
    output, the hidden "activation", the "output" function, and whether it is "mirrored", which
    makes it (f(x) − f(−x)) / 2. Each layer is a weight (inputs, outputs) and then a bias.

    Attributes:
        pendulum, torque_limit: what it was trained for.
        parameters: all weights and biases, in one row.
        settings: the above, and how it was trained.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored, self.pendulum = stored, stored.pendulum
        self.settings: Mapping[str, Any] = stored.settings
        self.torque_limit = as_torque_limit(stored.arrays["torque_limit"])
        self.parameters = parameters = stored.arrays["parameters"]
        settings = self.settings
        one_of("features", settings.get("features"), (RAW, Features.NAME))
        for key in ("activation", "output"):
            one_of(key, settings.get(key), _FUNCTIONS)
        raw = settings["features"] == RAW
        self._features = None if raw else Features(self.pendulum, self.torque_limit)

        widths = [whole("a layer's width", each) for each in np.ravel(settings.get("widths", []))]
        sizes = [size for a, b in pairwise(widths) for size in (a * b, b)]
        ends = [6 if raw else len(Features.MIRROR), 2]
        if widths[:1] + widths[-1:] != ends or parameters.shape != (sum(sizes),):
            raise InputError(f"the layers {widths} do not fit the features and the parameters")
        if raw and settings.get("mirrored"):
            raise InputError("a mirrored network needs features")
        parts = np.split(parameters.astype(float), np.cumsum(sizes)[:-1])
        self._layers = [
            (weight.reshape(-1, len(bias)), bias)
            for weight, bias in zip(parts[::2], parts[1::2], strict=True)
        ]

    def __call__(self, observations: Array) -> Array:
        """Actions (n, 2) for observations (n, 6)."""
        # Rounded as in training: the fine features would magnify the difference.
        x: Any = observations.astype(np.float32)
        if self._features is not None:
            x = self._features(x).astype(np.float32)
        mirrored = self.settings.get("mirrored")
        if mirrored:
            x = np.concatenate([x, x * Features.MIRROR])
        for weight, bias in self._layers[:-1]:
            x = _FUNCTIONS[self.settings["activation"]](x @ weight + bias)
        weight, bias = self._layers[-1]
        if mirrored:
            x, bias = (x[: len(observations)] - x[len(observations) :]) / 2, 0 * bias
        return _FUNCTIONS[self.settings["output"]](x @ weight + bias)

    def save(self, path: PathLike) -> None:
        """Write an `.npz` file, atomically."""
        _FORMAT.write(path, self._stored)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        stored = _FORMAT.read(path)
        try:
            return cls(stored)
        except InputError as error:
            raise _FORMAT.damaged(path, str(error)) from None
