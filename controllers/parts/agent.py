"""A trained network as plain arrays: it loads without running code, and runs without PyTorch."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np

from nnm_gym.controllers.parts.features import FEATURES, MomentumFeatures
from nnm_gym.controllers.parts.network import FUNCTIONS, Network, forward
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.physics.stored import Format, Stored
from nnm_gym.support.checks import Array, InputError, numbers, one_of, whole
from nnm_gym.support.files import PathLike

RAW = "observation"  # the name of no features at all

MIRROR = np.array([1.0, -1, 1, -1, -1, -1])  # the signs of an observation's mirror image
SHOULDER_SPEED = 4  # its place in an observation

_FORMAT = Format("agent", 3, ("torque_limit", "parameters"))


class Agent:
    """A multilayer perceptron from observations to actions, or to a value.

    Its settings say how to read `parameters`: "features", the "widths" of the layers from input to
    output, the hidden "activation", the "output" function, and whether it is "mirrored". Each layer
    is a weight (inputs, outputs) and then a bias. A mirrored policy is (f(x) − f(−x)) / 2. A
    mirrored value network takes the mean of its first layer over x and −x. A policy with
    "fold_below" gives −f(−x) where the shoulder's speed is below that, and f(x) elsewhere. One
    with a "history" takes so many of the latest observations in a row, the oldest first.

    Attributes:
        pendulum, torque_limit: what it was trained for.
        parameters: all weights and biases, in one row.
        settings: the above, and how it was trained.
        history: how many observations it takes.
        is_value: whether it is the value network of `fvi`, and so gives no actions by itself.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored, self.pendulum = stored, stored.pendulum
        self.settings: Mapping[str, Any] = stored.settings
        self.torque_limit = as_torque_limit(stored.arrays["torque_limit"])
        self.parameters = parameters = stored.arrays["parameters"]
        settings = self.settings
        one_of("features", settings.get("features"), (RAW, *FEATURES))
        for key in ("activation", "output"):
            one_of(key, settings.get(key), FUNCTIONS)
        kind, mirrored = FEATURES.get(settings["features"]), bool(settings.get("mirrored"))
        self._features = None if kind is None else kind(self.pendulum, self.torque_limit)
        self.history = whole("history", settings.get("history", 1))
        if self.history > 1 and (
            kind or "fold_below" in settings or self.history > parameters.size
        ):
            raise InputError("a history needs a plain network on the observations")
        mirror = np.ones(6 * self.history) if kind is None else kind.MIRROR

        widths = [whole("a layer's width", each) for each in np.ravel(settings.get("widths", []))]
        self.is_value = kind is MomentumFeatures and widths[-1:] == [1]
        size = sum((a + 1) * b for a, b in pairwise(widths))
        ends = [len(mirror), 1 if self.is_value else 2]
        if widths[:1] + widths[-1:] != ends or parameters.shape != (size,):
            raise InputError(f"the layers {widths} do not fit the features and the parameters")
        if mirrored and (kind is None or len(widths) < 3):
            raise InputError("a mirrored network needs features and a hidden layer")
        self._fold_below = settings.get("fold_below")
        if self._fold_below is not None:
            numbers("fold_below", self._fold_below, ())
            one_of("features of a folded policy", settings["features"], [RAW])
        self._network = Network(
            parameters.astype(np.float32),
            np.array(widths, np.intp),
            FUNCTIONS.index(settings["activation"]),
            FUNCTIONS.index(settings["output"]),
            mirror,
            twin_layers=mirrored * (1 if self.is_value else len(widths) - 2),
            parity=-1.0 if mirrored and not self.is_value else 1.0,
        )

    def __call__(self, observations: Array) -> Array:
        """Actions (n, 2) for observations (n, 6 · history), or a value network's logits (n, 1)."""
        features = self._features
        if self.is_value:
            assert isinstance(features, MomentumFeatures)
            inputs = features(observations)
            return forward(self._network, inputs) + prior_logit(features, inputs)[:, None]
        # Rounded as in training: the fine features would magnify the difference.
        x: Any = observations.astype(np.float32)
        if features is not None:
            x = features(x).astype(np.float32)
        if self._fold_below is not None:
            backward = x[:, SHOULDER_SPEED, None] < self._fold_below
            actions = forward(self._network, np.where(backward, x * MIRROR, x))
            return np.where(backward, -actions, actions)
        return forward(self._network, np.ascontiguousarray(x, float))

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


def prior_logit(features: MomentumFeatures, inputs: Any) -> Any:
    """What a value network adds its output to: the time that the energy still needs, in horizons,
    negated. `inputs` are features (..., 22), as an array or a tensor."""
    return -abs(inputs[..., features.ROOT_ERROR]) * (features.climb / features.horizon)
