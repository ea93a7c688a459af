"""Rows of floats with named fields, which NumPy and Numba both read by name."""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnm_gym.support.checks import Array

Fields: TypeAlias = Mapping[str, tuple[int, ...]]  # maps each name to its shape, () for a scalar
Records: TypeAlias = NDArray[Any]  # one for each sub-env
Record: TypeAlias = Any


def record_type(fields: Fields) -> np.dtype[Any]:
    return _record_type(tuple(fields.items()))


@functools.cache  # Numba recognises a type quickly only if it is the same object
def _record_type(fields: tuple[tuple[str, tuple[int, ...]], ...]) -> np.dtype[Any]:
    layout = np.dtype([(name, float, shape) for name, shape in fields], align=True)
    return np.dtype((np.record, layout))


def width_of(kind: np.dtype[Any]) -> int:
    """Return the number of floats in one record."""
    return kind.itemsize // 8


def as_records(rows: Array, kind: np.dtype[Any]) -> Records:
    """View the first columns of contiguous `rows` as records. Writing to a field changes `rows`."""
    return np.ndarray(len(rows), kind, rows, 0, rows.strides[:1] if kind.itemsize else None)
