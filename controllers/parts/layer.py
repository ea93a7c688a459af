"""A controller is a stack of layers around a control law:

    observation → state estimator → friction layer → law → catch → action

In each step, `before` runs from the outermost layer in, then the law, and then `after` from the
innermost out. All of them read and change the same `Signals`.
"""

from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from nnm_gym.support.checks import Array, numbers
from nnm_gym.support.records import Fields, Records


@dataclass(slots=True)
class Signals:
    """What passes through the layers in one step, with a row for each of n sub-envs.

    Attributes:
        observations: (n, 6). A layer may replace them for those further in.
        limits: (n, 2), those of the motors, in N·m.
        spare: (n, 2), what the layers further out leave of the limits. The model-based laws and
            `swing_up` plan within it. Networks and `act` do not, so limit `torques` for those.
        torques: (n, 2), in N·m, from the law on. They are clipped to the limits at the end.
        which: (n,), the index of each row's limit among the env's distinct ones.
        memories: the records of each layer, by its name.
    """

    observations: Array
    limits: Array
    spare: Array
    torques: Array
    which: NDArray[np.intp]
    memories: dict[str, Records] = field(default_factory=dict)

    def check(self, layer: str) -> None:
        """Refuse what that layer has left, if it could not go to the motors."""
        for name, width in (("observations", 6), ("spare", 2), ("torques", 2)):
            what = f"signals.{name} after the layer {layer!r}"
            checked = numbers(what, getattr(self, name), (len(self.which), width))
            setattr(self, name, np.ascontiguousarray(checked))


class Layer:
    """One step of processing around a controller's law. `Controller.add_layer` puts it to work.

    A subclass overrides `before`, `after` or both. Their `memory` has a record for each sub-env,
    which is zero when an episode starts and is changed in place, as by `memory["steps"] += 1`.

    Attributes:
        name: under which its records are found.
        fields: the name and the shape of each thing that it remembers, such as `{"steps": ()}`.
    """

    name = "layer"
    fields: Fields = MappingProxyType({})

    def before(self, signals: Signals, memory: Records) -> None:
        """On the way to the law: change `signals.observations` or `signals.spare`."""

    def after(self, signals: Signals, memory: Records) -> None:
        """On the way to the motors: change `signals.torques`."""
