"""What a run gives back."""

import sys
from typing import TYPE_CHECKING, Any

from nnm_gym.benchmark import pairing
from nnm_gym.benchmark.report.writing import markdown
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.checks import one_of
from nnm_gym.support.spelling import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(Summary):
    """The summary of a results folder, which prints as Markdown. `Summary` has the attributes."""

    def __str__(self) -> str:
        return printable(markdown(self), sys.stdout)

    def compare(self, row: str, other: str) -> list[pairing.Comparison]:
        """One row against another on the same starts, for each condition that both have."""
        return pairing.compare(self, row, other)

    def plot(self, name: str = "times") -> "Figure":
        """A Matplotlib figure: "times", "costs", "robustness" or "trajectories", as far as these
        results have them. With one motor, the first two end in "-acrobot" or "-pendubot".
        Robustness at a second limit is, for one, "robustness-0.1"."""
        from nnm_gym.benchmark.report.figures import figures

        found = {each.name: each for each in figures(self)}
        one_of("figure", name, found)
        return found[name].draw()

    def episodes(self) -> list[dict[str, Any]]:
        """A flat record for each episode of the finished cells, as `pandas.DataFrame` takes them.
        A time that never came is infinite."""
        return list(self.flat_records())
