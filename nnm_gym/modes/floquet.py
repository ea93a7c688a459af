"""The characteristic multipliers of a brake orbit, from the Jacobians of its arc's segments."""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.support.checks import Array

_MOST_GROWTH = 1e3  # of a product of Jacobians; more would round its small eigenvalues away


def multipliers(segments: Array, is_quarter: bool) -> NDArray[np.complex128]:
    """Return the 2n multipliers, largest first.

    Each of `segments` (k, 2n, 2n + 1) is a Jacobian, beside the state's rate at the segment's end.
    """
    blocks, rates, n = segments[..., :-1], segments[..., -1], segments.shape[1] // 2
    # A shift along the orbit is left out. With it, the double multiplier 1 is very ill-conditioned.
    rates = np.vstack([np.linalg.solve(blocks[0], rates[0]), rates])
    across = np.linalg.svd(rates[:, None])[2][:, 1:]
    out = across[1:] @ blocks @ across[:-1].transpose(0, 2, 1)
    # The way back is the same arc with the speeds reversed.
    first, last = (basis * np.repeat([1, -1], n) @ basis.T for basis in across[[0, -1]])
    values = _eigenvalues([*out, last, *np.linalg.inv(out[::-1]), first]) ** (1 + is_quarter)
    values = np.delete(values, np.abs(values - 1).argmin())
    values = values[np.lexsort([-values.imag, -np.log(np.abs(values)).round(6)])]
    return np.insert(values, n - 1, [1, 1])


def _eigenvalues(factors: list[Array]) -> NDArray[np.complex128]:
    """The eigenvalues of a product, last factor first, however much they differ in size.

    The cyclic matrix of k factors has every k-th root of each, and one sector holds one of each.
    """
    size, groups = len(factors[0]), factors[:1]
    for factor in factors[1:]:
        if np.abs(product := factor @ groups[-1]).max() < _MOST_GROWTH:
            groups[-1] = product
        else:
            groups.append(factor)
    shift = np.roll(np.eye(len(groups)), 1, axis=0)
    cycle = np.einsum("ij,jab->iajb", shift, groups).reshape(size * len(groups), -1)
    roots = np.linalg.eigvals(cycle).astype(complex)
    off_centre = np.abs(np.angle(roots * np.exp(-1e-3j / len(groups))))  # no real one on its edge
    return roots[off_centre.argsort()[:size]] ** len(groups)
