"""Run the suites behind the results page, and write that page and the README's headline.

    python scripts/results.py RESULTS [RUN ...] [--only ROW ...]

It resumes in the folder RESULTS. With --only, it runs just those rows, and takes the others from
the published CSV file. That is for a change which cannot affect them.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

from pages import DOCS, ROOT, publish, table

from nnm_gym import benchmark
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.report.page import figures
from nnm_gym.benchmark.report.tables import overview
from nnm_gym.benchmark.report.writing import csv_text
from nnm_gym.benchmark.running.episode import COSTS, FAILURES
from nnm_gym.benchmark.statistics import Estimate
from nnm_gym.benchmark.suites import SUITES
from nnm_gym.benchmark.summary import Cell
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


def add_published_rows(name: str, results: benchmark.Results) -> None:
    """Those of the suite that `results` lack, in the suite's order."""
    settings, order = results.settings, list(SUITES[name].controllers)
    new = set(settings.rows)
    with (DOCS / f"{name}.csv").open(encoding="utf-8") as file:
        lines = [line for line in csv.DictReader(file) if line["controller"] not in new]
    for line in lines:
        row = line["controller"]
        settings.rows[row], settings.groups[row] = [""] * int(line["agents"]), line["group"]
        settings.labels |= {row: line["label"]} if line["label"] else {}
        results.cells.append(cell_of(line, settings.conditions))
    settings.rows = {row: settings.rows[row] for row in order if row in settings.rows}
    results.cells.sort(key=lambda cell: order.index(cell.controller))


def cell_of(line: dict[str, str], conditions: list[Condition]) -> Cell:
    def estimate(key: str) -> Estimate:
        return Estimate(*(float(line[key + end]) for end in ("", "_low", "_high")))

    limit = float(line["shoulder_limit"]), float(line["elbow_limit"])
    wanted = line["start"], limit, line["disturbance"] or None, float(line["disturbance_size"])
    (condition,) = (
        x
        for x in conditions
        if (x.task.start, x.task.torque_limit, x.disturbance, x.size) == wanted
    )
    failures = (int(line[key]) for key in ("no_energy", "no_catch", "no_time"))
    return Cell(
        line["controller"],
        condition,
        successes=int(line["successes"]),
        episodes=int(line["episodes"]),
        errors=int(line["errors"]),
        success=estimate("success"),
        success_by_agent=(float("nan"),) * int(line["agents"]),  # the file has only their number
        swing_up_time=estimate("swing_up_time"),
        settle_time=estimate("settle_time"),
        best_known_multiple=float(line["best_known_multiple"]),
        costs={key: float(line[key]) for key in COSTS},
        served=line["served"] or None,
        failures=dict(zip(FAILURES, failures, strict=True)),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("runs", nargs="*")
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    for run in arguments.runs or RUNS:
        options = RUNS[run] | ({"controllers": arguments.only} if arguments.only else {})
        results = benchmark.run(out=arguments.folder / run, **options)
        if arguments.only:
            add_published_rows(run, results)
        write(run, results)
