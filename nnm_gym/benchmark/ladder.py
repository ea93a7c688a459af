"""The torque ladder, and the score that sums up a method on it.

an episode's points = 100 · REFERENCE_TIMES[limit] / swing_up_time, and 0 if it fails
a rung's score      = the mean of its episodes' points, and 0 if the row has no agent for it
the score           = the mean of the eight rungs
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.statistics import Estimate, mean_points
from nnm_gym.envs.task import make_task
from nnm_gym.support.checks import Array

REFERENCE_TIMES: Mapping[float, float] = MappingProxyType(
    {4: 0.68, 2: 1.14, 1: 1.62, 0.5: 2.56, 0.2: 5.72, 0.1: 11.12, 0.05: 21.82, 0.02: 54.89}
)
"""For each rung in N·m, the median swing-up time in s of the fastest row of version 0.5.0.

These never change, so that the scores in different papers compare.
"""

RUNGS = tuple(REFERENCE_TIMES)
EPISODES = 20  # for each agent on each rung
BUDGET = 1_000_000  # env steps on each rung, for the board of the small budget
BUDGET_MARGIN = 0.02  # an on-policy algorithm finishes the rollout in which it passes the budget


def condition_of(rung: float) -> Condition:
    return Condition(make_task(rung), EPISODES)


@dataclass(frozen=True)
class Standing:
    """A row's episodes on the rungs that it has agents for."""

    name: str
    division: str | None
    times: Mapping[float, list[list[float]]]  # s, by rung, agent and seed; infinite for a failure
    env_steps: Mapping[float, int]  # the most that an agent of a rung has learned from, if known

    def points(self, rung: float) -> Array:
        """The points of each episode of a rung that the row has agents for."""
        return 100 * REFERENCE_TIMES[rung] / np.array(self.times[rung])

    def score(self) -> Estimate:
        return mean_points([self.points(rung) for rung in self.times], len(RUNGS))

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

    def within_budget(self) -> "Standing":
        """The same row, with only the rungs whose agents are known to have kept to the budget."""
        allowed = BUDGET * (1 + BUDGET_MARGIN)
        steps = {rung: count for rung, count in self.env_steps.items() if count <= allowed}
        return replace(self, times={rung: self.times[rung] for rung in steps}, env_steps=steps)
