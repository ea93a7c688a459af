"""A trained network as plain arrays: it loads without running code, and runs without PyTorch."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.learned.features import FEATURES, MomentumFeatures
from nnm_gym.physics.chain import links_of
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.physics.stored import Format, Stored
from nnm_gym.support.checks import Array, InputError, numbers, one_of, whole
from nnm_gym.support.files import PathLike

RAW = "observation"  # the "features" setting of a network that takes plain observations

MIRROR = np.array([1.0, -1, 1, -1, -1, -1])  # the signs of an observation's mirror image
SHOULDER_SPEED = 4  # the index of q̇1 in an observation

_FORMAT = Format("agent", 3, ("torque_limit", "parameters"))
FUNCTIONS = ("relu", "tanh", "clip", "silu", "linear")
_RELU, _TANH, _CLIP, _SILU, _LINEAR = range(len(FUNCTIONS))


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
        links = links_of(self.pendulum)
        self.torque_limit = as_torque_limit(stored.arrays["torque_limit"], links)
        self.parameters = parameters = stored.arrays["parameters"]
        settings = self.settings
        one_of("features", settings.get("features"), (RAW, *FEATURES))
        for key in ("activation", "output"):
            one_of(key, settings.get(key), FUNCTIONS)
        kind, mirrored = FEATURES.get(settings["features"]), bool(settings.get("mirrored"))
        self._features = None if kind is None else kind(self.pendulum, self.torque_limit)
        self.history = whole("history", settings.get("history", 1))
        if (self.history > 1 or links > 2) and (kind or "fold_below" in settings):
            raise InputError("with a history or a chain, a network has no features and no fold")

        widths = [whole("a layer's width", each) for each in np.ravel(settings.get("widths", []))]
        self.is_value = kind is MomentumFeatures and widths[-1:] == [1]
        size = sum((a + 1) * b for a, b in pairwise(widths))
        inputs = 3 * links * self.history if kind is None else len(kind.MIRROR)
        ends = [inputs, 1 if self.is_value else links]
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
            np.ones(widths[0]) if kind is None else kind.MIRROR,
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
        return _FORMAT.load(path, cls)


def prior_logit(features: MomentumFeatures, inputs: Any) -> Any:
    """The baseline that is added to a value network's output.

    It is minus the time needed to correct the energy, in units of the discount horizon. `inputs`
    are features (..., 22), as an array or a tensor.
    """
    return -abs(inputs[..., features.ROOT_ERROR]) * (features.climb / features.horizon)


class Network(NamedTuple):
    """The layers of a network, and how the mirror symmetry is built in.

    An input and its mirror image both pass through the first `twin_layers` layers. An even network
    continues with half the sum of the two results. An odd network continues with half their
    difference, and uses no biases after that.
    """

    parameters: NDArray[np.float32]  # for each layer, a weight (inputs, outputs) and then a bias
    widths: NDArray[np.intp]  # from input to output
    activation: int  # this and `output` are indices into FUNCTIONS
    output: int
    mirror: Array  # the sign of each input in the mirror image
    twin_layers: int  # zero for no symmetry
    parity: float  # +1 for even, −1 for odd


def _apply(function: int, y: Array) -> None:
    if function == _RELU:
        for j in range(len(y)):
            y[j] = max(y[j], 0.0)
    elif function == _TANH:
        for j in range(len(y)):
            y[j] = np.tanh(y[j])
    elif function == _CLIP:
        for j in range(len(y)):
            y[j] = min(max(y[j], -1.0), 1.0)
    elif function == _SILU:
        for j in range(len(y)):
            y[j] = y[j] / (1 + np.exp(-y[j]))


def _layer(block: Any, bias_share: float, x: Array, y: Array, used: NDArray[np.intp]) -> None:
    """y = x·W + bias_share·b, where `block` is W stacked on b. `used` is scratch space."""
    inputs, outputs, count = len(block) - 1, len(y), 0
    for j in range(outputs):
        y[j] = bias_share * block[inputs, j]
    for i in range(inputs):  # after a ReLU most inputs are zero
        used[count] = i
        count += x[i] != 0
    whole = count - count % 4
    for k in range(0, whole, 4):  # four at a time, as storing y is what costs most
        x0, x1, x2, x3 = x[used[k]], x[used[k + 1]], x[used[k + 2]], x[used[k + 3]]
        w0, w1, w2, w3 = block[used[k]], block[used[k + 1]], block[used[k + 2]], block[used[k + 3]]
        for j in range(outputs):
            y[j] = y[j] + x0 * w0[j] + x1 * w1[j] + x2 * w2[j] + x3 * w3[j]
    for k in range(whole, count):
        x0, w0 = x[used[k]], block[used[k]]
        for j in range(outputs):
            y[j] += x0 * w0[j]


@partial(compiled, fastmath={"contract"})
def forward(network: Network, inputs: Array) -> Array:
    """The outputs (n, last width) for `inputs` (n, first width). No row depends on its batch."""
    widths, layers = network.widths, len(network.widths) - 1
    outputs = np.empty((len(inputs), widths[layers]))
    x, y = np.empty((2, widths.max())), np.empty((2, widths.max()))
    used = np.empty(widths.max(), np.intp)
    for row in range(len(inputs)):
        for i in range(widths[0]):
            x[0, i], x[1, i] = inputs[row, i], inputs[row, i] * network.mirror[i]
        at = 0
        for k in range(layers):
            n, m = widths[k], widths[k + 1]
            block = network.parameters[at : at + (n + 1) * m].reshape(n + 1, m)
            bias_share = 0.0 if k >= network.twin_layers and network.parity < 0 else 1.0
            for twin in range(2 if k < network.twin_layers else 1):
                _layer(block, bias_share, x[twin], y[twin, :m], used)
                _apply(network.activation if k < layers - 1 else network.output, y[twin, :m])
            if k + 1 == network.twin_layers:
                for j in range(m):
                    y[0, j] = (y[0, j] + network.parity * y[1, j]) / 2
            x, y, at = y, x, at + (n + 1) * m
        for j in range(widths[layers]):
            outputs[row, j] = x[0, j]
    return outputs
