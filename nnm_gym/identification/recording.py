"""A recording of a pendulum's motion, as angles or as markers in a video, and its checks."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from nnm_gym.support.checks import Array, InputError, numbers

SHORTEST = 2.0  # s
LONGEST = 7200.0  # s
_SLOWEST_STEP = 0.051  # s; slower logs miss the motion, and are usually in milliseconds
# An interval counts as a gap if it exceeds both this many median steps and this time in s.
_GAP_STEPS, _GAP_TIME = 5, 0.05
_MOST_REPEATS = 0.1  # the fraction of rows that may repeat the previous time with new angles
_RIGID = 0.06  # the most that a link's length may scatter, as a fraction of that length
_STRAY = 8.0  # a frame with a length this many scatters off has a marker in the wrong place
_STILL = 0.05  # a marker that moves less than this fraction of another is on the shoulder


def longest_loss(step: float) -> float:
    """The longest time in s between two angles, with rows every `step` seconds."""
    return max(_GAP_STEPS * step, _GAP_TIME)


class Recording:
    """The angles and torques of a pendulum over time.

    A row with the same time as the previous row is dropped. A recording must last from 2 s to
    2 hours, with at least 20 rows per second and no gaps.

    Args:
        time: The times in s, with shape `(n,)`. They need not be evenly spaced.
        angles: The joint angles in rad, with shape `(n, 2)`, wrapped or not. `fit` finds their
            zeros and directions, and whether the second is relative to the first link.
        torques: The torques in N·m, with shape `(n, 2)`. Each acts from its row until the next.
            They are None for a free swing.
        speeds: The joint speeds as the controller receives them, in rad/s, with shape `(n, 2)`.
            They are only used to estimate the rig.
        name: The name of the recording in messages and tables.
        lines: The line number of each row in its file, for error messages.
        lost: For each row, whether its angles were lost. Its torques still count.

    Attributes:
        name: The name of the recording.
        time: The times of the rows that were kept, in s from the first, with shape `(m,)`.
        angles: The angles of those rows in rad, with shape `(m, 2)`.
        torques: The torques of those rows in N·m, with shape `(m, 2)`.
        speeds: The speeds of those rows in rad/s, with shape `(m, 2)`, or None.
        lost: Whether the angles of each of those rows were lost, with shape `(m,)`.
        from_markers: Whether the angles were computed from the positions of markers.
        step: The median time between two rows, in s.
        remarks: What `read` left out of the file, as sentences.
    """

    def __init__(
        self,
        time: ArrayLike,
        angles: ArrayLike,
        torques: ArrayLike | None = None,
        speeds: ArrayLike | None = None,
        name: str = "the recording",
        lines: ArrayLike | None = None,
        lost: ArrayLike | None = None,
    ) -> None:
        self.name, times = name, numbers("time", time)
        if times.ndim != 1:
            raise InputError(f"time must have shape (n,), got {times.shape}")
        torques = np.zeros((len(times), 2)) if torques is None else torques
        lost = np.zeros(len(times), bool) if lost is None else np.asarray(lost, bool)
        if lost.shape != times.shape:
            raise InputError(f"lost must have shape {times.shape}, got {lost.shape}")
        given = {"angles": angles, "torques": torques, "speeds": speeds}
        columns = {k: numbers(k, x, (len(times), 2)) for k, x in given.items() if x is not None}
        self._word = "row" if lines is None else "line"
        self._lines: Any = np.arange(len(times)) if lines is None else np.asarray(lines)

        kept = self._rows_in_order(times, columns["angles"])
        self._lines, self.time = self._lines[kept], times[kept] - times[0]
        self.angles: Array = columns["angles"][kept]
        self.torques: Array = columns["torques"][kept]
        self.speeds: Array | None = None if speeds is None else columns["speeds"][kept]
        self.lost = lost[kept]
        self.from_markers = False
        self.remarks: list[str] = []
        self.step = float(np.median(np.diff(self.time)))
        self._require_a_steady_clock()

    @classmethod
    def of_markers(
        cls,
        time: ArrayLike,
        points: ArrayLike,
        name: str = "the recording",
        lines: ArrayLike | None = None,
    ) -> "Recording":
        """Make the recording of a free swing from the positions of markers in a video.

        Args:
            time: The times in s, with shape `(n,)`.
            points: The x and y of the elbow and of a point on the second link, and perhaps of the
                shoulder, with shape `(n, 2, 2)` or `(n, 3, 2)`. The points may be in any order and
                unit, and are NaN where a marker was not seen.
            name: The name of the recording in messages and tables.
            lines: The line number of each row in its file, for error messages.

        Returns:
            The recording.
        """
        try:
            angles, lost = _angles_of(np.asarray(points, float))
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        recording = cls(time, angles, name=name, lines=lines, lost=lost)
        recording.from_markers = True
        return recording

    def _error_at(self, row: Any, problem: str) -> InputError:
        return InputError(f"{self.name}: {self._word} {self._lines[row]}: {problem}")

    def _rows_in_order(self, times: Array, angles: Array) -> Any:
        steps = np.diff(times)
        if len(back := np.flatnonzero(steps < 0)):
            was, now = times[back[0] : back[0] + 2]
            raise self._error_at(
                back[0] + 1,
                f"the time goes back from {was:.9g} to {now:.9g}; give each run a file of its own",
            )
        if np.count_nonzero(steps) < 20:
            raise InputError(f"{self.name} has only {len(times)} rows, or its time stands still")
        repeats = np.flatnonzero((steps == 0) & np.diff(angles, axis=0).any(axis=1))
        if len(repeats) > _MOST_REPEATS * len(times):
            raise self._error_at(
                repeats[0] + 1,
                f"the time repeats in {len(repeats)} rows, so its clock or its digits are too "
                "coarse; if the rows are evenly spaced, give --rate",
            )
        return np.append(True, steps > 0)

    def _require_a_steady_clock(self) -> None:
        if self.step > _SLOWEST_STEP:
            raise self._error_at(
                1,
                f"the time advances by {self.step:g} per row, but a fit needs 20 rows per second; "
                'if the time is in milliseconds, name its column "time [ms]"',
            )
        if len(seen := np.flatnonzero(~self.lost)) < 20:
            raise InputError(f"{self.name} has angles in only {len(seen)} rows")
        steps = np.diff(self.time[seen])
        if len(gaps := np.flatnonzero(steps > longest_loss(self.step))):
            problem = f"there is a gap of {steps[gaps[0]]:.3g} s in the angles; split the file here"
            raise self._error_at(seen[gaps[0]] + 1, problem)
        if not SHORTEST <= self.time[-1] <= LONGEST:
            raise InputError(
                f"{self.name} lasts {self.time[-1]:.4g} s; a recording must last from "
                f"{SHORTEST:g} to {LONGEST:g} s"
            )


def _angles_of(points: Array) -> tuple[Array, NDArray[np.bool_]]:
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
    shoulder: Any = None
    if points.shape[1] == 3:
        motion = np.median(np.abs(points - points.mean(axis=0)), axis=0)
        shoulder, points = points[:, motion.argmin()], np.delete(points, motion.argmin(), axis=1)
        if motion.min() < _STILL * motion.max():  # its own jitter would only add noise
            shoulder = np.median(shoulder.real) + 1j * np.median(shoulder.imag)
    return [
        np.column_stack([elbow - (_centre(elbow) if shoulder is None else shoulder), tip - elbow])
        for elbow, tip in permutations(points.T)
    ]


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
