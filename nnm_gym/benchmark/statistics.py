"""95% confidence intervals for success rates, median times, scores and paired differences.

The inputs have shape `(agents, starts)`. For one agent, the interval is exact for any distribution.
The agents of a row share their starts, and are a sample of training seeds. For several agents, the
interval therefore covers two things: each agent's own interval, so that it holds for these agents,
and Student's t interval over the agents, so that it holds for the method if the training seeds are
about normally distributed.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.physics.pendulum import TIMESTEP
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
    low, high = _median_interval(times)
    return Estimate(median, float(np.fmin(low, below)), float(np.fmax(high, above)))


def _median_interval(samples: Array) -> tuple[float, float]:
    """The range that covers the exact median interval of each row of `samples`, or NaN."""
    if (count := samples.shape[1]) < FEWEST_STARTS:
        return np.nan, np.nan
    lows, highs = np.sort(samples, axis=1).T[_median_ranks(count)]
    return float(lows.min()), float(highs.max())


@functools.cache
def _median_ranks(count: int) -> list[int]:
    from scipy.stats import quantile_test  # slow to import

    return list(quantile_test(np.arange(count)).confidence_interval(1 - 2 * _TAIL))


def worse_half(points: Array) -> Array:
    """Restate the points of each agent so that their mean is that of their worse half.

    This is the conditional value at risk in the form of Rockafellar and Uryasev. The new values
    also scatter as much as that mean's interval must allow for.
    """
    middle = np.quantile(points, 0.5, axis=1, method="lower", keepdims=True)
    return np.minimum(middle, 2 * points - middle)


def mean_points(rungs: Sequence[Array], count: int, weight: int = 1) -> Estimate:
    """The mean of the points on `count` rungs, of which those that are not in `rungs` have none.

    The interval adds Student's margins over the starts and over the agents in quadrature. Both are
    taken of the sum over the rungs, as a start or a training seed may be lucky on several. A small
    sample often holds none of a rare outcome, so each side also allows for some that were not seen:
    failures below the value, and successes above it. Each would count `weight` times.
    """
    if not rungs:
        return Estimate(0.0, 0.0, 0.0)
    means = np.array([points.mean() for points in rungs])
    on_success = np.array([x[x > 0].mean() if x.any() else _RECORD_POINTS for x in rungs])
    value = means.sum()
    low = value - _margin(rungs, weight * means)
    high = value + _margin(rungs, weight * (on_success - means))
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


class Comparison(NamedTuple):
    """A paired comparison of two rows under one condition, on the starts that both have.

    A success counts as faster than a failure, and two failures tie. A row of several agents is
    represented by their median time on each start.

    Attributes:
        condition: the condition that both rows ran under.
        starts: the number of starts that were compared.
        faster: the number of starts on which the first row is faster.
        slower: the number of starts on which the first row is slower.
        difference: the median of the first row's swing-up time minus the second's, in s, with its
            exact 95% interval. With several agents in a row, the interval covers the intervals of
            all pairs of agents.
        p_value: the p-value of the two-sided sign test on `faster` and `slower`. If a row has
            several agents, the difference must also hold over training seeds. It is then the larger
            of that and the p-value of Welch's t-test on each agent's mean of 1 / swing-up time.
    """

    condition: Condition
    starts: int
    faster: int
    slower: int
    difference: Estimate
    p_value: float


def paired(condition: Condition, ours: Array, theirs: Array) -> Comparison:
    """Compare two rows by their swing-up times, each of shape `(agents, starts)`."""
    ours, theirs = ours[:, : theirs.shape[1]], theirs[:, : ours.shape[1]]
    pairs = _time_difference(ours[:, None], theirs[None]).reshape(-1, ours.shape[1])
    typical = _time_difference(np.median(ours, axis=0), np.median(theirs, axis=0))
    with np.errstate(invalid="ignore"):  # a median between −∞ and +∞ counts as a tie
        median = float(np.nan_to_num(np.median(typical), nan=0, posinf=np.inf, neginf=-np.inf))
    faster, slower = int((typical < 0).sum()), int((typical > 0).sum())
    p_value = min(2 * special.bdtr(min(faster, slower), max(faster + slower, 1), 0.5), 1)
    if len(pairs) > 1:
        p_value = max(p_value, _p_over_training_seeds(ours, theirs, np.sign(faster - slower)))
    difference = Estimate(median, *_median_interval(pairs))
    return Comparison(condition, len(typical), faster, slower, difference, float(p_value))


def _p_over_training_seeds(ours: Array, theirs: Array, sign: float) -> float:
    """Welch's test on the agents' mean paces, or 1 if their difference lacks this `sign`."""
    # A start that is upright already has the time 0.
    paces = [(1 / np.maximum(times, TIMESTEP)).mean(axis=1) for times in (ours, theirs)]
    lead = paces[0].mean() - paces[1].mean()
    if lead * sign <= 0:
        return 1.0
    counts = np.array([len(each) for each in paces if len(each) > 1])
    variances = np.array([each.var(ddof=1) / len(each) for each in paces if len(each) > 1])
    if not variances.any():
        return 0.0
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (counts - 1))
    return float(2 * special.stdtr(freedom, -abs(lead) / np.sqrt(variances.sum())))


def _time_difference(first: Array, second: Array) -> Array:
    """Subtract swing-up times, with zero as the difference between two failures."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0.0, first - second)
