"""Run the suites behind the published results, and write their tables and the README's headline.

    python scripts/results.py RESULTS [RUN ...]

It resumes in the folder RESULTS. The episodes of the standard suite then ship with the package.
"""

import sys
import zipfile
from pathlib import Path
from typing import Any

from pages import DOCS, ROOT, outcome, publish

from nnm_gym import benchmark
from nnm_gym.benchmark.folder import EPISODES, SETTINGS
from nnm_gym.benchmark.published import ARCHIVE
from nnm_gym.benchmark.report.tables import overview
from nnm_gym.benchmark.report.writing import csv_text
from nnm_gym.plots.style import save
from nnm_gym.support.table import markdown_grid

PAGE = DOCS / "results.md"
SUITES = ("paper", "standard", "one-motor", "robustness", "encoder")
RUNS: dict[str, dict[str, Any]] = {
    **{name: {"suite": name} for name in SUITES},
    "raw": {
        "suite": "encoder",
        "controllers": [
            f"{name}+raw" for name in ("nnm-mode1", "nnm-mode2", "nnm-lp", "min-time", "mpc", "fvi")
        ],
        "torque_limits": [0.5],
        "time_limit": 60,  # s, so that being slow does not count as a failure
    },
    "between": {
        "suite": "standard",
        "controllers": ["mpc"],
        "torque_limits": [0.4, 0.25, 0.15, 0.07, 0.03],
        "seeds": 20,
    },
}
HEADLINE = {
    "nnm-mode2": "the paper's method",
    "nnm-mode1": "on its other mode",
    "min-time": "an offline plan",
    "mpc": "online planning",
    "energy": "energy shaping",
    "ppo-curriculum": "RL, with a curriculum",
    "ppo-no-aids": "plain RL",
}
HEADLINE_LIMITS = (0.5, 0.1, 0.02)
PICTURES = {"standard": ["times", "costs"], "robustness": ["robustness", "robustness-0.1"]}


def write(name: str, results: benchmark.Results) -> None:
    tables = list(overview(results))[name == "robustness" :]
    if name == "paper":
        parts = [markdown_grid(each.header, each.rows) for each in tables]
    else:
        parts = [markdown_grid([each.title, *each.header[1:]], each.rows) for each in tables]
    publish(DOCS / "encoders.md" if name in ("encoder", "raw") else PAGE, name, "\n".join(parts))
    for picture in PICTURES.get(name, ()):
        save(results.plot(picture), DOCS / "images" / f"{picture}.png", dpi=200)
    if name not in ("paper", "between", "raw"):
        (DOCS / f"{name}.csv").write_text(csv_text(results), "utf-8")


def headline(exact: benchmark.Results, encoder: benchmark.Results) -> str:
    """The README's table."""
    rows = []
    for name, what in HEADLINE.items():
        cells = {
            x.condition.task.torque_limit[0]: outcome(x) for x in exact.select(name, "hanging")
        }
        behind = weakest(encoder, name)
        if encoder.select(f"{name}+estimator", "hanging"):
            behind += f" ({weakest(encoder, f'{name}+estimator')} with the estimator)"
        times = [cells.get(limit, "n/a") for limit in HEADLINE_LIMITS]
        rows.append([f"`{name}`: {what}", *times, weakest(exact, name), behind])
    limits = [f"{limit} N·m" for limit in HEADLINE_LIMITS]
    return markdown_grid(["controller", *limits, "weakest motor", "behind encoders"], rows)


def weakest(results: benchmark.Results, name: str) -> str:
    """With ≤ if no weaker motor was tried."""
    if (limit := results.weakest_motor(name)) is None:
        return "none"
    last = results.select(name, "hanging")[-1].condition.task.torque_limit
    return "≤ " * (limit == last) + f"{limit[0]:g}"


def ship(folder: Path) -> None:
    """Put the episodes into the package, for `--published`."""
    with zipfile.ZipFile(ARCHIVE, "w") as archive:
        for name in (SETTINGS, EPISODES):
            lines = (folder / name).read_bytes().splitlines(keepends=True)
            text = b"".join(sorted(lines) if name == EPISODES else lines)
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED, 9)


if __name__ == "__main__":
    for run in sys.argv[2:] or RUNS:
        write(run, benchmark.run(out=Path(sys.argv[1], run), **RUNS[run]))
        if run == "standard":
            ship(Path(sys.argv[1], run))
    folders = [Path(sys.argv[1], run) for run in ("standard", "encoder")]
    if all(folder.exists() for folder in folders):
        publish(ROOT / "README.md", "headline", headline(*map(benchmark.Results, folders)))
