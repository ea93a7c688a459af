"""The results of a benchmark run."""

import sys
from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from nnm_gym.agents.scorecard import COSTS, TIMES
from nnm_gym.benchmark.ladder import STARTS
from nnm_gym.benchmark.report import html_overview, markdown
from nnm_gym.benchmark.statistics import Estimate
from nnm_gym.benchmark.summary import Summary, condition_columns, scored, standing_of
from nnm_gym.physics.pendulum import stored_fields
from nnm_gym.support.checks import Array, InputError, one_of
from nnm_gym.support.spelling import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(Summary):
    """The summary of a results folder. Printing it shows the tables, as a notebook does.

    Args:
        path: the results folder, as passed to `run` as `out`.

    Attributes:
        settings: a description of what was run, including the `conditions` and the `rows`.
        cells: the statistics of each finished cell, as a list of `Cell`.
        unfinished: the number of cells with missing episodes. Repeating the run finishes them.
        errors: one example error message for each row that raised or returned an invalid action.
        traces: a sample trajectory for each `(row, condition)` without a disturbance. Each is a
            dict of lists: "time" in s, "energy" in J, and "q1" and "q2" in rad.
        times: the swing-up times in s, of shape `(agents, seeds)`, for each finished
            `(row, condition index)`. A failure has an infinite time.
    """

    def __str__(self) -> str:
        return printable(markdown(self, escape=str), sys.stdout)

    def __repr__(self) -> str:
        return f"<Results of the {self.settings.suite} suite: {', '.join(self.settings.rows)}>"

    def _repr_html_(self) -> str:
        return html_overview(self)

    def score(self, row: str, suite: str | None = None) -> Estimate:
        """Compute a row's score on the torque ladder, where the records of version 0.5.0 are 100.

        Args:
            row: the name of the row.
            suite: "ladder" or "ladder-anywhere", if the folder holds both. By default it is the
                suite that was run last.

        Returns:
            The score, with a 95% interval that covers the training seeds and the episodes.

        Raises:
            ValueError: if the row was run on other conditions than the ladder's, or on only some of
                the rungs that it has agents for. The message says which.
        """
        return standing_of(self, row, self._ladder(suite)).score()

    def scores(self, suite: str | None = None) -> dict[str, Array]:
        """Give the score of each training seed on each rung, in the form that rliable takes.

        Args:
            suite: as for `score`.

        Returns:
            For each row that has a score, an array of shape `(training seeds, rungs)`, whose mean
            is that score. A rung with fewer agents than the others is filled up with their mean.
        """
        return {x.name: x.rung_scores() for x in scored(self, self._ladder(suite))[0]}

    def _ladder(self, suite: str | None) -> str:
        suite = suite or (self.settings.suite if self.settings.suite in STARTS else "ladder")
        one_of("suite with a score", suite, STARTS)
        return suite

    def plot(self, name: str = "times", rows: Sequence[str] | None = None) -> "Figure":
        """Draw one of the figures of the report.

        Args:
            name: "ladder", "ladder-anywhere", "experience", "times", "costs", "robustness" or
                "trajectories", if the results have the data for it. With one motor, "times" and
                "costs" end in "-acrobot" or "-pendubot". Robustness figures after the first end in
                their torque limit, as in "robustness-0.1".
            rows: the rows to draw. By default there are at most eight, with your own first.

        Returns:
            A Matplotlib figure.
        """
        from nnm_gym.benchmark.report.figures import figures

        for row in rows or ():
            one_of("row", row, self.settings.rows)
        names = []
        for picture in figures(self, rows):
            if picture.name == name:
                return picture.figure
            names.append(picture.name)
        raise InputError(f"unknown figure {name!r}; choose from {', '.join(names) or 'none'}")

    def episodes(self) -> list[dict[str, Any]]:
        """List the episodes of all finished cells, in a form that `pandas.DataFrame` accepts.

        Returns:
            A flat dict for each episode, with its row, condition, agent, seed and metrics. The
            swing-up and settle times are infinite if the event never happened.
        """
        records = []
        for x in chain(*self.played.values()):
            record = {"controller": x.controller, **condition_columns(x.condition)}
            record |= {"published": x.published, "agent": x.member, "seed": x.seed}
            record |= {k: x.metric(k) for k in ("is_success", "error", "failure", *TIMES, *COSTS)}
            if family := x.condition.family:
                pendulum = stored_fields(x.condition.true_pendulum(x.seed))
                record |= {"family": family, "pendulum": pendulum}
            records.append(record)
        return records
