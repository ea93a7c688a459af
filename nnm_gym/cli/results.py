"""`nnm-gym report`, `enter` and `leaderboard`: the commands on stored results."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import require_own, write_text
from nnm_gym.support.table import TERMINAL_WIDTH

EXAMPLES = {
    "report": "nnm-gym report results their-results --rows mine,theirs,mpc --out paper",
    "enter": "nnm-gym enter results --row mine --division dense --description 'Default PPO' "
    "--env-steps 1e6 --out leaderboard/self-reported/mine.yml",
    "leaderboard": "nnm-gym leaderboard leaderboard",
}
Folders = Annotated[list[Path], Argument(help="Results folders of nnm-gym benchmark.")]


def report(
    folders: Folders,
    rows: Annotated[list[str] | None, Option(help="Only these rows, separated by commas.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write tables and figures.")] = None,
    versus: options.Versus = None,
) -> None:
    """Merge results folders, and draw their tables and figures without running anything."""
    from nnm_gym.benchmark import Results
    from nnm_gym.benchmark.folder import SETTINGS, read_all
    from nnm_gym.benchmark.report import write_report

    names = rows and [name.strip() for each in rows for name in each.split(",")]
    is_redrawn = out and not names and {each.resolve() for each in folders} == {out.resolve()}
    if out and (out / SETTINGS).exists() and not is_redrawn:
        raise InputError(f"{out} holds results, whose tables would be lost; choose another folder")
    results = Results(read_all(folders, names))
    if not results.cells:
        raise InputError("these rows have no finished cell")
    if versus is not None:
        one_of("row to compare with", versus, results.settings.rows)
    if out is not None:
        write_report(results, out)
    print_results(results, versus, out)


def print_results(results: Any, versus: str | None, out: Path | None) -> None:
    from nnm_gym.benchmark.report import tables

    for full, brief in zip(tables.overview(results), tables.overview(results, True), strict=True):
        (full if full.width <= TERMINAL_WIDTH else brief).print()
    print("", *tables.remarks(results, on_published=False), sep="\n")
    if versus is not None:
        tables.versus(results, versus).print()
    if out is not None:
        print(f"Report: {out / 'report.html'}\nFigures: {out / 'figures'}")


def enter(
    folders: Folders,
    row: Annotated[str, Option(help="The row to enter, which has run on the ladder.")],
    division: Annotated[
        str,
        Option(
            help="model, if any part of the method knows the pendulum's equations and parameters; "
            "episode, if it learns them within the episode; or else its reward, dense or sparse."
        ),
    ],
    description: Annotated[str, Option(help="The method, in a sentence or two.")],
    out: Annotated[Path, Option(metavar="FILE", help="The entry to write, a .yml file.")],
    link: Annotated[str, Option(help="The web address of its code or its paper.")] = "",
    env_steps: Annotated[
        str | None,
        Option(
            help="The env steps of 20 ms that an agent has learned from, with all its pretraining: "
            "one number, or one for each rung as in 4=1e6,2=2e6. nnm-gym train records them."
        ),
    ] = None,
) -> None:
    """Write a row's entry for the leaderboard."""
    from nnm_gym.benchmark.entries import declared, entry_text, holds_entry
    from nnm_gym.benchmark.folder import read_all
    from nnm_gym.benchmark.summary import Summary, standing_of

    one_of("ending of --out", out.suffix, (".yml", ".yaml"))
    require_own(out, lambda path: holds_entry(path, row))
    results = Summary(read_all(folders, [row]))
    standing = standing_of(results, row)
    standing = declared(standing, division, _steps(env_steps, standing.times) if env_steps else {})
    write_text(out, entry_text(standing, description, link, results.settings.versions))
    print(f"Wrote {out}, with the score {standing.score().value:.1f}")
    if counts := [f"{n:,} at {rung:g} N·m" for rung, n in standing.env_steps.items()]:
        print(f"It states these env steps: {'; '.join(counts)}.")


def _steps(text: str, rungs: Iterable[float]) -> dict[float, int]:
    try:
        if "=" not in text:
            return dict.fromkeys(rungs, math.ceil(float(text)))
        pairs = (part.split("=") for part in text.split(","))
        return {float(rung): math.ceil(float(count)) for rung, count in pairs}
    except (ValueError, OverflowError):
        raise InputError(f"--env-steps takes STEPS or RUNG=STEPS,…, got {text!r}") from None


def leaderboard(paths: Annotated[list[Path], Argument(help="Entries, or their folders.")]) -> None:
    """Check that entries are whole and on the ladder's conditions, and rank them."""
    from nnm_gym.benchmark.entries import read_entries
    from nnm_gym.benchmark.report import tables

    for table in tables.leaderboard(read_entries(paths)):
        table.print()
