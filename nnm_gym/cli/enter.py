"""`nnm-gym enter`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnm_gym.support.checks import InputError, one_of

EXAMPLE = (
    "nnm-gym enter results --row mine --division dense --description 'PPO with its defaults' "
    "--out leaderboard/self-reported/mine.yml"
)


def enter(
    folder: Annotated[Path, Argument(help="A results folder of --suite ladder.")],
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
        float | None,
        Option(
            min=1,
            max=1e17,
            help="The env steps of 20 ms that an agent has learned from, with all its pretraining. "
            "Default: what the agents' files record.",
        ),
    ] = None,
) -> None:
    """Write a row's entry for the leaderboard."""
    from nnm_gym.adapters.origin import DIVISIONS
    from nnm_gym.benchmark.entries import Entry, entry_text
    from nnm_gym.benchmark.standings import standing_of
    from nnm_gym.benchmark.summary import Summary
    from nnm_gym.support.files import atomic

    one_of("division", division, DIVISIONS)
    one_of("ending of --out", out.suffix, (".yml", ".yaml"))
    results = Summary(folder)
    one_of("row", row, results.settings.rows)
    standing = standing_of(results, row)
    if standing.division == DIVISIONS["model"] and division != "model":
        raise InputError(f"the agents of {row!r} use the model, so its division is model")
    standing = replace(standing, division=DIVISIONS[division])
    if env_steps is not None:
        standing = replace(standing, env_steps=dict.fromkeys(standing.times, round(env_steps)))
    elif division in ("dense", "sparse") and standing.env_steps.keys() != standing.times.keys():
        raise InputError(f"the agents of {row!r} do not record their env steps; give --env-steps")
    text = entry_text(Entry(standing, description, link, results.settings.versions))
    with atomic(out) as scratch:
        scratch.write_text(text, "utf-8")
    print(f"Wrote {out}, with the score {standing.score().value:.1f}")
