"""Compare two rows on the same initial states, which removes the variance due to the starts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.statistics import Estimate, median_interval
from nnm_gym.benchmark.summary import Summary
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
        p_value: the p-value of the two-sided sign test on `faster` and `slower`. With several
            agents, it is the largest over all pairs, or 1 if the pairs disagree on which row is
            faster.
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
    wins, losses = (pairs < 0).sum(axis=1), (pairs > 0).sum(axis=1)
    chances = 2 * special.bdtr(np.minimum(wins, losses), np.maximum(wins + losses, 1), 0.5)
    agreed = (wins > losses).all() or (wins < losses).all()
    return Comparison(
        condition,
        len(typical),
        int((typical < 0).sum()),
        int((typical > 0).sum()),
        Estimate(median, *median_interval(pairs)),
        float(min(chances.max(), 1)) if agreed else 1.0,
    )


def _time_difference(first: Array, second: Array) -> Array:
    """Subtract swing-up times, with zero as the difference between two failures."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0.0, first - second)
