"""`nnm-gym enter`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnm_gym.support.checks import InputError, one_of

EXAMPLE = (
    "nnm-gym enter results --row mine --division dense --description 'PPO with its defaults' "
    "--out leaderboard/self-reported/mine.yml"
)
_CHECK_THE_COUNT = (
    "Check them, and correct them with --env-steps. The file of a Stable-Baselines3 model counts "
    "the actions of its last learn(), and so misses earlier training and actions that are held."
)


def enter(
    folders: Annotated[list[Path], Argument(help="Results folders of --suite ladder.")],
    row: Annotated[str, Option(help="The row to enter.")],
    division: Annotated[
        str,
        Option(
            help="model, if any part of the method knows the pendulum's equations and parameters; "
            "episode, if it learns them within the episode; or else the reward that it learns "
            "from, dense or sparse."
        ),
    ],
    description: Annotated[str, Option(help="The method, in a sentence or two.")],
    out: Annotated[Path, Option(metavar="FILE", help="The entry to write, a .yml file.")],
    link: Annotated[str, Option(help="The web address of its code or its paper.")] = "",
    env_steps: Annotated[
        str | None,
        Option(
            metavar="STEPS",
            help="The env steps of 20 ms that an agent has learned from, with all its pretraining: "
            "one number, or one for each rung as in 4=1e6,2=2e6. Default: what its file records.",
        ),
    ] = None,
) -> None:
    """Write a row's entry for the leaderboard."""
    from nnm_gym.benchmark.entering import declared
    from nnm_gym.benchmark.entries import Entry, entry_text
    from nnm_gym.benchmark.merging import merge
    from nnm_gym.benchmark.standings import standing_of
    from nnm_gym.support.files import atomic

    one_of("ending of --out", out.suffix, (".yml", ".yaml"))
    if (owner := _name_in(out)) not in (None, row):
        raise InputError(f"{out} holds the entry of {owner!r}; name another file")
    results, remarks = merge(folders, [row])
    standing = declared(standing_of(results, row), division, env_steps)
    text = entry_text(Entry(standing, description, link, results.settings.versions))
    with atomic(out) as scratch:
        scratch.write_text(text, "utf-8")
    for remark in remarks:
        print(f"note: {remark}")
    print(f"Wrote {out}, with the score {standing.score().value:.1f}")
    if counts := [f"{n:,} at {rung:g} N·m" for rung, n in standing.env_steps.items()]:
        print(f"It states these env steps: {'; '.join(counts)}.")
        if env_steps is None:
            print(_CHECK_THE_COUNT)


def _name_in(path: Path) -> str | None:
    """The name of the entry in a file, if it holds one."""
    from nnm_gym.benchmark.entries import read_entries

    try:
        return read_entries([path])[0].standing.name
    except InputError:
        return None
