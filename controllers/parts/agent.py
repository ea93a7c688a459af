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

RAW = "observation"  # the "features" setting of a network that takes plain observations

MIRROR = np.array([1.0, -1, 1, -1, -1, -1])  # the signs of an observation's mirror image
SHOULDER_SPEED = 4  # the index of q̇1 in an observation

_FORMAT = Format("agent", 3, ("torque_limit", "parameters"))


class Agent:
    """A trained multilayer perceptron that maps observations to actions, or to a value.

    Use `Agent.load` to read one from a file. These keys of `settings` describe the network:

    - "features": the name of the function that turns an observation into the network's input.
    - "widths": the sizes of the layers, from input to output.
    - "activation" and "output": the activation functions of the hidden layers and of the last one.
    - "mirrored": whether the left–right symmetry is built in. A mirrored policy is
        `(f(x) − f(−x)) / 2`. A mirrored value network averages its first layer over x and −x.
    - "fold_below": if present, the policy is −f(−x) where the shoulder's speed is below this value,
        and f(x) elsewhere.
    - "history": how many of the latest observations the input holds, oldest first.

    Args:
        stored: The contents of an agent's file: its pendulum, settings and arrays.

    Attributes:
        pendulum: The pendulum that the agent was trained for.
        torque_limit: The torque limit that it was trained for, in N·m, shape `(2,)`.
        parameters: All weights and biases in one flat array. Each layer has a weight matrix of
            shape `(inputs, outputs)`, followed by a bias.
        settings: The keys above, and a record of how the agent was trained.
        history: How many observations the network takes.
        is_value: Whether this is a value network for `fvi`, which returns no actions.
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
            raise InputError(
                "a network with a history must take raw observations, with no fold_below"
            )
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
        """Evaluate the network on a batch.

        Args:
            observations: Shape `(n, 6 * history)`.

        Returns:
            The actions, shape `(n, 2)`. A value network returns logits instead, shape `(n, 1)`.
        """
        features = self._features
        if self.is_value:
            assert isinstance(features, MomentumFeatures)
            inputs = features(observations)
            return forward(self._network, inputs) + prior_logit(features, inputs)[:, None]
        # Round to float32 as in training, since the fine-scale features magnify any difference.
        x: Any = observations.astype(np.float32)
        if features is not None:
            x = features(x).astype(np.float32)
        if self._fold_below is not None:
            backward = x[:, SHOULDER_SPEED, None] < self._fold_below
            actions = forward(self._network, np.where(backward, x * MIRROR, x))
            return np.where(backward, -actions, actions)
        return forward(self._network, np.ascontiguousarray(x, float))

    def save(self, path: PathLike) -> None:
        """Write the agent to an `.npz` file, atomically.

        Args:
            path: The file to write.
        """
        _FORMAT.write(path, self._stored)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read an agent from an `.npz` file.

        Args:
            path: A file that `save` or `nnm-gym train` wrote.

        Returns:
            The agent.
        """
        stored = _FORMAT.read(path)
        try:
            return cls(stored)
        except InputError as error:
            raise _FORMAT.damaged(path, str(error)) from None


def prior_logit(features: MomentumFeatures, inputs: Any) -> Any:
    """The baseline that is added to a value network's output.

    It is minus the time needed to correct the energy, in units of the discount horizon. `inputs`
    are features (..., 22), as an array or a tensor.
    """
    return -abs(inputs[..., features.ROOT_ERROR]) * (features.climb / features.horizon)
