"""Intervals for success rates and median times, all at 95%.

Each takes an array (agents, starts). For one agent it is exact, whatever the distribution. The
agents of a row share their starts, and are a sample of training seeds. So the interval spans each
agent's own, which makes it hold for those agents, and Student's interval over them, which makes it
hold for the method if training seeds scatter about normally.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.support.checks import Array

FEWEST_STARTS = 6  # of fewer, even the whole range covers the median less than 95% of the time
_TAIL = 0.025


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def success_rate(successes: Array) -> Estimate:
    """With the interval of Clopper and Pearson."""
    starts, counts = successes.shape[1], successes.sum(axis=1)
    least, most = counts.min(), counts.max()
    low = special.betaincinv(least, starts - least + 1, _TAIL) if least else 0.0
    high = special.betaincinv(most + 1, starts - most, 1 - _TAIL) if most < starts else 1.0
    below, above = special.expit(_student(special.logit((counts + 0.5) / (starts + 1))))
    return Estimate(
        float(successes.mean()), float(np.fmin(low, below)), float(np.fmax(high, above))
    )


def median_time(times: Array) -> Estimate:
    """With an interval between order statistics, or NaN for too few starts. A failure is an
    infinite time, and is counted like any other."""
    starts, median = times.shape[1], float(np.median(times))
    if starts < FEWEST_STARTS:
        return Estimate(median, np.nan, np.nan)
    medians = np.median(times, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        if np.isfinite(medians).all():
            below, above = np.exp(_student(np.log(medians)))
        else:  # a failure has no logarithm, but it has a pace: zero
            below, above = 1 / _student(1 / medians)[1], np.inf
    if len(times) == 1:
        above = np.nan
    low, high = median_interval(times)
    return Estimate(median, float(np.fmin(low, below)), float(np.fmax(high, above)))


def median_interval(samples: Array) -> tuple[float, float]:
    """The span of the exact intervals for the median of each row, or NaN for too few columns."""
    if (count := samples.shape[1]) < FEWEST_STARTS:
        return np.nan, np.nan
    # The most that may be cut from each end: so few fall below the median only once in forty times.
    cut = int(np.sum(special.bdtr(np.arange(count // 2), count, 0.5) <= _TAIL)) - 1
    ordered = np.sort(samples, axis=1)
    return float(ordered[:, cut].min()), float(ordered[:, -1 - cut].max())


def _student(values: Array) -> Array:
    """The two ends for the mean of `values`; NaN if they have no spread to go by."""
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        return np.full(2, np.nan)
    error = special.stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() + np.array([-error, error])
