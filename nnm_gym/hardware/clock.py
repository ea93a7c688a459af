"""Turn the times of a loop's readings into a steady clock, and notice a wrong rate."""

import math
import warnings

_LOCK = 0.05  # the fraction of a reading's lateness by which the steady clock follows it
_FAST, _SLOW = 0.5, 1.1  # the bounds on the running mean of the time between calls, in steps
_STALL = 0.1  # s of calls that may repeat one time, as they do with a coarse clock
# The times of a coarse clock advance by whole ticks. So it is taken for coarse if the mean time
# between calls is right to this share of a step, and yet this many in a row are not.
_ON_TIME, _COARSE_CALLS = 0.1, 50
# A finer clock is borne. But it costs precision if its ticks are this many µs or more, and the
# calls are uneven by this share of a step, so that their times are rounded.
_ROUNDED, _UNEVEN = 1000, 0.01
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
        self._given: float | None = None  # the time that the caller gave last
        self._repeats = 0  # of that time
        self._mean_step = dt
        self._odd_steps = 0  # in a row
        self._tick_size, self._calls = 0, 0  # µs, of which every step so far was a multiple
        self._has_warned = False

    @property
    def is_stalled(self) -> bool:
        """Whether the caller's time stands still, so that its readings are old ones."""
        return self._repeats * self._dt > _STALL

    @property
    def is_rounded(self) -> bool:
        """Whether the times are rounded by enough to upset the estimate."""
        return self._tick_size >= _ROUNDED and self.jitter > _UNEVEN * self._dt

    @property
    def is_coarse(self) -> bool:
        """Whether the caller's clock ticks too seldom to tell when the readings were taken."""
        return self._odd_steps >= _COARSE_CALLS and self._is_on_time(self._mean_step)

    def _is_on_time(self, step: float) -> bool:
        return abs(step - self._dt) <= _ON_TIME * self._dt

    def advance(self, stamp: float | None) -> None:
        """Go on to the next call. Without a usable time, it comes one step after the last."""
        self._repeats = self._repeats + 1 if stamp is not None and stamp == self._given else 0
        self._given = stamp
        step = self._step_to(None if self.is_stalled else stamp)
        self.now += step
        self._odd_steps = 0 if self._is_on_time(step) else self._odd_steps + 1
        self._follow()
        self._check_rounding(step)
        self._check_rate(0.0 if self.is_stalled else step)

    def _step_to(self, stamp: float | None) -> float:
        step = self._dt
        if stamp is not None and self._stamp is not None and 0 <= stamp - self._stamp < math.inf:
            step = min(stamp - self._stamp, 1e3)  # any longer pause is alike, and would cost digits
        if stamp is not None and math.isfinite(stamp):
            self._stamp = stamp
        elif self._stamp is not None:
            self._stamp += step
        return step

    def _follow(self) -> None:
        self.tick += self._dt
        lateness = self.now - self.tick
        if abs(lateness) > max(self._dt / 2, 4 * self.jitter):  # a call was left out, or came twice
            self.tick = self.now
        else:
            self.tick += _LOCK * lateness
            variance = (1 - _SMOOTHING) * self.jitter**2 + _SMOOTHING * lateness**2
            self.jitter = min(math.sqrt(variance), self._dt)

    def _check_rounding(self, step: float) -> None:
        self._tick_size, self._calls = math.gcd(self._tick_size, round(1e6 * step)), self._calls + 1
        if self._calls == _COARSE_CALLS and self.is_rounded:
            warnings.warn(
                f"the times come in whole ticks of {self._tick_size / 1000:g} ms, and so coarse a "
                "clock can make the swing-up fail; use time.perf_counter()",
                stacklevel=4,
            )

    def _check_rate(self, step: float) -> None:
        self._mean_step += _SMOOTHING * (step - self._mean_step)
        if self._has_warned or _FAST <= self._mean_step / self._dt <= _SLOW:
            return
        self._has_warned = True
        if self._mean_step > self._dt:
            problem = (
                f"the loop is called more slowly than every {1000 * self._dt:g} ms, last after "
                f"{1000 * step:.3g} ms; call it on time, or raise frame_skip"
            )
        else:
            problem = (
                f"the times advance by less than {1000 * self._dt:g} ms a call; give the time at "
                "which each reading was taken, and call less often or lower frame_skip"
            )
        warnings.warn(f"{problem}. Times are in seconds", stacklevel=4)
