"""Run the suites behind the published results, and write their tables.

    python scripts/results.py RESULTS [SUITE ...]

It resumes in the folder RESULTS. The suite "ladder" stands for all that shipped.py plays.
"""

import sys
from pathlib import Path

import shipped
from pages import DATA, DOCS, publish
from timing import processor

from nnm_gym import benchmark
from nnm_gym.benchmark.report import csv_text
from nnm_gym.benchmark.report.tables import outcomes
from nnm_gym.benchmark.suites import SUITES
from nnm_gym.support.table import markdown_grid

RUNS = ("paper", "ladder", "one-motor", "robustness", "encoder", "unknown")
# The tables that a page shows, by their titles. The CSV files have the rest.
SHOWN = {
    "one-motor": ("Swing-up of the acrobot from hanging", "Swing-up of the pendubot from hanging"),
    "robustness": ("Where each controller breaks, at 0.5 N·m",),
}


def write(suite: str, results: benchmark.Results) -> None:
    tables = {each.title: each for each in outcomes(results, brief=True)}
    if suite == "paper":
        (table,) = tables.values()
        publish(DOCS / "replication.md", suite, markdown_grid(table.header, table.rows))
        return
    (DATA / f"{suite}.csv").write_text(csv_text(results), "utf-8")
    if shown := [tables[title] for title in SHOWN.get(suite, ())]:
        grids = (markdown_grid([each.title, *each.header[1:]], each.rows) for each in shown)
        publish(DOCS / "results.md", suite, "\n".join(grids))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(RUNS) >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe suites are {', '.join(RUNS)}.")
    for name in sys.argv[2:] or RUNS:
        work = Path(sys.argv[1], name)
        if name == "ladder":
            shipped.play(work, SUITES["ladder"].controllers)
            shipped.write()
            publish(DOCS / "results.md", "processor", processor())
        else:
            write(name, benchmark.run(name, out=work))
