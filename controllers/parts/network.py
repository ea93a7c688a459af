"""A multilayer perceptron as one compiled kernel. A row's result never depends on its batch."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.physics.jit import compiled
from nnm_gym.support.checks import Array

FUNCTIONS = ("relu", "tanh", "clip", "silu", "linear")
_RELU, _TANH, _CLIP, _SILU, _LINEAR = range(len(FUNCTIONS))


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
    """The outputs (n, last width) for `inputs` (n, first width)."""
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
