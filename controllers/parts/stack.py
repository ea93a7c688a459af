"""The layers of one controller, and their pass around its control law."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.records import Records, as_records, record_type, width_of

# A control law: from the signals and its own memory to the torques (n, 2) in N·m.
Law = Callable[[Signals, Array], Array]


class _Entry(NamedTuple):
    layer: Layer
    record: np.dtype[Any]
    is_built_in: bool  # what the other layers leave in the signals is checked


class LayerStack:
    """Layers from the outermost in.

    Attributes:
        widths: How many numbers each layer stores for a sub-env.
    """

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self.widths: list[int] = []

    def add_built_in(self, layer: Layer) -> None:
        """Add one of the package's layers, inside the others."""
        self._insert(len(self._entries), _Entry(layer, record_type(layer.fields), True))

    def add_users(self, layer: Layer, place: int) -> None:
        """Add a user's layer, with `place` layers outside it."""
        if any(x.layer.name == layer.name and not x.is_built_in for x in self._entries):
            raise InputError(f"the controller has a layer named {layer.name!r} already")
        self._insert(place, _Entry(layer, record_type(layer.fields), False))

    def memories(self, rows: Sequence[Array]) -> tuple[dict[str, Records], dict[str, Records]]:
        """View each layer's rows as records, and return those of all layers and the built-in ones.

        Among all layers, a user's layer hides a built-in one of the same name.
        """
        every: dict[str, Records] = {}
        built_in: dict[str, Records] = {}
        for (layer, record, is_built_in), part in zip(self._entries, rows, strict=True):
            records = as_records(part, record)
            if is_built_in:
                built_in[layer.name] = records
                every.setdefault(layer.name, records)
            else:
                every[layer.name] = records
        return every, built_in

    def torques(
        self,
        law: Law,
        observations: Array,
        limits: Array,
        which: NDArray[np.intp],
        state: Sequence[Array],
    ) -> Array:
        """Run each layer's `before`, the law, and each `after`. `state` is changed in place."""
        every, built_in = self.memories(state[1:])
        no_torque = np.zeros(limits.shape)
        signals = Signals(observations, limits, limits.copy(), no_torque, which, every, built_in)
        for layer, _, is_built_in in self._entries:
            if is_built_in:
                layer.before(signals, built_in[layer.name])
            else:
                layer.before(signals, every[layer.name])
                signals.check(layer.name)
        signals.torques = law(signals, state[0])
        for layer, _, is_built_in in reversed(self._entries):
            if is_built_in:
                layer.after(signals, built_in[layer.name])
            else:
                layer.after(signals, every[layer.name])
                signals.check(layer.name)
        return signals.torques

    def _insert(self, place: int, entry: _Entry) -> None:
        self._entries.insert(place, entry)
        self.widths.insert(place, width_of(entry.record))
