"""What a run gives back."""

import sys

from nnm_gym.benchmark.report.writing import markdown
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.spelling import printable


class Results(Summary):
    """The summary of a results folder, which prints as Markdown. `Summary` has the attributes."""

    def __str__(self) -> str:
        return printable(markdown(self), sys.stdout)
