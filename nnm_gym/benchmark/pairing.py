"""Compare two rows on the same initial states, which removes the variance due to the starts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.statistics import Estimate, median_interval
from nnm_gym.benchmark.summary import Summary
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.support.checks import Array, one_of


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


def compare(results: Summary, row: str, other: str) -> list[Comparison]:
    for name in (row, other):
        one_of("row", name, results.settings.rows)
    comparisons = []
    for index, condition in enumerate(results.settings.conditions):
        if (row, index) in results.times and (other, index) in results.times:
            ours, theirs = results.times[row, index], results.times[other, index]
            starts = min(ours.shape[1], theirs.shape[1])
            comparisons.append(paired(condition, ours[:, :starts], theirs[:, :starts]))
    return comparisons


def paired(condition: Condition, ours: Array, theirs: Array) -> Comparison:
    """Compare two rows by their swing-up times, each of shape `(agents, starts)`."""
    pairs = _time_difference(ours[:, None], theirs[None]).reshape(-1, ours.shape[1])
    typical = _time_difference(np.median(ours, axis=0), np.median(theirs, axis=0))
    with np.errstate(invalid="ignore"):  # a median between −∞ and +∞ counts as a tie
        median = float(np.nan_to_num(np.median(typical), nan=0, posinf=np.inf, neginf=-np.inf))
    faster, slower = int((typical < 0).sum()), int((typical > 0).sum())
    p_value = min(2 * special.bdtr(min(faster, slower), max(faster + slower, 1), 0.5), 1)
    if len(pairs) > 1:
        p_value = max(p_value, _p_over_training_seeds(ours, theirs, np.sign(faster - slower)))
    difference = Estimate(median, *median_interval(pairs))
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
