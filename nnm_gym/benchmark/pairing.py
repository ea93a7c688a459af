"""Compare two rows start by start, which takes out the luck of the starts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.statistics import Estimate, median_interval
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.checks import Array, one_of


class Comparison(NamedTuple):
    """One row against another under one condition, on the starts that both have.

    Attributes:
        faster, slower: on how many starts it is. A success is faster than a failure, and two
            failures tie. A row of several agents has their median time on each start.
        difference: the median of its swing-up time less the other's, in s, with the exact 95%
            interval. With several agents in a row, the interval spans that of every pair.
        p_value: of the two-sided sign test on `faster` and `slower`. With several agents, it is
            the largest of any pair, or 1 if pairs disagree on which is faster.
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
    """From the swing-up times (agents, starts) of two rows."""
    pairs = _less(ours[:, None], theirs[None]).reshape(-1, ours.shape[1])
    typical = _less(np.median(ours, axis=0), np.median(theirs, axis=0))
    with np.errstate(invalid="ignore"):  # halfway between a sure win and a sure loss is a tie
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


def _less(first: Array, second: Array) -> Array:
    """Times less times, where two failures differ by nothing."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0.0, first - second)
