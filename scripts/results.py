"""Run the suites behind the published results, and write their tables and the README's headline.

    python scripts/results.py RESULTS [RUN ...]

It resumes in the folder RESULTS. The episodes of the ladder and of the standard suite then ship
with the package, and the ladder's rows become entries of the leaderboard.
"""

import sys
import zipfile
from pathlib import Path
from typing import Any

from pages import DOCS, ROOT, outcome, publish

from nnm_gym import benchmark
from nnm_gym.benchmark.entries import entry_text
from nnm_gym.benchmark.folder import ARCHIVE, EPISODES, SETTINGS
from nnm_gym.benchmark.report import csv_text
from nnm_gym.benchmark.report.tables import ABSENT, overview
from nnm_gym.plots.style import save
from nnm_gym.support.table import Table, markdown_grid

# The page of each run's table, where that is not results.md.
PAGES = {
    "paper": "replication.md",
    **dict.fromkeys(("encoder", "raw", "unknown"), "pendulum-results.md"),
}
SUITES = ("paper", "ladder", "standard", "one-motor", "robustness", "encoder", "unknown")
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
DESCRIPTIONS = {
    "min-time": "Tracks a plan that was optimised offline.",
    "mpc": "Plans online, by sampling and multiple shooting.",
    "fvi": "Looks ahead on the model, with a value network from fitted value iteration.",
    "nnm-lp": "Climbs mode 2, and shares out the torque by a linear program.",
    "nnm-mode2": "Our improved version of the controller of Sachtler et al., on mode 2.",
    "nnm-mode1": "Our improved version of the controller of Sachtler et al., on mode 1.",
    "energy": "Energy shaping, with an LQR at the top.",
    "ppo": "PPO with features, starts and critics that use the model. The best of three seeds.",
    "sac": "SAC with features, starts and critics that use the model. The best of three seeds.",
    "adaptive": "Fits the model while it swings, and then plans as mpc does.",
    "ppo-curriculum": "Tuned PPO, with a falling torque limit, other starts and a mirror symmetry.",
    "ppo-no-aids": "Tuned PPO on the plain env.",
    "sac-no-aids": "Tuned SAC on the plain env.",
    "ppo-sparse": "Tuned PPO, with a falling torque limit, starts near the top and a symmetry.",
    "ppo-stock": "Stable-Baselines3's PPO with its default settings, behind a VecNormalize.",
    "sac-stock": "Stable-Baselines3's SAC with its default settings, for 100,000 steps.",
}
HEADLINE = {
    "min-time": "an offline plan",
    "mpc": "online planning",
    "adaptive": "learns the model in its first episode",
    "nnm-mode2": "the paper's method, improved",
    "ppo-curriculum": "tuned RL, dense reward",
    "ppo-sparse": "tuned RL, sparse reward",
    "ppo-stock": "default PPO, a million steps",
    "energy": "energy shaping",
}
HEADLINE_LIMITS = (4, 0.5, 0.1, 0.02)
PICTURES = {
    "standard": ["ladder", "times", "costs"],
    "robustness": ["robustness", "robustness-0.1"],
}


def without_absent_rows(table: Table) -> Table:
    """Leave out the rows that have no cell, and any heading that is then left alone."""
    rows = [row for row in table.rows if set(row[1:]) != {ABSENT}]
    pairs = zip(rows, [*rows[1:], [""]], strict=True)
    return table._replace(rows=[row for row, below in pairs if row[1:] or below[1:]])


def write(name: str, results: benchmark.Results) -> None:
    tables = list(overview(results))
    if name == "standard":  # the leaderboard has the scores
        tables = [without_absent_rows(each) for each in tables[-2:]]
    elif name == "robustness":  # the standard suite has the undisturbed times
        tables = [without_absent_rows(each) for each in tables[1:]]
    if name == "paper":
        parts = [markdown_grid(each.header, each.rows) for each in tables]
    else:
        parts = [markdown_grid([each.title, *each.header[1:]], each.rows) for each in tables]
    publish(DOCS / PAGES.get(name, "results.md"), name, "\n".join(parts))
    for picture in PICTURES.get(name, ()):
        save(results.plot(picture), DOCS / "images" / f"{picture}.png", dpi=200)
    if name not in ("paper", "between", "raw"):
        (DOCS / f"{name}.csv").write_text(csv_text(results), "utf-8")


def headline(ladder: benchmark.Results) -> str:
    """The README's table."""
    rows = []
    for name in sorted(HEADLINE, key=lambda name: -ladder.score(name).value):
        cells = {
            x.condition.task.torque_limit[0]: outcome(x) for x in ladder.select(name, "hanging")
        }
        score = "**{:.1f}** ({:.1f}–{:.1f})".format(*ladder.score(name))
        times = [cells.get(limit, "n/a") for limit in HEADLINE_LIMITS]
        rows.append([f"`{name}`: {HEADLINE[name]}", score, *times])
    return markdown_grid(["", "score", *(f"{limit} N·m" for limit in HEADLINE_LIMITS)], rows)


def enter(ladder: benchmark.Results) -> None:
    folder = ROOT / "leaderboard" / "run-by-us"
    folder.mkdir(parents=True, exist_ok=True)
    for standing in ladder.standings.values():
        text = entry_text(standing, DESCRIPTIONS[standing.name], "", ladder.settings.versions)
        (folder / f"{standing.name}.yml").write_text(text, "utf-8")


def ship(folder: Path) -> None:
    """Put the episodes into the package, for `--published`."""
    with zipfile.ZipFile(ARCHIVE, "w") as archive:
        for name in (SETTINGS, EPISODES):
            lines = (folder / name).read_bytes().splitlines(keepends=True)
            text = b"".join(sorted(lines) if name == EPISODES else lines)
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED, 9)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not RUNS.keys() >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe runs are {', '.join(RUNS)}.")
    for run in sys.argv[2:] or RUNS:
        # The ladder and the standard suite share most of their cells, and so one folder.
        folder = Path(sys.argv[1], "standard" if run == "ladder" else run)
        results = benchmark.run(out=folder, **RUNS[run])
        if run == "ladder":
            enter(results)
            publish(ROOT / "README.md", "headline", headline(results))
        else:
            write(run, results)
        if folder.name == "standard":
            ship(folder)
