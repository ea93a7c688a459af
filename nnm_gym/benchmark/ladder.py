"""The torque ladder, and the scores that sum up a method on it.

an episode's points = 100 · REFERENCE_TIMES[limit] / swing_up_time, and 0 if it fails
a rung's score      = the mean of its episodes' points, and 0 if the row has no agent for it
the score           = the mean of the eight rungs

From anywhere, only the worse half of each agent's episodes counts. A start near the top can earn
any number of points, and would outweigh the others.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from nnm_gym import RUNGS
from nnm_gym.agents.admission import DIVISIONS
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.statistics import Estimate, mean_points, worse_half
from nnm_gym.envs.task import make_task
from nnm_gym.support.checks import Array

REFERENCE_TIMES: Mapping[float, float] = MappingProxyType(
    dict(zip(RUNGS, (0.68, 1.14, 1.62, 2.56, 5.72, 11.12, 21.82, 54.89), strict=True))
)
"""For each rung in N·m, the median swing-up time in s of the fastest row of version 0.5.0.

These never change, so that the scores in different papers compare.
"""

STARTS = {"ladder": "hanging", "ladder-anywhere": "anywhere"}  # of the suites that give a score
EPISODES = 20  # for each agent on each rung
BUDGETS = {1_000_000: "a million", 100_000: "100,000"}  # env steps of an agent, for the boards
BUDGET_MARGIN = 0.02  # an on-policy algorithm finishes the rollout in which it passes the budget


def condition_of(rung: float, suite: str) -> Condition:
    return Condition(make_task(rung, start=STARTS[suite]), EPISODES)


@dataclass(frozen=True)
class Standing:
    """A row's episodes on the rungs that it has agents for."""

    name: str
    division: str | None
    times: Mapping[float, list[list[float]]]  # s, by rung, agent and seed; infinite for a failure
    env_steps: Mapping[float, int]  # the most that an agent of a rung has learned from, if known
    returns: Mapping[float, float]  # the mean on each rung; entries of format 1 have none
    suite: str = "ladder"

    def points(self, rung: float) -> Array:
        """For a rung that the row has agents for, a number for each episode that they average."""
        points = 100 * REFERENCE_TIMES[rung] / np.array(self.times[rung])
        return points if self.suite == "ladder" else worse_half(points)

    def score(self) -> Estimate:
        weight = 1 if self.suite == "ladder" else 2  # of an episode that counts
        return mean_points([self.points(rung) for rung in self.times], len(RUNGS), weight)

    def mean_return(self) -> float:
        """The return in % of the most possible, averaged over the rungs as the score is."""
        lengths = {rung: condition_of(rung, self.suite).task.max_steps for rung in self.times}
        shares = [self.returns.get(rung, np.nan) / steps for rung, steps in lengths.items()]
        return 100 * sum(shares) / len(RUNGS)

    def rung_scores(self) -> Array:
        """The score of each training seed on each rung, of shape `(training seeds, rungs)`.

        Where a rung has fewer agents than others, their mean fills its column, so that the mean of
        the array is the score.
        """
        scores = np.zeros((max(map(len, self.times.values()), default=1), len(RUNGS)))
        for rung in self.times:
            by_agent, column = self.points(rung).mean(axis=1), RUNGS.index(rung)
            scores[:, column] = by_agent.mean()
            scores[: len(by_agent), column] = by_agent
        return scores

    def within(self, budget: int) -> "Standing":
        """The same row, with only the rungs that are known to be learned from so few env steps."""
        allowed = 0 if self.division == DIVISIONS["model"] else budget * (1 + BUDGET_MARGIN)
        steps = {rung: count for rung, count in self.env_steps.items() if count <= allowed}
        return replace(self, times={rung: self.times[rung] for rung in steps}, env_steps=steps)


def ranked(standings: Iterable[Standing]) -> list[Standing]:
    """From the best score to the worst. The return tells apart those that always fail."""
    return sorted(standings, key=lambda x: (-x.score().value, -np.nan_to_num(x.mean_return())))
