"""Print results in the terminal."""

from pathlib import Path
from typing import TYPE_CHECKING

from nnm_gym.support.table import TERMINAL_WIDTH

if TYPE_CHECKING:
    from nnm_gym.benchmark.summary import Summary


def print_results(results: "Summary", versus: str | None, out: Path | None) -> None:
    from nnm_gym.benchmark.report import tables
    from nnm_gym.benchmark.report.remarks import remarks

    for full, brief in zip(
        tables.overview(results), tables.overview(results, brief=True), strict=True
    ):
        (full if full.width <= TERMINAL_WIDTH else brief).print()
    print("", *remarks(results, on_published=False), sep="\n")
    if versus is not None:
        tables.versus(results, versus).print()
    if out is not None:
        print(f"Report: {out / 'report.html'}\nFigures: {out / 'figures'}")
