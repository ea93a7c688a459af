"""95% confidence intervals for success rates and median times.

The inputs have shape `(agents, starts)`. For one agent, the interval is exact for any distribution.
The agents of a row share their starts, and are a sample of training seeds. For several agents, the
interval therefore covers two things: each agent's own interval, so that it holds for these agents,
and Student's t interval over the agents, so that it holds for the method if the training seeds are
about normally distributed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.support.checks import Array

FEWEST_STARTS = 6  # with fewer, even the sample's range covers the median under 95% of the time
_TAIL = 0.025


class Estimate(NamedTuple):
    """A statistic and its 95% confidence interval.

    Attributes:
        value: the point estimate.
        low: the lower end of the interval, or NaN if there are too few episodes.
        high: the upper end of the interval, or NaN if there are too few episodes.
    """

    value: float
    low: float
    high: float


def success_rate(successes: Array) -> Estimate:
    """The success rate, with its Clopper–Pearson interval."""
    starts, counts = successes.shape[1], successes.sum(axis=1)
    least, most = counts.min(), counts.max()
    low = special.betaincinv(least, starts - least + 1, _TAIL) if least else 0.0
    high = special.betaincinv(most + 1, starts - most, 1 - _TAIL) if most < starts else 1.0
    below, above = special.expit(_t_interval(special.logit((counts + 0.5) / (starts + 1))))
    return Estimate(
        float(successes.mean()), float(np.fmin(low, below)), float(np.fmax(high, above))
    )


def median_time(times: Array) -> Estimate:
    """The median time, with an interval between order statistics, which is NaN for too few starts.

    A failure is included as an infinite time.
    """
    starts, median = times.shape[1], float(np.median(times))
    if starts < FEWEST_STARTS:
        return Estimate(median, np.nan, np.nan)
    medians = np.median(times, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        if np.isfinite(medians).all():
            below, above = np.exp(_t_interval(np.log(medians)))
        else:  # an infinite time has no finite logarithm, so use reciprocals, where it is zero
            below, above = 1 / _t_interval(1 / medians)[1], np.inf
    if len(times) == 1:
        above = np.nan
    low, high = median_interval(times)
    return Estimate(median, float(np.fmin(low, below)), float(np.fmax(high, above)))


def median_interval(samples: Array) -> tuple[float, float]:
    """The range that covers the exact median interval of each row of `samples`.

    Both ends are NaN if there are too few columns.
    """
    if (count := samples.shape[1]) < FEWEST_STARTS:
        return np.nan, np.nan
    # Cut as many samples from each end as possible, while the chance that the median lies beyond
    # that end stays within 2.5%.
    cut = int(np.sum(special.bdtr(np.arange(count // 2), count, 0.5) <= _TAIL)) - 1
    ordered = np.sort(samples, axis=1)
    return float(ordered[:, cut].min()), float(ordered[:, -1 - cut].max())


def _t_interval(values: Array) -> Array:
    """Student's t interval for the mean of `values`; NaN if they are all equal or not finite."""
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        return np.full(2, np.nan)
    error = special.stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() + np.array([-error, error])
