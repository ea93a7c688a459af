"""95% confidence intervals for success rates, median times and scores.

The inputs have shape `(agents, starts)`. For one agent, the interval is exact for any distribution.
The agents of a row share their starts, and are a sample of training seeds. For several agents, the
interval therefore covers two things: each agent's own interval, so that it holds for these agents,
and Student's t interval over the agents, so that it holds for the method if the training seeds are
about normally distributed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.support.checks import Array

FEWEST_STARTS = 6  # with fewer, even the sample's range covers the median under 95% of the time
_TAIL = 0.025
_UNSEEN_EPISODES = 2  # on each rung, as in the interval of Agresti and Coull for a rate
_RECORD_POINTS = 100.0  # assumed for a success on a rung where none was seen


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


def mean_points(rungs: Sequence[Array], count: int) -> Estimate:
    """The mean of the points on `count` rungs, of which those that are not in `rungs` have none.

    The interval adds Student's margins over the starts and over the agents in quadrature. Both are
    taken of the sum over the rungs, as a start or a training seed may be lucky on several. A small
    sample often holds none of a rare outcome, so each side also allows for some that were not seen:
    failures below the value, and successes above it.
    """
    if not rungs:
        return Estimate(0.0, 0.0, 0.0)
    means = np.array([points.mean() for points in rungs])
    on_success = np.array([x[x > 0].mean() if x.any() else _RECORD_POINTS for x in rungs])
    value = means.sum()
    low = value - _margin(rungs, means)
    high = value + _margin(rungs, on_success - means)
    return Estimate(float(value / count), float(max(low, 0) / count), float(high / count))


def _margin(rungs: Sequence[Array], surprises: Array) -> float:
    """One side's margin. An unseen outcome would lie `surprises` away from each rung's mean."""
    by_start = np.sum([points.mean(axis=0) for points in rungs], axis=0)
    episodes = np.array([points.size for points in rungs])
    over_starts = _t_margin(by_start, _UNSEEN_EPISODES * np.sum((surprises / episodes) ** 2))

    # Only rungs with equally many agents can be paired by training seed. Adding the margins of such
    # groups covers any correlation between them.
    agents, over_agents = np.array([len(points) for points in rungs]), 0.0
    for n in np.unique(agents[agents > 1]):
        by_agent = np.sum([points.mean(axis=1) for points in rungs if len(points) == n], axis=0)
        one_unseen_agent = (surprises[agents == n].max() / n) ** 2
        over_agents += _t_margin(by_agent, one_unseen_agent)
    return float(np.hypot(over_starts, over_agents))


def _t_margin(values: Array, extra_variance: float = 0.0) -> float:
    """Half the width of Student's t interval for the mean of `values`."""
    variance = values.var(ddof=1) / len(values) + extra_variance
    return float(special.stdtrit(len(values) - 1, 1 - _TAIL) * np.sqrt(variance))


def _t_interval(values: Array) -> Array:
    """Student's t interval for the mean of `values`; NaN if they are all equal or not finite."""
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        return np.full(2, np.nan)
    return values.mean() + np.array([-1, 1]) * _t_margin(values)
