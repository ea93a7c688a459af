"""`nnm-gym leaderboard`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

EXAMPLE = "nnm-gym leaderboard leaderboard"


def leaderboard(
    paths: Annotated[list[Path], Argument(help="The entries' files, or folders of them.")],
) -> None:
    """Check that entries are whole and on the ladder's conditions, and rank them."""
    from nnm_gym.benchmark.entries import read_entries
    from nnm_gym.benchmark.report.leaderboard import leaderboard_tables

    for table in leaderboard_tables(read_entries(paths)):
        table.print()
