"""Intervals for success rates and times, all at 95%."""

from typing import NamedTuple

import numpy as np

from nnm_gym.checks import Array

_Z = 1.959963984540054  # the normal quantile for 97.5%
_RESAMPLES = 2000
_FEWEST_STARTS = 6  # of fewer, even the whole range covers the median less than 95% of the time


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def wilson(rate: float, trials: int) -> Estimate:
    """The Wilson score interval of a success rate."""
    k = _Z**2 / trials
    centre = (rate + k / 2) / (1 + k)
    half = np.sqrt(k * rate * (1 - rate) + k**2 / 4) / (1 + k)
    # Rounding must not move an end off 0 or 1.
    low, high = centre - half if rate > 0 else 0, centre + half if rate < 1 else 1
    return Estimate(rate, float(low), float(high))


def bootstrap_median(times: Array) -> Estimate:
    """The median of `times` (agents, starts), with a percentile bootstrap over both axes.

    A failure is an infinite time, and is counted like any other. The resampling is seeded, and so
    the same for every controller that ran the same starts.
    """
    agents, starts = times.shape
    if starts < _FEWEST_STARTS:
        return Estimate(float(np.median(times)), np.nan, np.nan)
    by_agent, by_start = np.random.default_rng(0).spawn(2)
    medians = []
    for _ in range(_RESAMPLES if times.min() < times.max() else 1):
        rows = by_agent.integers(agents, size=(agents, 1))
        medians.append(np.median(times[rows, by_start.integers(starts, size=starts)]))
    low = np.quantile(medians, 0.025, method="lower")
    high = np.quantile(medians, 0.975, method="higher")
    return Estimate(float(np.median(times)), float(low), float(high))
