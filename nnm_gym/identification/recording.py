"""A recording of a pendulum, checked."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.support.checks import Array, InputError, numbers

SHORTEST = 2.0  # s
LONGEST = 7200.0  # s
_SLOWEST_STEP = 0.051  # s; slower logs miss the motion, and are usually in milliseconds
_GAP_STEPS, _GAP_TIME = 5, 0.05  # a gap is longer than so many usual steps, and than so many s
_MOST_REPEATS = 0.1  # the share of the rows whose time may be that of the row before


class Recording:
    """Angles and torques over time. A row whose time repeats the last one is left out.

    Args:
        time: (n,), in s. The steps need not be even.
        angles: (n, 2), in rad, wrapped or not. Zero hangs, and the elbow's is relative.
        torques: (n, 2), in N·m. Each acts from its row until the next.
        speeds: (n, 2), in rad/s, as the controller gets them. Only the rig is estimated from these.
        name: for messages and tables.
        lines: for messages, the line of each row in its file.

    Attributes:
        step: the usual time from one row to the next, in s.
    """

    def __init__(
        self,
        time: ArrayLike,
        angles: ArrayLike,
        torques: ArrayLike,
        speeds: ArrayLike | None = None,
        name: str = "the recording",
        lines: ArrayLike | None = None,
    ) -> None:
        self.name, times = name, numbers("time", time)
        if times.ndim != 1:
            raise InputError(f"time must have shape (n,), got {times.shape}")
        given = {"angles": angles, "torques": torques, "speeds": speeds}
        columns = {k: numbers(k, x, (len(times), 2)) for k, x in given.items() if x is not None}
        self._word = "row" if lines is None else "line"
        self._lines: Any = np.arange(len(times)) if lines is None else np.asarray(lines)

        kept = self._rows_in_order(times, columns["angles"])
        self._lines, self.time = self._lines[kept], times[kept] - times[0]
        self.angles: Array = columns["angles"][kept]
        self.torques: Array = columns["torques"][kept]
        self.speeds: Array | None = None if speeds is None else columns["speeds"][kept]
        self.step = float(np.median(np.diff(self.time)))
        self._require_a_steady_clock()

    def error_at(self, row: Any, problem: str) -> InputError:
        return InputError(f"{self.name}: {self._word} {self._lines[row]}: {problem}")

    def _rows_in_order(self, times: Array, angles: Array) -> Any:
        steps = np.diff(times)
        if len(back := np.flatnonzero(steps < 0)):
            was, now = times[back[0] : back[0] + 2]
            raise self.error_at(
                back[0] + 1,
                f"the time goes back from {was:.9g} to {now:.9g}; give each run a file of its own",
            )
        if np.count_nonzero(steps) < 20:
            raise InputError(f"{self.name} has only {len(times)} rows, or its time stands still")
        repeats = np.flatnonzero((steps == 0) & np.diff(angles, axis=0).any(axis=1))
        if len(repeats) > _MOST_REPEATS * len(times):
            raise self.error_at(
                repeats[0] + 1, f"the time repeats, as in {len(repeats)} rows; it needs more digits"
            )
        return np.append(True, steps > 0)

    def _require_a_steady_clock(self) -> None:
        if self.step > _SLOWEST_STEP:
            raise self.error_at(
                1,
                f"the time moves on by {self.step:g} a row, and a fit needs 20 rows a second; if "
                'that is in milliseconds, name its column "time [ms]"',
            )
        steps = np.diff(self.time)
        if len(gaps := np.flatnonzero(steps > max(_GAP_STEPS * self.step, _GAP_TIME))):
            raise self.error_at(
                gaps[0] + 1,
                f"there is a gap of {steps[gaps[0]]:.3g} s in the time, in which the torques are "
                "unknown; split the file there",
            )
        if not SHORTEST <= self.time[-1] <= LONGEST:
            raise InputError(
                f"{self.name} lasts {self.time[-1]:.4g} s; a recording must last from "
                f"{SHORTEST:g} to {LONGEST:g} s"
            )
