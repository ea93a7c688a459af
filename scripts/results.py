"""Run the suites behind the results page, and write that page and the README's headline.

    python scripts/results.py RESULTS [RUN ...]

It resumes in the folder RESULTS.
"""

import sys
from pathlib import Path
from typing import Any

from pages import DOCS, ROOT, publish, table

from nnm_gym import benchmark
from nnm_gym.benchmark.report.page import figures
from nnm_gym.benchmark.report.tables import overview
from nnm_gym.benchmark.report.writing import csv_text
from nnm_gym.plots.style import save

PAGE = DOCS / "results.md"
RUNS: dict[str, dict[str, Any]] = {
    **{name: {"suite": name} for name in ("paper", "standard", "one-motor", "robustness")},
    "between": {
        "suite": "standard",
        "controllers": ["mpc"],
        "torque_limits": [0.4, 0.25, 0.15, 0.07, 0.03],
        "seeds": 20,
    },
}
PICTURES = {
    "standard": {"Time against torque limit": "times.png"},
    "robustness": {"Robustness": "robustness.png"},
}


def write(name: str, results: benchmark.Results) -> None:
    tables = list(overview(results))[name == "robustness" :]
    if name == "standard":
        headline, *tables = tables
        publish(ROOT / "README.md", "headline", table(headline.header, headline.rows))
    if name == "paper":
        parts = [table(each.header, each.rows) for each in tables]
    else:
        parts = [table([each.title, *each.header[1:]], each.rows) for each in tables]
    publish(PAGE, name, "\n".join(parts))
    pictures = {title: figure for title, _, figure in figures(results)}
    for title, file in PICTURES.get(name, {}).items():
        save(pictures[title], DOCS / "images" / file)
    if name not in ("paper", "between"):
        (DOCS / f"{name}.csv").write_text(csv_text(results), "utf-8")


if __name__ == "__main__":
    for run in sys.argv[2:] or RUNS:
        write(run, benchmark.run(out=Path(sys.argv[1], run), **RUNS[run]))
