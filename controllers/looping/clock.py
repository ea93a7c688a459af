"""Turn the times of a loop's readings into a steady clock, and notice when the loop is too slow."""

import math
import warnings

_LOCK = 0.05  # the fraction of a reading's lateness by which the steady clock follows it
_SLOW = 1.1  # calls are too slow if they are this many steps apart, as a running mean
_SMOOTHING = 0.05  # the weight of the newest call in the running means


class Clock:
    """The times of one run, in s from its first call.

    Attributes:
        now: When the latest reading was taken. It never goes back.
        tick: The same on a clock that ticks evenly, as the controllers expect.
        jitter: The running RMS difference between the two.
    """

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.now = self.tick = -dt
        self.jitter = 0.0
        self._stamp: float | None = None  # the caller's time at `now`
        self._mean_step = dt
        self._has_warned = False

    def advance(self, stamp: float | None) -> None:
        """Go on to the next call. Without a usable time, it comes one step after the last."""
        step = self._dt
        if stamp is not None and self._stamp is not None and 0 <= stamp - self._stamp < math.inf:
            step = min(stamp - self._stamp, 1e3)  # any longer pause is alike, and would cost digits
        if stamp is not None and math.isfinite(stamp):
            self._stamp = stamp
        elif self._stamp is not None:
            self._stamp += step
        self.now += step

        self.tick += self._dt
        lateness = self.now - self.tick
        if abs(lateness) > max(self._dt / 2, 4 * self.jitter):  # a call was left out, or came twice
            self.tick = self.now
        else:
            self.tick += _LOCK * lateness
            variance = (1 - _SMOOTHING) * self.jitter**2 + _SMOOTHING * lateness**2
            self.jitter = min(math.sqrt(variance), self._dt)

        self._mean_step += _SMOOTHING * (step - self._mean_step)
        if self._mean_step > _SLOW * self._dt and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the loop is called more slowly than every {1000 * self._dt:g} ms, last after "
                f"{1000 * step:.3g} ms; call it on time, or raise frame_skip. Times are in seconds",
                stacklevel=3,
            )
