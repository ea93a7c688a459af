"""Compute the joint angles from the positions of markers in a video."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from nnm_gym.support.checks import Array, InputError

_RIGID = 0.06  # the most that a link's length may scatter, as a fraction of that length
_STRAY = 8.0  # a frame with a length this many scatters off has a marker in the wrong place
_STILL = 0.05  # a marker that moves less than this fraction of another is on the shoulder


def angles_of(points: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return the angles (n, 2) of points (n, markers, 2), and the frames in which they are unknown.

    The first angle counts from the picture's negative y axis, and the second from the first link.
    """
    if points.ndim != 3 or points.shape[1:] not in ((2, 2), (3, 2)):
        raise InputError(f"points must have shape (n, 2, 2) or (n, 3, 2), got {points.shape}")
    is_seen = np.asarray(np.isfinite(points).all(axis=(1, 2)))
    if is_seen.sum() < 20:
        raise InputError(f"all markers are seen in only {is_seen.sum()} frames")
    seen = points[is_seen, :, 0] + 1j * points[is_seen, :, 1]
    links = min(_possible_links(seen), key=lambda each: _scatter(each).max())
    if not (scatter := _scatter(links)).max() < _RIGID:
        raise InputError(
            "these points are not those of a double pendulum: no order of them keeps two lengths "
            "constant. Film it from straight ahead, with a camera that does not move"
        )
    errors = np.abs(np.abs(links) / np.median(np.abs(links), axis=0) - 1)
    lost = ~is_seen
    lost[is_seen] = (errors > _STRAY * scatter + 0.02).any(axis=1)
    angles = np.zeros((len(points), 2))
    angles[is_seen, 0] = np.angle(1j * links[:, 0])
    angles[is_seen, 1] = np.angle(links[:, 1] * links[:, 0].conj())
    return angles, lost


def _possible_links(points: NDArray[np.complex128]) -> list[NDArray[np.complex128]]:
    """The two links (n, 2) as complex numbers, for each order that the markers may have."""
    chains: list[tuple[Any, Any, Any]]
    if points.shape[1] == 2:
        chains = [(_centre(elbow), elbow, tip) for elbow, tip in permutations(points.T)]
    else:
        motion = np.median(np.abs(points - points.mean(axis=0)), axis=0)
        shoulder: Any = points[:, motion.argmin()]
        if motion.min() < _STILL * motion.max():  # its own jitter would only add noise
            shoulder = np.median(shoulder.real) + 1j * np.median(shoulder.imag)
        others = np.delete(points, motion.argmin(), axis=1)
        chains = [(shoulder, elbow, tip) for elbow, tip in permutations(others.T)]
    return [np.column_stack([elbow - shoulder, tip - elbow]) for shoulder, elbow, tip in chains]


def _centre(points: NDArray[np.complex128]) -> complex:
    """The centre of the circle that the points lie on, undisturbed by a few that do not."""
    middle = points.mean()
    size = np.abs(points - middle).mean() + 1e-300
    z = (points - middle) / size
    rows = np.column_stack([2 * z.real, 2 * z.imag, np.ones(len(z))])
    x, y, _ = np.linalg.lstsq(rows, np.abs(z) ** 2, rcond=None)[0]
    start = [x, y, np.abs(z - complex(x, y)).mean()]
    found = least_squares(
        lambda c: np.abs(z - complex(*c[:2])) - c[2], start, loss="cauchy", f_scale=0.02
    )
    return middle + size * complex(*found.x[:2])


def _scatter(links: NDArray[np.complex128]) -> Array:
    """The robust standard deviation of each link's length, as a fraction of that length."""
    lengths = np.abs(links)
    typical = np.median(lengths, axis=0)
    return 1.5 * np.median(np.abs(lengths - typical), axis=0) / (typical + 1e-300) + (typical == 0)
