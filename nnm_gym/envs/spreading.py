"""One value of a setting, or one for each sub-env, as a list with a value for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnm_gym.checks import InputError, numbers


def spread(name: str, value: Any, n: int, *, pairs_first: bool = True) -> list[Any]:
    """With two sub-envs, two bare torque limits are (shoulder, elbow) only if `pairs_first`."""
    if name == "state":
        return list(value) if np.ndim(value) == 2 and len(value) == n else [value] * n
    if name == "torque_limit":
        return _limits(value, n, pairs_first)
    many = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim)
    if isinstance(value, str) or not many:
        return [value] * n
    if len(value) != n:
        raise InputError(
            f"{name} must be one value, or {n}, one for each sub-env; got {len(value)}"
        )
    return list(value)


def _limits(value: Any, n: int, pairs_first: bool) -> list[tuple[float, float]]:
    if isinstance(value, list | tuple) and len(value) == n and any(map(np.ndim, value)):
        value = [each if np.size(each) != 1 else [np.ravel(each)[0]] * 2 for each in value]
    limits = numbers("torque_limit", value)
    if limits.shape == () or (limits.shape == (2,) and (pairs_first or n != 2)):
        return [tuple(np.full(2, limits).tolist())] * n
    if limits.shape not in ((n,), (n, 1), (n, 2)):
        raise InputError(
            f"torque_limit must be a number, a pair, or of shape ({n}, 2), ({n}, 1) or ({n},), "
            f"got shape {limits.shape}"
        )
    pairs: dict[Any, Any] = {}  # equal ones become one object, and are then checked only once
    rows = map(tuple, np.broadcast_to(limits.reshape(n, -1), (n, 2)).tolist())
    return [pairs.setdefault(row, row) for row in rows]
