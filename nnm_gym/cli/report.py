"""`nnm-gym report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.cli.printing import print_results
from nnm_gym.support.checks import InputError, one_of

EXAMPLE = "nnm-gym report results their-results --rows mine,theirs,mpc --out paper"


def report(
    folders: Annotated[list[Path], Argument(help="Results folders of nnm-gym benchmark.")],
    rows: Annotated[
        list[str] | None,
        Option(help="The rows to show, separated by commas. Default: all."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the tables and figures here.")
    ] = None,
    versus: options.Versus = None,
) -> None:
    """Merge results folders, and draw their tables and figures without running anything."""
    from nnm_gym.benchmark.folder import SETTINGS
    from nnm_gym.benchmark.merging import merge
    from nnm_gym.benchmark.report.files import write_summaries
    from nnm_gym.support.files import require_writable

    names = rows and [name.strip() for each in rows for name in each.split(",")]
    if out is not None:
        require_writable(out / SETTINGS)
        is_redrawn = not names and {each.resolve() for each in folders} == {out.resolve()}
        if (out / SETTINGS).exists() and not is_redrawn:
            raise InputError(
                f"{out} holds results, whose own tables would be lost; choose another folder"
            )
    results, remarks = merge(folders, names)
    if not results.cells:
        raise InputError("these rows have no finished cell")
    if versus is not None:
        one_of("row to compare with", versus, results.settings.rows)
    if out is not None:
        write_summaries(results, out)
    for remark in remarks:
        print(f"note: {remark}")
    print_results(results, versus, out)
