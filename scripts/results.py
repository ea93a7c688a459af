"""Run the suites behind the results page, and write that page and the README's headline.

    python scripts/results.py RESULTS [RUN ...]

It resumes in the folder RESULTS.
"""

import shutil
import sys
from pathlib import Path
from typing import Any

from pages import DOCS, ROOT, publish, table

from nnm_gym import benchmark
from nnm_gym.benchmark.report.page import figures
from nnm_gym.benchmark.report.tables import details, overview, remarks
from nnm_gym.benchmark.report.writing import markdown_table
from nnm_gym.plots.style import save

PAGE = DOCS / "results.md"
MODAL = ["nnm-mode1", "nnm-mode2", "nnm-lp"]
RUNS: dict[str, dict[str, Any]] = {
    "paper": {"suite": "paper"},
    "paper-50hz": {"suite": "paper", "frame_skip": 20},
    "robustness": {"suite": "robustness"},
    "standard": {"suite": "standard"},
    "anywhere": {
        "controllers": [*MODAL[:2], "min-time"],
        "torque_limits": [0.5, 0.2, 0.1],
        "seeds": 20,
        "start": "anywhere",
    },
    "other-limits": {
        "controllers": MODAL,
        "torque_limits": [2, 0.9, (0.5, 0.3), (0.3, 0.5), (0.5, 0.1), (0.15, 1)],
        "seeds": 20,
        "time_limit": 45,
    },
}


def write(name: str, results: benchmark.Results, folder: Path) -> None:
    tables = list(overview(results))[name == "robustness" :]
    notes = "".join(f"\n- {line}" for line in remarks(results))
    publish(PAGE, name, "\n".join(map(markdown_table, tables)) + notes + "\n" * bool(notes))
    pictures = {title: figure for title, _, figure in figures(results)}
    if name == "robustness":
        save(pictures["Robustness"], DOCS / "images" / "robustness.png")
    if name == "standard":
        save(pictures["Time against torque limit"], DOCS / "images" / "times.png")
        publish(ROOT / "README.md", "headline", table(tables[0].header, tables[0].rows))
        _, note, header, rows = details(results)
        hanging = [row[:1] + row[2:] for row in rows if row[1] == "hanging"]
        publish(PAGE, "metrics", f"{note}\n\n{table(header[:1] + header[2:], hanging)}")
    if name in ("standard", "robustness"):
        shutil.copyfile(folder / "summary.csv", DOCS / f"{name}.csv")


if __name__ == "__main__":
    for name in sys.argv[2:] or RUNS:
        folder = Path(sys.argv[1], name)
        write(name, benchmark.run(out=folder, **RUNS[name]), folder)
