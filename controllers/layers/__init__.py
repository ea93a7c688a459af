"""A controller is a stack of layers around a control law:

    observation → state estimator → friction layer → law → catch → action

In each step, `before` runs from the outermost layer in, then the law, and then `after` from the
innermost out. All of them read and change the same `Signals`.
"""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from nnm_gym.support.checks import Array, numbers
from nnm_gym.support.records import Fields, Records

BUILT_IN = ("estimator", "friction", "catch")  # the names of the package's own layers


@dataclass(slots=True)
class Signals:
    """The values that pass through a controller's layers in one step, for n sub-envs.

    Attributes:
        observations: Shape `(n, 6)`. A layer may replace them for the inner layers and the law.
        limits: The motors' torque limits in N·m, shape `(n, 2)`.
        spare: The part of `limits` that the outer layers leave, in N·m, shape `(n, 2)`. The
            model-based laws and `swing_up` plan within it. Networks, `act` and the stored plan of
            `min-time` ignore it, so to restrict those, clip `torques` instead.
        torques: The torques in N·m, shape `(n, 2)`. They are zero until the control law has run,
            and are clipped to `limits` after the last layer.
        memories: Each layer's memory, by the layer's name.
    """

    observations: Array
    limits: Array
    spare: Array
    torques: Array
    memories: dict[str, Records]


class Layer:
    """A processing step around a controller's law. Add one with `Controller.add_layer`.

    A subclass overrides `before`, `after` or both. Both receive the layer's `memory`, a structured
    array with one record for each sub-env. A record is zero when its episode starts. Change it in
    place, as in `memory["steps"] += 1`.

    Attributes:
        name: The key of the layer's memory in `Controller.layer_memories`.
        fields: The name and the shape of each field of the memory, such as `{"steps": ()}`.
    """

    name = "layer"
    fields: Fields = MappingProxyType({})

    def before(self, signals: Signals, memory: Records) -> None:
        """Run before the control law. It may change `signals.observations` or `signals.spare`.

        Args:
            signals: The values of this step, to be changed in place.
            memory: The layer's records, shape `(n,)`.
        """

    def after(self, signals: Signals, memory: Records) -> None:
        """Run after the control law. It may change `signals.torques`.

        Args:
            signals: The values of this step, to be changed in place.
            memory: The layer's records, shape `(n,)`.
        """


def check_signals(signals: Signals, layer: Layer) -> None:
    """Raise unless what a user's layer has left is finite, and has the right shapes."""
    for name, width in (("observations", 6), ("spare", 2), ("torques", 2)):
        what = f"signals.{name} after the layer {layer.name!r}"
        checked = numbers(what, getattr(signals, name), (len(signals.limits), width))
        setattr(signals, name, np.ascontiguousarray(checked))
