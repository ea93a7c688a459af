"""Play the baselines' episodes that ship with the package, and write all that is made from them.

    python scripts/shipped.py                 # plays nothing
    python scripts/shipped.py WORK ROW ...    # plays these rows first, and keeps all the others

It writes the leaderboard's entries, the README's table, and the results page's tables and figures
of the two ladders. Playing can be stopped, and resumes in the folder WORK.
"""

import sys
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

from pages import DATA, DOCS, ROOT, outcome, publish

from nnm_gym import benchmark
from nnm_gym.agents.admission import DIVISIONS
from nnm_gym.benchmark import folder
from nnm_gym.benchmark.entries import entry_text
from nnm_gym.benchmark.episodes import Stored
from nnm_gym.benchmark.ladder import BUDGETS, Standing, ranked
from nnm_gym.benchmark.report import csv_text, tables
from nnm_gym.benchmark.suites import SUITES
from nnm_gym.plots.style import save
from nnm_gym.support.table import markdown_grid

SHIPPED_SUITES = ("ladder", "ladder-anywhere", "standard")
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
    "world-model": "PPO inside a network that has learned the dynamics and the reward.",
    "ppo-curriculum": "Tuned PPO, with a falling torque limit, other starts and a mirror symmetry.",
    "ppo-no-aids": "Tuned PPO on the plain env.",
    "sac-no-aids": "Tuned SAC on the plain env.",
    "ppo-sparse": "Tuned PPO, with a falling torque limit, starts near the top and a symmetry.",
    "ppo-stock": "Stable-Baselines3's PPO with its default settings, behind a VecNormalize.",
    "sac-stock": "Stable-Baselines3's SAC with its default settings, for 100,000 steps.",
}
HEADLINE_LIMITS = (0.5, 0.1)


def play(work: Path, rows: Sequence[str]) -> None:
    """Play each row in the suites that have it, in one folder, as they share many episodes."""
    for suite in SHIPPED_SUITES:
        if names := [name for name in rows if name in SUITES[suite].controllers]:
            benchmark.run(suite, controllers=names, out=work)
    new, old = folder.read(work), folder.read(zipfile.Path(folder.ARCHIVE))
    requests = [x for x in old.settings.requests if x.controller not in new.settings.rows]
    episodes = [x for x in old.episodes if x.controller not in new.settings.rows]
    settings = new.settings.asking(requests + new.settings.requests)
    if benchmark.Results(new).unfinished:
        raise SystemExit(f"{work} holds unfinished rows; name them too")
    ship(Stored(settings.model_copy(update={"suite": "standard"}), episodes + new.episodes))


def ship(stored: Stored) -> None:
    """Put results into the package, for `--published`. The same ones give the same bytes."""
    with tempfile.TemporaryDirectory() as scratch:
        folder.write(Path(scratch), stored)
        folder.append(Path(scratch), stored.episodes)
        settings = Path(scratch, folder.SETTINGS).read_bytes()
        lines = Path(scratch, folder.EPISODES).read_bytes().splitlines(keepends=True)
    with zipfile.ZipFile(folder.ARCHIVE, "w") as archive:
        for name, data in ((folder.SETTINGS, settings), (folder.EPISODES, b"".join(sorted(lines)))):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 9)
    folder.published.cache_clear()


def headline(ladder: benchmark.Results) -> str:
    """The README's table."""
    standings = ladder.standings["ladder"]
    learners = [x for x in standings if x.division in (DIVISIONS["dense"], DIVISIONS["sparse"])]
    frugal = ranked(each.within(max(BUDGETS)) for each in learners)
    roles: dict[str, Standing] = {
        "the best planner": next(x for x in standings if x.division == DIVISIONS["model"]),
        "the best learner": learners[0],
        "the paper's controller, improved": next(x for x in standings if x.name == "nnm-mode2"),
        "the best learner within a million env steps": frugal[0],
    }
    rows = []
    for role, row in sorted(roles.items(), key=lambda pair: -pair[1].score().value):
        cells = {x.condition.task.torque_limit[0]: x for x in ladder.select(row.name, "hanging")}
        times = [outcome(cells[rung]) if rung in row.times else "n/a" for rung in HEADLINE_LIMITS]
        score = "**{:.1f}** ({:.1f}–{:.1f})".format(*row.score())
        rows.append([f"`{row.name}`: {role}", score, *times])
    return markdown_grid(["", "score", *(f"{limit} N·m" for limit in HEADLINE_LIMITS)], rows)


def write() -> None:
    ladder = benchmark.run("ladder", published=True, workers=1)
    for row in ladder.standings["ladder"]:
        text = entry_text(row, DESCRIPTIONS[row.name], "", ladder.played[row.name][0].versions)
        (ROOT / "leaderboard" / "run-by-us" / f"{row.name}.yml").write_text(text, "utf-8")
    publish(ROOT / "README.md", "headline", headline(ladder))
    times = next(tables.outcomes(ladder, brief=True))
    publish(DOCS / "results.md", "ladder", markdown_grid(["N·m", *times.header[1:]], times.rows))
    for name in ("ladder", "experience", "times"):
        save(ladder.plot(name), DOCS / "images" / f"{name}.png", dpi=200)
    standard = benchmark.run("standard", torque_limits=[0.5], published=True, workers=1)
    save(standard.plot("costs"), DOCS / "images" / "costs.png", dpi=200)

    anywhere = benchmark.run("ladder-anywhere", published=True, workers=1)
    standings = anywhere.standings["ladder-anywhere"]
    points = next(tables.by_rung(standings))
    scores = ("{:.1f} ({:.1f}–{:.1f})".format(*each.score()) for each in standings)
    rows = [[*row, score] for row, score in zip(points.rows, scores, strict=True)]
    publish(DOCS / "results.md", "anywhere", markdown_grid([*points.header, "score"], rows))
    (DATA / "standard.csv").write_text(csv_text(benchmark.Results(folder.published())), "utf-8")


if __name__ == "__main__":
    if sys.argv[1:]:
        if not sys.argv[2:] or not DESCRIPTIONS.keys() >= set(sys.argv[2:]):
            raise SystemExit(f"{__doc__}\nThe rows are {', '.join(DESCRIPTIONS)}.")
        play(Path(sys.argv[1]), sys.argv[2:])
    write()
